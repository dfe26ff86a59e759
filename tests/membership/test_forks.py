"""Copied and restored files are found out, and moved ones just work."""

import pytest

from refobjects import ReplicaForked, StorageError
from tests.files import copy_file, dump, members
from tests.helpers import add, column, edit, remove, settle
from tests.membership.steps import assert_healed
from tests.music import Album, Artist


def assert_fork(one, other, *names):
    """Whichever side calls, the fork is reported and neither file changes."""
    before, named = (dump(one), dump(other)), set()
    for caller, peer in ((one, other), (other, one)):
        with pytest.raises(ReplicaForked, match="rejoin") as fork:
            caller.sync(peer)
        named.add(fork.value.member)
    assert named in [{name} for name in names]
    assert (dump(one), dump(other)) == before


@pytest.mark.parametrize(
    ("first", "writes"), [("original", (1, 1)), ("copy", (1, 3)), ("original", (3, 1))]
)
def test_f14_a_file_is_copied_and_both_copies_write(group, saved, reopen, first, writes):
    a, original = group("a", "b")
    add(original, Artist(name="before"))
    original.sync(a)
    copy = reopen(saved(original, "copy.db"))
    winner, loser = (original, copy) if first == "original" else (copy, original)
    names = ["before"]
    for replica, count in zip((winner, loser), writes, strict=True):
        for _ in range(count):
            names.append(f"artist {len(names)}")
            add(replica, Artist(name=names[-1]))
    winner.sync(a)
    assert_fork(loser, a, "b")
    report = loser.rejoin(a)
    assert (report.name, report.created) == ("b-2", writes[1])
    assert_healed([a, winner, loser], names)


def test_f14_in_a_group_of_one(group, saved, reopen):
    (a,) = group("a")
    joni, bob, neil = (add(a, Artist(name=name)) for name in ("Joni", "Bob", "Neil"))
    copy = reopen(saved(a, "copy.db"))
    edit(a, Artist, joni, name="Joni Mitchell")
    add(a, Artist(name="from a"))
    edit(copy, Artist, bob, name="Bob Dylan")
    add(copy, Artist(name="from the copy"))
    remove(copy, Artist, neil)
    assert_fork(copy, a, "a")
    copy.rejoin(a, name="copy")
    assert_healed([a, copy], ["Joni Mitchell", "Bob Dylan", "from a", "from the copy"])


def test_f14_when_the_copies_sync_with_different_peers(group, saved, reopen):
    a, b, c = group("a", "b", "c")
    copy = reopen(saved(b, "copy.db"))
    for replica, peer, name in ((b, a, "original"), (copy, c, "copy")):
        add(replica, Artist(name=name))
        replica.sync(peer)
        add(peer, Artist(name=f"after {name}"))
    assert_fork(a, c, "a", "c")
    copy.rejoin(a)
    assert_fork(c, a, "c")
    c.rejoin(a)
    assert_healed([a, b, c, copy], ["original", "copy", "after original", "after copy"])


@pytest.mark.parametrize("rejoined", [["copy"], ["copy", "x"]])
@pytest.mark.parametrize("writes", [1, 9])
def test_f53_the_member_that_relayed_a_fork_is_named(group, saved, reopen, rejoined, writes):
    hub, x, relay = group("hub", "x", "relay")
    copies = {"x": x, "copy": reopen(saved(x, "copy.db"))}
    for (name, replica), peer in zip(copies.items(), (hub, relay), strict=True):
        add(replica, Artist(name=name))
        replica.sync(peer)
    for _ in range(writes):
        add(relay, Artist(name="relay"))
    for name in rejoined:
        copies[name].rejoin(hub)
    assert_fork(relay, hub, "relay")
    with pytest.raises(ReplicaForked, match=r"'x' was copied.*on 'relay', through 'hub'"):
        relay.sync(hub)
    assert relay.rejoin(hub, replace=True).name == "relay"
    assert_healed([hub, relay, *copies.values()], ["x", "copy", *["relay"] * writes])


def test_a_fork_is_found_over_the_users_own_channel(group, saved, reopen):
    a, b = group("a", "b")
    copy = reopen(saved(b, "copy.db"))
    add(b, Artist(name="original"))
    add(copy, Artist(name="copy"))
    summary = a.summary()
    a.apply(b.changes(since=summary))
    before = dump(a)
    with pytest.raises(ReplicaForked):
        a.apply(copy.changes(since=summary))
    with pytest.raises(ReplicaForked):
        a.changes(since=copy.summary())
    assert dump(a) == before


@pytest.mark.parametrize("trimmed", [False, True])
@pytest.mark.parametrize("new_writes", [0, 3, 5])
def test_a_backup_that_reuses_dots(group, saved, restore, trimmed, new_writes):
    a, b, c = group("a", "b", "c")
    add(b, Artist(name="backed up"))
    backup = saved(b)
    forgotten = [f"forgotten {n}" for n in range(3)]
    for name in forgotten:
        add(b, Artist(name=name))
    settle(*((a, b, c) if trimmed else (a, b)))
    assert (a.status().log_entries == 0) == trimmed
    b = restore(b, backup)
    new = [f"new {n}" for n in range(new_writes)]
    for name in new:
        add(b, Artist(name=name))
    assert_fork(b, a, "b")
    report = b.rejoin(a)
    assert (report.name, report.created) == ("b", new_writes)
    assert_healed([a, b, c], ["backed up", *forgotten, *new])


@pytest.mark.parametrize("writes", [False, True])
def test_a_backup_that_only_forgot_what_it_had_reported(group, saved, restore, writes):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    backup = saved(b)
    deletion = remove(a, Artist, joni)
    a.sync(b)
    assert deletion.status == "done"
    b = restore(b, backup)
    if writes:
        add(b, Album(title="Blue", artist_id=joni))
    assert_fork(b, a, "b")
    assert list(b.rejoin(a).recreated) == [joni] * writes
    assert column(a, Album.title) == ["Blue"] * writes
    assert_healed([a, b], ["Joni"] * writes)


def test_a_forgotten_report_is_found_by_a_peer_that_heard_it_by_gossip(group, saved, restore):
    a, b, c = group("a", "b", "c")
    joni = add(a, Artist(name="Joni"))
    settle(a, b, c)
    backup = saved(b)
    remove(a, Artist, joni)
    a.sync(b)
    a.sync(c)
    b = restore(b, backup)
    add(b, Album(title="Blue", artist_id=joni))
    assert_fork(b, c, "b")
    b.rejoin(c)
    assert_healed([a, b, c], ["Joni"])


def test_a_backup_from_which_nothing_synced_is_missing_just_works(group, saved, restore):
    a, b = group("a", "b")
    add(b, Artist(name="synced"))
    b.sync(a)
    backup = saved(b)
    add(b, Artist(name="lost with the disk"))
    add(a, Artist(name="meanwhile"))
    b = restore(b, backup)
    add(b, Artist(name="afterwards"))
    assert_healed([a, b], ["synced", "meanwhile", "afterwards"])


@pytest.mark.parametrize("through", [0, 1])
def test_f15_the_hub_is_restored_from_yesterdays_backup(group, saved, restore, through):
    hub, *devices = group("hub", "phone", "laptop")
    old = add(hub, Artist(name="deleted today"))
    for device in devices:
        add(device, Artist(name=f"{device.name} yesterday"))
        device.sync(hub)
    backup = saved(hub)
    remove(devices[0], Artist, old)
    for device in devices:  # Afterwards the phone lacks what the laptop wrote today.
        add(device, Artist(name=f"{device.name} today"))
        device.sync(hub)
    hub = restore(hub, backup)
    for device in devices:
        add(device, Artist(name=f"{device.name} unsynced"))
        assert_fork(device, hub, "hub")
    assert hub.rejoin(devices[through]).name == "hub"
    days = ("yesterday", "today", "unsynced")
    written = [f"{device.name} {day}" for device in devices for day in days]
    assert_healed([devices[0], hub, devices[1]], written)


def test_a_device_admitted_after_the_hubs_backup_brings_the_hub_back(
    group, saved, restore, tmp_path
):
    (hub,) = group("hub")
    backup = saved(hub)
    with hub.clone(tmp_path / "phone.db") as phone:
        add(phone, Artist(name="from the phone"))
        hub = restore(hub, backup)
        add(hub, Artist(name="from the hub"))
        assert_fork(phone, hub, "hub")
        assert hub.rejoin(phone).name == "hub"
        assert_healed([hub, phone], ["from the phone", "from the hub"])


@pytest.mark.parametrize("replace", [False, True])
def test_a_backup_restored_elsewhere_replaces_its_member_only_if_told(
    group, saved, reopen, replace
):
    a, b = group("a", "b")
    backup = saved(b, "new-phone.db")
    add(b, Artist(name="synced"))
    b.sync(a)
    reopen(backup).rejoin(a, replace=replace)
    assert members(a) == (["a", "b"] if replace else ["a", "b", "b-2"])


@pytest.mark.parametrize("to", ["renamed.db", "elsewhere/b.db"])
def test_a_moved_or_renamed_file_just_works(group, reopen, tmp_path, to):
    a, b = group("a", "b")
    add(b, Artist(name="before"))
    b.close()
    (tmp_path / "elsewhere").mkdir()
    b = reopen(b.path.rename(tmp_path / to))
    add(b, Artist(name="after"))
    assert b.name == "b"
    assert_healed([a, b], ["before", "after"])


def test_a_file_moved_while_open_takes_no_more_writes_and_keeps_its_commits(
    group, reopen, tmp_path
):
    a, b = group("a", "b")
    add(b, Artist(name="acknowledged"))
    moved = b.path.rename(tmp_path / "moved.db")
    with pytest.raises(StorageError, match="moved, replaced or deleted"):
        add(b, Artist(name="refused"))
    b.close()
    assert_healed([a, reopen(moved)], ["acknowledged"])


def test_a_backup_moved_over_an_open_file_is_not_damaged_by_it(group, saved, reopen):
    (a,) = group("a")
    add(a, Artist(name="backed up"))
    backup = saved(a)
    add(a, Artist(name="later"))
    backup.replace(a.path)
    with pytest.raises(StorageError, match="moved, replaced or deleted"):
        add(a, Artist(name="refused"))
    a.close()
    assert_healed([reopen(a.path)], ["backed up"])


def test_the_db_file_alone_of_an_open_replica_is_an_older_backup(group, restore, reopen, tmp_path):
    a, b = group("a", "b")
    add(b, Artist(name="before it was opened"))
    b.close()
    b = reopen(b.path)
    add(b, Artist(name="synced, but only in the WAL"))
    b.sync(a)
    copy_file(b.path, tmp_path / "careless.db")
    b = restore(b, tmp_path / "careless.db")
    assert (column(b, Artist.name), b.check()) == (["before it was opened"], [])
    assert_fork(b, a, "b")
    b.rejoin(a)
    assert_healed([a, b], ["before it was opened", "synced, but only in the WAL"])
