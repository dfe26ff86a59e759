"""Sync between files, and over the user's own channel."""

import random

import pytest
from msgspec.structs import replace

from refobjects import PeerUnavailable, RefObjectsError
from refobjects.engine import outbox
from refobjects.protocol import messages
from refobjects.sync import exchange
from tests.files import dump, raw_bytes
from tests.helpers import add, assert_agree, column, edit, query, remove
from tests.music import Album, Artist


def carry(source, target):
    return target.apply(source.changes(since=target.summary()))


def test_one_call_carries_both_ways_and_reports_what_it_did(group):
    a, b = group("a", "b")
    for name in "xyz":
        add(a, Artist(name=name))
    add(b, Artist(name=random.Random(1).randbytes(20_000).hex()))
    report = a.sync(b)
    assert (report.sent, report.received, report.cancelled, report.conflicts) == (3, 1, [], [])
    assert 0 < report.bytes_sent < 5_000
    assert 20_000 < report.bytes_received < 40_000
    assert len(column(a, Artist.name)) == 4
    assert_agree(a, b)


def test_a_report_lists_only_what_arose_in_its_own_sync(group):
    a, b = group("a", "b")
    doomed, x, y = (add(a, Artist(name=name)) for name in ("doomed", "x", "y"))
    album = add(a, Album(title="t", artist=Artist(name="z")))
    a.sync(b)
    deletion = remove(a, Artist, doomed)
    add(b, Album(title="saves it", artist_id=doomed))
    edit(a, Album, album, artist_id=x)
    edit(b, Album, album, artist_id=y)
    report = a.sync(b)
    assert report.cancelled == [deletion]
    assert [(c.model, c.ids, set(c.candidates)) for c in report.conflicts] == [
        (Album, (album,), {x, y})
    ]
    add(b, Artist(name="more"))
    again = a.sync(b)
    assert (again.received, again.cancelled, again.conflicts) == (1, [], [])
    assert len(a.conflicts()) == 1


def test_progress_rises_to_the_report(group):
    a, b = group("a", "b")
    for replica in (a, a, b):
        add(replica, Artist(name="x"))
    seen = []
    report = a.sync(b, progress=seen.append)
    done = [step.sent + step.received for step in seen]
    assert done == sorted(done)
    assert (seen[-1].sent, seen[-1].received, seen[-1].total) == (report.sent, report.received, 3)


@pytest.mark.parametrize("form", [str, lambda path: path])
def test_a_peer_may_be_a_path(group, form):
    a, b = group("a", "b")
    add(b, Artist(name="Joni"))
    b.close()
    assert a.sync(form(b.path)).received == 1


def test_a_missing_peer_and_the_replica_itself_are_refused(group, tmp_path):
    a, _ = group("a", "b")
    before = dump(a)
    with pytest.raises(PeerUnavailable, match="no replica at"):
        a.sync(tmp_path / "typo.db")
    (tmp_path / "alias.db").symlink_to(a.path)
    for itself in (a, a.path, tmp_path / "alias.db"):
        with pytest.raises(RefObjectsError, match="itself"):
            a.sync(itself)
        with pytest.raises(RefObjectsError, match="itself"):
            a.rejoin(itself)
    assert dump(a) == before
    assert not (tmp_path / "typo.db").exists()


@pytest.mark.parametrize("deleters", ["a", "b", "ab"])
def test_one_call_settles_all_that_two_can_settle(group, deleters):
    replicas = dict(zip("ab", group("a", "b"), strict=True))
    deletions = [remove(replicas[n], Artist, add(replicas[n], Artist(name=n))) for n in deleters]
    replicas["a"].sync(replicas["b"])
    assert {deletion.status for deletion in deletions} == {"done"}
    for replica in replicas.values():
        status = replica.status()
        assert (status.parked, status.pending_deletions, status.log_entries) == (0, 0, 0)
        assert [member.lacks for member in status.members] == [0, 0]


@pytest.mark.parametrize("names", ["ab", "abcd"])
def test_idle_syncs_write_nothing(group, names):
    a, b, *_ = group(*names)
    remove(a, Artist, add(a, Artist(name="pending, if there are others")))
    add(b, Artist(name="Joni"))
    a.sync(b)
    before = raw_bytes(a), raw_bytes(b)
    for one, other in ((a, b), (b, a)):
        report = one.sync(other)
        assert (report.sent, report.received) == (0, 0)
        assert report.bytes_sent + report.bytes_received < 1000
        assert carry(one, other).received == 0
    assert (raw_bytes(a), raw_bytes(b)) == before


def test_summary_and_changes_only_read(group):
    a, b = group("a", "b")
    add(a, Artist(name="Joni"))
    add(b, Artist(name="Bob"))
    before = dump(a), dump(b)
    data = a.changes(since=b.summary())
    assert (dump(a), dump(b)) == before
    report = b.apply(data)
    assert (report.received, report.bytes_received, report.sent) == (1, len(data), 0)
    assert (column(a, Artist.name), column(b, Artist.name)) == (["Joni"], ["Bob", "Joni"])


def test_deletions_settle_over_the_users_own_channel(group):
    a, b = group("a", "b")
    deletion = remove(a, Artist, add(a, Artist(name="Joni")))
    carry(a, b)
    assert deletion.status == "pending"
    carry(b, a)
    assert deletion.status == b.deletion(deletion.id).status == "done"


def test_a_repeated_or_stale_message_does_nothing(group):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    data = a.changes(since=b.summary())
    assert [b.apply(data).received for _ in range(2)] == [1, 0]
    remove(a, Artist, joni)
    a.sync(b)
    assert b.apply(data).received == 0
    assert column(b, Artist.name) == []
    assert_agree(a, b)


def test_changes_come_in_parts_under_a_limit(group):
    a, b = group("a", "b")
    for number in range(12):
        add(a, Artist(name=f"{number}" * 500))
    reports = [b.apply(a.changes(since=b.summary(), limit=2000))]
    while reports[-1].more:
        reports.append(b.apply(a.changes(since=b.summary(), limit=2000)))
    assert len(reports) > 2
    assert sum(report.received for report in reports) == 12
    assert_agree(a, b)


def test_an_early_entry_waits_for_its_past_across_a_restart(group):
    a, b, c = group("a", "b", "c")
    joni = add(a, Artist(name="Joni"))
    first = a.changes(since=c.summary())
    a.sync(b)
    add(b, Album(title="Blue", artist_id=joni))
    early = b.changes(since=a.summary())
    assert c.apply(early).received == 0
    assert (c.status().held_entries, column(c, Album.title), c.check()) == (1, [], [])
    c.close()
    with type(c).open(c.path) as c:
        assert c.apply(first).received == 2
        assert (c.status().held_entries, query(c, "SELECT title FROM album")) == (0, [("Blue",)])
        assert c.check() == []


@pytest.mark.parametrize("seed", range(3))
def test_one_authors_entries_may_arrive_in_any_order(group, seed):
    a, b, c = group("a", "b", "c")
    joni, parts = add(a, Artist(name="0")), []
    for number in range(1, 7):
        parts.append(a.changes(since=b.summary()))
        b.apply(parts[-1])
        edit(a, Artist, joni, name=str(number))
    order = random.Random(seed).sample(range(6), 6)
    for count, index in enumerate(order, 1):
        c.apply(parts[index])
        unbroken = next(n for n in range(7) if n not in order[:count])
        assert column(c, Artist.name) == [str(unbroken - 1)][:unbroken]
    assert_agree(b, c)


def test_a_sync_packs_only_the_messages_that_it_sends(group, monkeypatch):
    """A writer that never rests leaves news unsent when the sync ends."""
    a, b = group("a", "b")
    pack, packed, sent = outbox.pack, [], []

    def noting(*arguments):
        packed.append(pack(*arguments))
        return packed[-1]

    def send(data):
        sent.append(data)
        add(a, Artist(name="Joni"))
        return exchange.respond(b._database, data)

    monkeypatch.setattr(outbox, "pack", noting)
    exchange.run(a._database, send)
    own = packed[0].header.sender
    assert [outgoing.data for outgoing in packed if outgoing.header.sender == own] == sent
    assert len(column(b, Artist.name)) == len(sent) - 1


def test_a_header_works_out_its_vectors_once_and_a_changed_copy_does_afresh(group):
    a, _ = group("a", "b")
    add(a, Artist(name="Joni"))
    header, _ = messages.decode(summary := a.summary())
    for name in ("vector", "frontier", "heard"):
        assert getattr(header, name) is getattr(header, name)
    assert messages.encode(header) == summary

    copy = replace(header, counters=[counter + 1 for counter in header.counters])
    for name in ("vector", "frontier", "heard"):
        assert getattr(copy, name) != getattr(header, name)
