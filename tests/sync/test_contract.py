"""What every transport must do. No two devices ever sync with each other, or at the same time."""

import asyncio
import random
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from refobjects import NotAMember, Replica, ReplicaForked
from tests.helpers import add, assert_agree, column, edit, query, remove
from tests.music import Album, Artist, Base, Cover
from tests.sync.routes import take_turns


class Cut(Exception):
    pass


def test_writes_and_conflicts_reach_everyone(devices):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    joni, nina, kate = (Artist(name=name) for name in ("Joni", "Nina", "Kate"))
    album = add(laptop, Album(title="Blue", artist=joni), nina, kate)
    assert laptop.sync(address).sent == 1
    assert phone.sync(address).received == 1
    edit(laptop, Album, album, artist_id=nina.id)
    edit(phone, Album, album, artist_id=kate.id, title="Green")
    laptop.sync(address)
    report = phone.sync(address)
    assert (report.sent, report.received) == (1, 1)
    assert report.bytes_sent > 0 < report.bytes_received
    assert [conflict.ids for conflict in report.conflicts] == [(album,)]
    take_turns(address, laptop, tablet, rounds=1)
    assert column(tablet, Album.title) == ["Green"]
    assert_agree(laptop, phone, tablet)


def test_a_deletion_settles_between_devices_never_online_together(devices):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    artist = add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone, tablet, rounds=1)
    deletion = remove(laptop, Artist, artist)
    take_turns(address, laptop, phone)
    assert deletion.status == "pending"
    assert "tablet" in deletion.waiting_for
    take_turns(address, tablet, laptop, phone, rounds=1)
    assert deletion.status == "done"
    for replica in (laptop, phone, tablet):
        assert query(replica, "SELECT * FROM _ro_object") == []
        assert query(replica, "SELECT * FROM _ro_log") == []


def test_a_concurrent_reference_cancels_a_deletion(devices):
    address, laptop, phone = devices("laptop", "phone")
    artist = add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone)
    deletion = remove(laptop, Artist, artist)
    add(phone, Album(title="Blue", artist_id=artist))
    take_turns(address, laptop, phone, rounds=1)
    assert [cancelled.id for cancelled in laptop.sync(address).cancelled] == [deletion.id]
    assert column(laptop, Artist.name) == ["Joni"]
    assert_agree(laptop, phone)


def test_a_member_that_never_uses_the_transport_is_spoken_for(devices):
    address, laptop, phone, watch = devices("laptop", "phone", "watch")
    artist = add(watch, Artist(name="Joni"))
    phone.sync(watch)
    take_turns(address, phone, laptop, rounds=1)
    deletion = remove(laptop, Artist, artist)
    take_turns(address, laptop, phone)
    assert deletion.status == "pending"
    phone.sync(watch)
    take_turns(address, phone, laptop, rounds=1)
    assert deletion.status == "done"
    assert_agree(laptop, phone, watch)


def test_a_newcomer_is_heard_once_its_sponsor_has_synced(devices, tmp_path):
    address, laptop, phone = devices("laptop", "phone")
    with phone.clone(tmp_path / "tablet.db") as tablet:
        add(tablet, Artist(name="Joni"))
        take_turns(address, phone, tablet, laptop, rounds=1)
        assert column(laptop, Artist.name) == ["Joni"]


def test_an_idle_sync_moves_no_entry_and_writes_nothing(devices):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone)
    state = query(laptop, "SELECT * FROM _ro_state")
    report = laptop.sync(address)
    assert (report.sent, report.received) == (0, 0)
    assert report.bytes_sent + report.bytes_received < 1000
    assert query(laptop, "SELECT * FROM _ro_state") == state


def test_progress_is_reported_and_a_cut_sync_resumes(devices, step):
    address, laptop, phone = devices("laptop", "phone")
    size, noise = 8 * step, random.Random(1)
    for title in "AB":
        cover = Cover(png=noise.randbytes(size // 2))
        add(laptop, Album(title=title, artist=Artist(name="Joni"), cover=cover))

    def cut(progress):
        if progress.bytes_sent + progress.bytes_received > size // 4:
            assert (progress.sent + progress.received, progress.total) == (0, 2)
            raise Cut

    for replica in (laptop, phone):
        with pytest.raises(Cut):
            replica.sync(address, cut)
        assert replica.check() == []
        steps = []
        report = replica.sync(address, steps.append)
        assert 0 < report.bytes_sent + report.bytes_received < size * 0.8
        done = [(s.sent + s.received, s.bytes_sent + s.bytes_received) for s in steps]
        assert done == sorted(done)
        assert done[-1][0] == steps[-1].total == report.sent + report.received > 0
    assert column(phone, Cover.png) == column(laptop, Cover.png)


def test_memory_follows_the_size_of_a_step_and_not_of_a_transaction(devices, step):
    """Traces Python's memory, the hub's included. SQLite's page caches have a fixed size."""
    address, laptop, phone = devices("laptop", "phone")
    take_turns(address, laptop, phone, rounds=1)
    noise = random.Random(1)
    add(laptop, *(Cover(png=noise.randbytes(step)) for _ in range(64)))
    tracemalloc.start()
    try:
        take_turns(address, laptop, phone, rounds=1)
        assert tracemalloc.get_traced_memory()[1] < 36 * step
    finally:
        tracemalloc.stop()
    assert query(phone, "SELECT sum(length(png)) FROM cover") == [(64 * step,)]


def test_an_evicted_device_is_ignored_and_told(devices):
    address, laptop, phone, lost = devices("laptop", "phone", "lost")
    artist = add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone, lost)
    deletion = remove(laptop, Artist, artist)
    laptop.evict("lost")
    take_turns(address, laptop, phone, rounds=2)
    assert deletion.status == "done"

    add(lost, Album(title="Late", artist_id=artist))
    for _ in range(2):
        with pytest.raises(NotAMember, match="rejoin"):
            lost.sync(address)
    take_turns(address, laptop, phone)
    assert column(laptop, Album.title) == []

    lost.rejoin(laptop)
    take_turns(address, laptop, lost, phone)
    assert column(phone, Album.title) == ["Late"]
    assert_agree(laptop, phone, lost)


def test_an_evicted_devices_entry_gets_through_if_a_member_holds_it(devices):
    address, laptop, phone, lost = devices("laptop", "phone", "lost")
    add(lost, Artist(name="Joni"))
    lost.sync(phone)
    laptop.evict("lost")
    take_turns(address, laptop, phone)
    assert column(laptop, Artist.name) == ["Joni"]
    assert_agree(laptop, phone)


def test_a_device_that_leaves_hands_over_its_work(devices):
    address, laptop, phone, old = devices("laptop", "phone", "old")
    add(old, Artist(name="Joni"))
    old.leave(address)
    take_turns(address, laptop, phone, rounds=1)
    assert column(phone, Artist.name) == ["Joni"]
    deletion = remove(phone, Artist, add(phone, Artist(name="Nina")))
    take_turns(address, phone, laptop, rounds=2)
    assert deletion.status == "done"
    assert_agree(laptop, phone)


@pytest.mark.parametrize("copy_writes", [True, False])
def test_a_copied_file_is_told_that_it_forked(devices, tmp_path, copy_writes):
    address, laptop, phone = devices("laptop", "phone")
    phone.close()
    shutil.copy(phone.path, tmp_path / "copy.db")
    with Replica.open(phone.path, Base) as phone, Replica.open(tmp_path / "copy.db", Base) as copy:
        add(phone, Artist(name="Joni"))
        phone.sync(address)
        if copy_writes:
            add(copy, Artist(name="Nina"))
        with pytest.raises(ReplicaForked) as caught:
            copy.sync(address)
        assert caught.value.member == "phone"
        take_turns(address, laptop, phone)
        assert column(laptop, Artist.name) == ["Joni"]

        copy.rejoin(laptop)
        take_turns(address, laptop, copy, phone)
        assert column(phone, Artist.name) == ["Joni", "Nina"][: 1 + copy_writes]
        assert_agree(laptop, phone, copy)


def test_sync_can_be_called_while_an_event_loop_runs(devices):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))

    async def main():
        take_turns(address, laptop, phone, rounds=1)

    asyncio.run(main())
    assert column(phone, Artist.name) == ["Joni"]


def test_threads_of_one_device_may_write_and_sync_at_once(devices):
    address, laptop, phone = devices("laptop", "phone")

    def work(replica):
        for _ in range(5):
            add(replica, Artist(name="Joni"))
            replica.sync(address)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [laptop, laptop, phone, phone]))
    take_turns(address, laptop, phone)
    assert len(column(phone, Artist.name)) == 20
    assert_agree(laptop, phone)
