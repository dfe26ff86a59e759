"""F44: a backlog that is larger than the relay arrives over several visits."""

import os
import random
from contextlib import closing

import pytest

from refobjects import PeerUnavailable, SchemaMismatch
from refobjects.sync.relay import nats
from tests.helpers import add, assert_agree, column, query
from tests.migrations.project import Project
from tests.music import Album, Artist, Cover
from tests.sync.relay.sticks import Stick, visit
from tests.sync.routes import take_turns


@pytest.fixture
def stick(tmp_path, monkeypatch):
    return Stick(tmp_path / "stick", monkeypatch, 100_000)


def write(replica, count, size, rng=None):
    rng = rng or random.Random(replica.name)
    for _ in range(count):
        cover = Cover(png=rng.randbytes(size))
        add(replica, Album(title="", artist=Artist(name=rng.randbytes(8).hex()), cover=cover))


def covers(replica):
    return query(replica, "SELECT count(*) FROM cover")[0][0]


def drain(address, *replicas, within):
    """Takes turns until all has fitted, and checks that all has then arrived."""
    assert any(not visit(address, *replicas) for _ in range(within))
    take_turns(address, *replicas)
    assert_agree(*replicas)
    for replica in replicas:
        assert query(replica, "SELECT count(*) FROM _ro_log") == [(0,)]
        assert replica.status().warnings == []


def test_f44_eight_megabytes_pass_through_a_stick_of_five(group, stick):
    laptop, phone = group("laptop", "phone")
    stick.capacity = 5_000_000
    write(laptop, 20, 400_000)
    with pytest.raises(PeerUnavailable, match=r"is full \(No space.*once 'phone' can fetch"):
        laptop.sync(stick.address)
    [warning] = laptop.status().warnings
    assert "was full" in warning and "'phone'" in warning
    assert phone.sync(stick.address).received == 12
    assert laptop.sync(stick.address).sent == 8
    assert laptop.status().warnings == []
    assert phone.sync(stick.address).received == 8


@pytest.mark.parametrize(
    "limit",
    [
        {"max_bytes": 100_000, "discard": "new"},
        {"max_bytes": 100_000, "discard": "old"},
        {"max_msgs": 8, "max_msg_size": 20_000, "discard": "old"},
    ],
    ids=str,
)
def test_f44_a_small_stream_drops_nothing_and_carries_all(group, nats_server, limit):
    server, (laptop, phone) = nats_server(), group("laptop", "phone")
    server.ask(lambda js: js.add_stream(name="s", subjects=["s.>"], **limit))
    write(laptop, 10, 25_000)
    address = f"nats://{server.host}/s"
    assert visit(address, laptop, phone) == ["laptop"]
    assert covers(phone) >= 2
    drain(address, laptop, phone, within=5)


def test_f44_so_does_an_account_with_little_storage(group, nats_server):
    account = "A { jetstream { max_file: 400000 }, users: [{user: a, password: b}] }"
    server = nats_server(f"accounts {{ {account} }}\nno_auth_user: a")
    laptop, phone = group("laptop", "phone")
    write(laptop, 10, 100_000)
    address = f"nats://{server.host}"
    assert visit(address, laptop, phone) == ["laptop"]
    drain(address, laptop, phone, within=5)


def test_f44_one_transaction_that_is_larger_than_the_relay_arrives(group, stick):
    replicas = group("laptop", "phone", "tablet")
    stick.capacity = 600_000
    write(replicas[0], 1, 1_500_000)
    drain(stick.address, *replicas, within=3)
    assert covers(replicas[2]) == 1


def test_f44_a_relay_that_cannot_hold_one_piece_says_so(group, stick):
    laptop, phone = group("laptop", "phone")
    write(laptop, 1, 200_000)
    with pytest.raises(PeerUnavailable, match="Give it more space"):
        laptop.sync(stick.address)
    laptop.sync(phone)
    assert laptop.status().warnings == []


def test_f44_a_reader_makes_room_for_its_report(group, stick):
    laptop, phone = group("laptop", "phone")
    write(laptop, 3, 30_000)
    laptop.sync(stick.address)
    stick.capacity = stick.used
    write(laptop, 3, 29_000)
    assert phone.sync(stick.address).received == 3
    assert laptop.sync(stick.address).sent == 3


def test_f44_it_does_so_though_a_third_member_needs_all_that_is_there(group, stick):
    laptop, phone, tablet = group("laptop", "phone", "tablet")
    write(laptop, 3, 30_000)
    laptop.sync(stick.address)
    stick.capacity = stick.used
    visit(stick.address, phone)
    assert len(stick.files("r-*")) == 2
    drain(stick.address, tablet, laptop, phone, within=3)


def test_f44_with_no_room_for_a_report_nothing_that_is_unread_goes(group, stick):
    laptop, phone, tablet = group("laptop", "phone", "tablet")
    add(tablet, Artist(name="Joni"))
    tablet.sync(stick.address)
    [tablets] = stick.files("e-*")
    for name in ("Nina", "Kate"):
        add(laptop, Artist(name=name))
        laptop.sync(stick.address)
    tablets.unlink()  # The laptop's second parcel builds on it.
    stick.capacity, before = 0, stick.files()
    assert visit(stick.address, phone) == ["phone"]
    assert column(phone, Artist.name) == ["Nina"]
    assert len(before - stick.files()) == 1


def test_f44_the_writer_leaves_room_for_readers_that_can_make_none(group, stick):
    laptop, *_ = group("laptop", "phone", "tablet")
    stick.capacity = 20_000
    write(laptop, 30, 1000)
    visit(stick.address, laptop)
    assert 8000 < stick.capacity - stick.used < 11_000
    before = stick.files()
    visit(stick.address, laptop)
    assert stick.files() == before


def test_f44_evicting_the_member_that_fills_the_relay_frees_it(group, stick):
    laptop, phone, _ = group("laptop", "phone", "lost")
    write(laptop, 12, 25_000)
    for _ in range(4):
        visit(stick.address, laptop, phone)
    with pytest.raises(PeerUnavailable, match=r"once 'lost' can fetch.*Evict a lost member"):
        laptop.sync(stick.address)
    laptop.evict("lost")
    drain(stick.address, laptop, phone, within=5)


@pytest.mark.parametrize("evictors", [1, 2])
def test_f44_an_eviction_gets_past_what_the_evicted_member_left(group, stick, evictors):
    laptop, phone, lost = group("laptop", "phone", "lost")
    write(lost, 12, 10_000)
    assert visit(stick.address, lost) == ["lost"]
    left = stick.files("e-*")
    write(laptop, 1, 30_000)
    for replica in (laptop, phone)[:evictors]:
        replica.evict("lost")
    assert visit(stick.address, laptop) == []
    assert left & stick.files(), "No more goes than must: the phone may yet take it in."
    drain(stick.address, phone, laptop, within=3)
    assert (covers(phone) > 1) == (evictors == 1)
    lost.rejoin(laptop.path, token=laptop.invite())
    lost.sync(laptop)
    assert covers(laptop) == 13


def test_f44_a_large_transaction_reaches_a_member_that_does_not_use_the_relay(group, stick):
    laptop, phone, watch = group("laptop", "phone", "watch")
    stick.capacity = 300_000
    write(laptop, 1, 700_000)
    for _ in range(3):
        visit(stick.address, laptop, phone)
    phone.sync(watch)
    assert covers(watch) == 1
    assert visit(stick.address, phone, laptop) == []


@pytest.mark.parametrize("first", ["phone", "tablet"])
def test_f44_a_member_that_stays_away_keeps_only_its_share(group, stick, first):
    """Whether it is behind the one that goes on, or ahead of it."""
    laptop, phone, tablet = group("laptop", "phone", "tablet")
    visit(stick.address, phone, tablet)
    write(laptop, 20, 10_000)
    visit(stick.address, laptop, phone if first == "phone" else tablet)
    for _ in range(6):
        visit(stick.address, laptop, phone)
    assert covers(phone) == 20
    before = stick.files()
    assert visit(stick.address, laptop, phone) == ["laptop", "phone"]
    assert stick.files() == before
    drain(stick.address, tablet, laptop, phone, within=4)


def test_f44_a_member_that_must_upgrade_leaves_the_room_to_the_others(tmp_path, stick):
    model = "class Note(Base):\n    blob: Mapped[bytes]\n    n: Mapped[{}]\n".format
    with closing(Project(tmp_path)) as project:
        laptop, phone, old = project.group(project.release(model("str")), "laptop", "phone", "old")
        v2 = project.release(model("int"))
        laptop, phone = project.upgrade(laptop, v2), project.upgrade(phone, v2)
        for n in range(4):  # The relay holds one at a time, and the first is the smallest.
            add(laptop, v2.Note(n=n, blob=random.Random(n).randbytes(60_000 + 1000 * n)))
        for _ in range(5):
            visit(stick.address, laptop, phone)
            with pytest.raises(SchemaMismatch):
                old.sync(stick.address)
        assert len(column(phone, v2.Note.n)) == 4
        with pytest.raises(PeerUnavailable, match="First upgrade 'old'"):
            laptop.sync(stick.address)
        drain(stick.address, project.upgrade(old, v2), laptop, phone, within=6)


def test_f44_a_reader_is_warned_of_what_did_not_fit(group, stick):
    laptop, phone = group("laptop", "phone")
    write(laptop, 1, 200_000)
    assert visit(stick.address, laptop, phone) == ["laptop"]
    [warning] = phone.status().warnings
    assert "did not hold" in warning and "more space" in warning
    phone.sync(laptop)
    assert phone.status().warnings == []


def test_f44_no_pull_waits_for_a_message_that_was_purged(group, nats_server, monkeypatch):
    server, replicas = nats_server(), group("laptop", "phone", "tablet")
    server.ask(lambda js: js.add_stream(name="s", subjects=["s.>"], max_bytes=400_000))
    pull, failures = nats._Stream._pull, []

    async def watched(*arguments):
        try:
            return await pull(*arguments)
        except Exception as error:
            failures.append(error)
            raise

    monkeypatch.setattr(nats._Stream, "_pull", watched)
    write(replicas[0], 1, 900_000)
    write(replicas[1], 1, 600_000)
    drain(f"nats://{server.host}/s", *replicas, within=8)
    assert failures == []


def test_f44_a_member_that_has_left_hands_over_its_backlog(group, stick):
    old, phone = group("old", "phone")
    write(old, 8, 25_000)
    old.leave()
    assert [visit(stick.address, old, phone) for _ in range(3)] == [["old"], ["old"], []]
    assert covers(phone) == 8


@pytest.mark.parametrize("seed", range(int(os.environ.get("REFOBJECTS_FOLDER_SEEDS", 2))))
def test_f44_backlogs_that_build_on_each_other_all_arrive(group, stick, seed):
    rng, replicas = random.Random(seed), group("a", "b", "c")
    stick.capacity = rng.randrange(25_000, 60_000)
    for _ in range(30):
        one, other = rng.sample(replicas, 2)
        if rng.random() < 0.2:
            visit(stick.address, one)
        write(one, 1, rng.choice([10, 3000, 12_000]), rng)
        if replicas[2] not in (one, other):
            one.sync(other)
    drain(stick.address, *rng.sample(replicas, 3), within=30)
    assert covers(replicas[2]) == 30
