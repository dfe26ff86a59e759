"""What a folder and a stream must both withstand, as media that check nothing and forget things."""

import random
import shutil
import time

import pytest
from msgspec.structs import replace

from refobjects import NotAMember, RefObjectsError, Replica, ReplicaForked, SchemaMismatch
from refobjects.protocol import messages
from refobjects.sync import peers
from refobjects.sync.relay.items import Complaint, Parcel, Summary
from tests.helpers import add, assert_agree, column, query, remove
from tests.music import Album, Artist, Base, Cover
from tests.protocol import forging
from tests.sync.routes import take_turns

DAY = 24 * 3600


@pytest.fixture(params=["folder", "nats"])
def kind(request):
    return request.param


def id_of(replica):
    return query(replica, "SELECT member FROM _ro_identity")[0][0]


class Outsider:
    """Looks at a group's items, and changes them behind the members' backs."""

    def __init__(self, address, replica):
        self._address = address
        self._group = query(replica, "SELECT group_id FROM _ro_identity")[0][0]

    def _do(self, action):
        with peers.reach(self._address) as relay:
            medium = relay._open(self._group, 0)
            return action(medium, medium.items())

    def items(self, kind=object, by=None):
        listed = self._do(lambda medium, listed: listed)
        return {i for i in listed if isinstance(i, kind) and (not by or i.publisher == id_of(by))}

    def take(self, items):
        """Removes items, and returns them with their bytes."""

        def action(medium, _):
            taken = {item: medium.read(item) for item in items}
            for item in items:
                medium.remove(item)
            return taken

        return self._do(action)

    def put(self, taken):
        self._do(lambda medium, _: [medium.write(*pair) for pair in taken.items()])


def test_items_that_all_have_seen_are_removed_and_then_nothing_is_written(devices):
    address, *replicas = devices("laptop", "phone", "tablet")
    medium = Outsider(address, replicas[0])
    for replica in replicas:
        add(replica, Artist(name=replica.name))
    take_turns(address, *replicas[:2])
    assert len(medium.items(Parcel)) == 2  # The tablet has not seen them.
    take_turns(address, *replicas)
    left = medium.items()
    assert [type(item) for item in left] == [Summary] * 3
    for replica in replicas:
        report = replica.sync(address)
        assert (report.bytes_sent, report.bytes_received) == (0, 0)
    assert medium.items() == left


def test_a_member_touches_only_its_own_items(devices):
    address, laptop, phone = devices("laptop", "phone")
    medium = Outsider(address, laptop)
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    before = medium.items()
    add(phone, Artist(name="Nina"))
    take_turns(address, phone)
    assert medium.items() - medium.items(by=phone) == before


def test_a_wiped_medium_is_refilled_by_whoever_holds_the_entries(devices):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    medium = Outsider(address, laptop)
    add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone, rounds=1)
    medium.take(medium.items())
    assert phone.sync(address).sent == 1
    assert tablet.sync(address).received == 1
    assert laptop.sync(address).sent == 0


def test_only_what_went_missing_is_published_again(devices, step):
    address, laptop, phone = devices("laptop", "phone")
    medium = Outsider(address, laptop)
    cover = Cover(png=random.Random(1).randbytes(2 * step + 1000))
    add(laptop, Album(title="Blue", artist=Artist(name="Joni"), cover=cover))
    laptop.sync(address)
    _, middle, _ = sorted(medium.items(Parcel), key=lambda parcel: parcel.start)
    medium.take([middle])
    assert phone.sync(address).received == 0
    assert laptop.sync(address).bytes_sent < 1.1 * step
    assert phone.sync(address).bytes_received < 1.1 * step
    assert column(phone, Cover.png) == [cover.png]


def test_late_and_duplicated_items_do_no_harm(devices):
    address, laptop, phone = devices("laptop", "phone")
    medium = Outsider(address, laptop)
    deletion = remove(laptop, Artist, add(laptop, Artist(name="Joni")))
    laptop.sync(address)
    late = medium.take(medium.items())
    add(laptop, Artist(name="Nina"))
    take_turns(address, laptop, phone)
    assert deletion.status == "done"
    medium.put(late | {replace(item, tag=item.tag + 1): data for item, data in late.items()})
    take_turns(address, phone, laptop)
    assert column(phone, Artist.name) == ["Nina"]
    assert len(medium.items()) == 2
    assert_agree(laptop, phone)


@pytest.mark.parametrize("what", [Parcel, Summary])
@pytest.mark.parametrize("damage", ["a flipped bit", "another group's message"])
def test_a_damaged_item_is_skipped_and_replaced(devices, tmp_path, caplog, what, damage):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    medium = Outsider(address, laptop)
    add(laptop, Artist(name="Joni"))
    add(tablet, Artist(name="Nina"))
    take_turns(address, tablet, laptop, rounds=1)
    [(item, data)] = medium.take(medium.items(what, by=laptop)).items()
    if damage == "a flipped bit":
        data = data[:30] + bytes([data[30] ^ 1]) + data[31:]
    else:
        with Replica.create(tmp_path / "stranger.db", Base) as stranger:
            data = stranger.summary()
    medium.put({replace(item, size=len(data)): data})

    phone.sync(address)
    assert "Nina" in column(phone, Artist.name)
    assert "asked for a new copy" in caplog.text
    assert len(medium.items(Complaint, by=phone)) == 1
    take_turns(address, laptop, phone, rounds=1)
    assert column(phone, Artist.name) == ["Joni", "Nina"]
    assert item.tag not in {item.tag for item in medium.items()}


def test_a_parcel_whose_name_promises_too_much_hides_no_entry(devices):
    address, laptop, phone = devices("laptop", "phone")
    medium = Outsider(address, laptop)
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    [(parcel, data)] = medium.take(medium.items(Parcel)).items()
    medium.put({replace(parcel, stop_counter=999): data})
    add(laptop, Artist(name="Nina"))
    take_turns(address, laptop, phone, rounds=2)
    assert column(phone, Artist.name) == ["Joni", "Nina"]


def test_a_newer_format_is_reported_after_the_rest_has_synced(devices):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    medium = Outsider(address, laptop)
    data = forging.sealed(b"unknown", version=messages.VERSION + 1)
    medium.put({Summary(id_of(tablet), 1, len(data), 0, 0): data})
    add(laptop, Artist(name="Joni"))
    for replica in (laptop, phone):
        with pytest.raises(SchemaMismatch, match="Upgrade refobjects"):
            replica.sync(address)
    assert column(phone, Artist.name) == ["Joni"]


def test_an_evicted_members_items_are_ignored_and_then_removed(devices):
    address, laptop, phone, lost = devices("laptop", "phone", "lost")
    medium = Outsider(address, laptop)
    laptop.evict("lost")
    add(lost, Artist(name="Joni"))
    lost.sync(address)
    laptop.sync(phone)
    take_turns(address, laptop, phone)
    assert column(laptop, Artist.name) == column(phone, Artist.name) == []
    assert medium.items(by=lost) == set()


def test_a_leaver_learns_that_its_work_was_taken_and_its_items_go(devices):
    address, laptop, phone, old = devices("laptop", "phone", "old")
    medium = Outsider(address, laptop)
    add(old, Artist(name="Joni"))
    old.leave(address)
    medium.take(medium.items())
    assert old.sync(address).sent == 2
    take_turns(address, laptop, phone)
    assert column(phone, Artist.name) == ["Joni"]
    assert old.sync(address).bytes_sent == 0
    assert medium.items(by=old) == set()
    with pytest.raises(NotAMember):
        old.sync(address)


def test_members_that_evicted_each_other_are_both_told(devices):
    address, laptop, phone = devices("laptop", "phone")
    laptop.evict("phone")
    phone.evict("laptop")
    laptop.sync(address)
    for replica in (phone, laptop):
        with pytest.raises(NotAMember, match="split"):
            replica.sync(address)


def test_a_newcomer_brings_its_own_admission(devices, tmp_path):
    address, laptop, phone = devices("laptop", "phone")
    with phone.clone(tmp_path / "tablet.db") as tablet:
        add(tablet, Artist(name="Joni"))
        take_turns(address, tablet, laptop, rounds=1)
    assert column(laptop, Artist.name) == ["Joni"]


@pytest.fixture
def twins(devices, tmp_path):
    address, laptop, tablet, phone = devices("laptop", "tablet", "phone")
    phone.close()
    shutil.copy(phone.path, tmp_path / "copy.db")
    with Replica.open(phone.path, Base) as phone, Replica.open(tmp_path / "copy.db", Base) as copy:
        add(phone, Artist(name="Joni"))
        add(copy, Artist(name="Nina"))
        yield address, Outsider(address, laptop), laptop, tablet, phone, copy


def test_a_forked_replica_leaves_its_twins_items_alone(twins):
    address, medium, _, _, phone, copy = twins
    phone.sync(address)
    before = medium.items()
    with pytest.raises(ReplicaForked):
        copy.sync(address)
    assert medium.items() == before


def test_twins_that_both_published_are_told_and_hold_up_nobody(twins, caplog):
    address, medium, laptop, tablet, phone, copy = twins
    phone.sync(address)
    delayed = medium.take(medium.items())
    copy.sync(address)
    medium.put(delayed)
    add(laptop, Artist(name="Kate"))
    take_turns(address, laptop, tablet)
    assert "'phone' was copied or restored" in caplog.text
    assert len(column(tablet, Artist.name)) == 2
    assert_agree(laptop, tablet)
    for twin in (phone, copy):
        with pytest.raises(ReplicaForked):
            twin.sync(address)
        twin.rejoin(laptop, replace=True)
    take_turns(address, laptop, tablet, phone, copy, rounds=4)
    assert column(tablet, Artist.name) == ["Joni", "Kate", "Nina"]
    assert len(medium.items()) == 4
    assert_agree(laptop, tablet, phone, copy)


def test_members_that_followed_different_twins_are_told(twins):
    address, _, laptop, tablet, phone, copy = twins
    laptop.sync(phone)
    tablet.sync(copy)
    laptop.sync(address)
    named = set()
    for replica in (tablet, laptop):
        with pytest.raises(ReplicaForked, match="'phone' was copied") as caught:
            replica.sync(address)
        named.add(caught.value.member)
    assert named in ({"laptop"}, {"tablet"})


def test_a_medium_cannot_admit_a_device(devices, tmp_path):
    address, laptop, _ = devices("laptop", "phone")
    with pytest.raises(RefObjectsError, match="cannot admit"):
        laptop.rejoin(address)
    with pytest.raises(RefObjectsError, match="cannot admit"):
        Replica.join(address, tmp_path / "new.db", Base, token=laptop.invite())
    assert not (tmp_path / "new.db").exists()


def test_two_groups_can_share_one_medium(devices, group, caplog):
    address, laptop, phone = devices("laptop", "phone")
    desk, pad = group("desk", "pad")
    add(laptop, Artist(name="Joni"))
    add(desk, Artist(name="Nina"))
    take_turns(address, laptop, desk, phone, pad, rounds=1)
    assert (column(phone, Artist.name), column(pad, Artist.name)) == (["Joni"], ["Nina"])
    for replica in (laptop, desk, phone, pad):
        replica._database.context.now = lambda: time.time() + 3 * DAY
        replica.sync(address)
        assert replica.status().warnings == []
    assert "Nothing arrives" not in caplog.text


def test_f52_separately_created_replicas_are_told_why_nothing_arrives(devices, group, caplog):
    (address, laptop), [phone] = devices("laptop"), group("phone")
    take_turns(address, laptop, rounds=2)
    assert laptop.status().warnings == [] and not caplog.text
    take_turns(address, phone, laptop, rounds=1)
    for replica in (laptop, phone):
        [warning] = replica.status().warnings
        assert "created separately" in warning and "merge_into()" in warning
        assert warning in caplog.text

    caplog.clear()
    before = query(phone, "SELECT commits FROM _ro_state")
    with peers.reach(address) as polled:
        assert [polled.sync(phone._database).bytes_sent for _ in range(3)] == [0] * 3
    assert len(caplog.records) == 1
    assert query(phone, "SELECT commits FROM _ro_state") == before

    medium = Outsider(address, phone)
    medium.take(medium.items())
    laptop.sync(address)
    assert laptop.status().warnings == []


@pytest.mark.parametrize("kind", ["folder"])
@pytest.mark.parametrize("remedy", ["a clone", "another folder"])
def test_f52_the_warning_goes_with_its_cause(devices, group, tmp_path, remedy):
    (address, laptop), [phone] = devices("laptop"), group("phone")
    take_turns(address, phone, laptop, rounds=1)
    assert laptop.status().warnings
    if remedy == "a clone":
        laptop.clone(tmp_path / "tablet.db").close()
    else:
        (tmp_path / "own").mkdir()
        laptop.sync(f"folder://{tmp_path / 'own'}")
    assert laptop.status().warnings == []


@pytest.mark.parametrize("kind", ["folder"])
def test_f52_a_replica_whose_fellows_stay_away_is_told_after_a_day(devices, group):
    (address, laptop, desk), [phone] = devices("laptop", "desk"), group("phone")
    take_turns(address, phone, laptop, rounds=1)
    assert laptop.status().warnings == []
    laptop._database.context.now = lambda: time.time() + 2 * DAY
    assert "created separately" in laptop.status().warnings[0]
    take_turns(address, desk, laptop, rounds=1)
    assert laptop.status().warnings == []
