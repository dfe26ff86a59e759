"""Evicting, leaving, splitting, and what status says about the members."""

import time
from datetime import UTC, datetime

import pytest

from refobjects import NotAMember, RefObjectsError
from refobjects.membership import admissions
from refobjects.membership.admissions import Application
from tests.files import dump, member, members
from tests.helpers import add, assert_agree, column, edit, query, remove, settle
from tests.music import Album, Artist


def test_status_names_who_holds_back_which_deletions_and_since_when(group):
    start = datetime.now(UTC).replace(microsecond=0)
    a, b, c = group("a", "b", "c")
    first = remove(a, Artist, add(a, Artist(name="first")))
    a.sync(b)
    second = remove(a, Artist, add(a, Artist(name="second")))
    status = a.status()
    assert (status.name, status.active, status.group) == ("a", True, c.status().group)
    assert (status.objects, status.parked, status.pending_deletions) == (0, 2, 2)
    assert [
        (m.name, m.is_self, m.lacks, m.holds_back, m.holding_since) for m in status.members
    ] == [
        ("a", True, 0, [], None),
        ("b", False, 2, [second.id], second.started),
        ("c", False, 4, [first.id, second.id], first.started),
    ]
    assert member(a, "a").last_heard is None
    assert start <= member(a, "c").last_heard <= member(a, "b").last_heard
    assert status.warnings == []


def test_f12_a_device_returns_after_a_year(group, monkeypatch):
    a, b, away = group("a", "b", "away")
    kept, edited, needed, plain = (add(a, Artist(name=n)) for n in ("kept", "e", "needed", "p"))
    settle(a, b, away)
    add(away, Album(title="made abroad", artist_id=needed))
    edit(away, Artist, edited, name="edited abroad")
    edit(away, Artist, kept, country="NZ")
    deletions = [remove(a, Artist, id) for id in (edited, needed, plain)]
    now = time.time()
    for month in range(1, 13):
        for replica in (a, b, away):
            monkeypatch.setattr(replica._database.context, "now", lambda m=month: now + m * 2.7e6)
        edit(b, Artist, kept, name=f"month {month}")
        a.sync(b)
    assert members(a) == ["a", "away", "b"]
    assert "'away'" in a.status().warnings[0]
    settle(away, b, a)
    assert [deletion.status for deletion in deletions] == ["done", "cancelled", "done"]
    assert query(a, "SELECT name, country FROM artist ORDER BY 1") == [
        ("month 12", "NZ"),
        ("needed", None),
    ]
    assert column(a, Album.title) == ["made abroad"]
    assert a.status().warnings == []
    assert_agree(a, b, away)


def test_f13_a_lost_phone_is_named_and_after_its_eviction_all_is_purged(group):
    laptop, tablet, _ = group("laptop", "tablet", "phone")
    deletion = remove(laptop, Artist, add(laptop, Artist(name="Joni")))
    laptop.sync(tablet)
    assert [m.name for m in tablet.status().members if m.holds_back] == ["phone"]
    tablet.evict("phone")
    assert tablet.deletion(deletion.id).waiting_for == ["laptop"]  # It must hear of the eviction.
    tablet.sync(laptop)
    assert deletion.status == "done"
    for replica in (laptop, tablet):
        status = replica.status()
        assert (status.parked, status.pending_deletions, status.log_entries) == (0, 0, 0)
        assert (members(replica), member(replica, "phone").active) == (["laptop", "tablet"], False)
    assert_agree(laptop, tablet)


@pytest.mark.parametrize(
    ("name", "advice"), [("a", "leave"), ("typo", "'a', 'b'"), ("c", "No act")]
)
def test_a_wrong_name_evicts_nobody(group, name, advice):
    a, _, _ = group("a", "b", "c")
    a.evict("c")
    before = dump(a)
    with pytest.raises(RefObjectsError, match=advice) as refusal:
        a.evict(name)
    assert not isinstance(refusal.value, NotAMember), "an app would take it for its own eviction"
    assert dump(a) == before


@pytest.mark.parametrize("caller", ["evicted", "member"])
def test_an_evicted_replica_gives_and_gets_nothing_and_stays_readable(
    group, reopen, tmp_path, caller
):
    a, b = group("a", "b")
    add(b, Artist(name="unsynced"))
    a.evict("b")
    add(a, Artist(name="after"))
    before = dump(a)
    with pytest.raises(NotAMember, match="rejoin"):
        b.sync(a) if caller == "evicted" else a.sync(b)
    assert dump(a) == before
    b.close()
    b = reopen(b.path)
    assert (column(b, Artist.name), b.check(), b.status().active) == (["unsynced"], [], False)
    assert "rejoin" in b.status().warnings[0]
    for attempt in (
        lambda: add(b, Artist(name="late")),
        lambda: b.evict("a"),
        lambda: b.clone(tmp_path / "c.db"),
        lambda: b.sync(a),
    ):
        with pytest.raises(NotAMember, match="rejoin"):
            attempt()
    assert not (tmp_path / "c.db").exists()


def test_an_evicted_replica_finds_out_over_the_users_own_channel(group):
    a, b = group("a", "b")
    a.evict("b")
    add(a, Artist(name="after"))
    with pytest.raises(NotAMember, match="rejoin"):
        b.apply(a.changes(since=b.summary()))
    assert (b.status().active, column(b, Artist.name)) == (False, [])


def test_work_that_reached_a_member_before_the_eviction_did_is_kept(group):
    a, b, c = group("a", "b", "c")
    joni = add(a, Artist(name="Joni"))
    settle(a, b, c)
    add(c, Album(title="Blue", artist_id=joni))
    c.sync(b)
    a.evict("c")
    deletion = remove(a, Artist, joni)
    assert a.sync(b).cancelled == [deletion]
    assert column(a, Album.title) == ["Blue"]
    assert_agree(a, b)


def test_eviction_takes_those_admitted_outside_its_past_and_no_others(group, tmp_path):
    a, b, thief = group("a", "b", "thief")
    with thief.clone(tmp_path / "known.db") as known:
        settle(a, b, thief, known)
        with thief.clone(tmp_path / "child.db") as child, child.clone(tmp_path / "heir.db") as heir:
            heir.sync(b)
            assert members(b) == ["a", "b", "child", "heir", "known", "thief"]
            a.evict("thief")
            settle(a, b, known)
            assert members(a) == members(b) == members(known) == ["a", "b", "known"]
            add(heir, Artist(name="innocent"))
            for outcast in (child, heir):
                with pytest.raises(NotAMember):
                    outcast.sync(a)
            heir.rejoin(a)
            deletion = remove(a, Artist, add(a, Artist(name="gone")))
            settle(a, b, known, heir)
            assert (deletion.status, column(b, Artist.name)) == ("done", ["innocent"])
            assert_agree(a, b, known, heir)


def test_a_replica_admitted_by_an_evicted_member_is_told_and_can_rejoin(group, tmp_path):
    a, b = group("a", "b")
    a.evict("b")
    with b.clone(tmp_path / "c.db") as c:
        add(c, Artist(name="from c"))
        with pytest.raises(NotAMember, match="rejoin"):
            c.sync(a)
        assert column(a, Artist.name) == []
        c.rejoin(a)
        assert (members(a), column(a, Artist.name)) == (["a", "c"], ["from c"])
        assert_agree(a, c)


def test_members_that_evict_each_other_have_split_until_one_rejoins(group):
    a, b = group("a", "b")
    shared, doomed = add(a, Artist(name="shared")), add(a, Artist(name="doomed"))
    a.sync(b)
    a.evict("b")
    b.evict("a")
    add(a, Artist(name="from a"))
    add(b, Album(title="from b", artist_id=shared))
    assert remove(b, Artist, doomed).status == "done"
    before = dump(a), dump(b)
    for one, other in ((a, b), (b, a)):
        with pytest.raises(NotAMember, match=r"split.*rejoin"):
            one.sync(other)
    assert (dump(a), dump(b)) == before
    b.rejoin(a)
    assert (column(a, Artist.name), column(a, Album.title)) == (["from a", "shared"], ["from b"])
    assert members(a) == members(b) == ["a", "b"]
    assert_agree(a, b)


def test_a_third_member_follows_the_side_of_a_split_that_it_meets_first(group):
    a, b, c = group("a", "b", "c")
    a.evict("b")
    b.evict("a")
    add(b, Artist(name="from b"))
    c.sync(a)
    with pytest.raises(NotAMember, match="rejoin"):
        b.sync(c)
    b.rejoin(c)
    settle(a, c, b)
    assert (members(a), column(a, Artist.name)) == (["a", "b", "c"], ["from b"])
    assert_agree(a, b, c)


@pytest.mark.parametrize("how", ["at once", "later", "fetched", "own channel"])
def test_a_leaver_hands_over_its_work_and_holds_back_nothing(group, how):
    a, b, c = group("a", "b", "c")
    add(c, Artist(name="last words"))
    deletion = remove(a, Artist, add(a, Artist(name="gone")))
    c.leave(b if how == "at once" else None)
    if how == "later":
        c.sync(b)
    elif how == "fetched":
        b.sync(c)
    elif how == "own channel":
        b.apply(c.changes(since=b.summary()))
    settle(a, b)
    assert (members(a), column(a, Artist.name)) == (["a", "b"], ["last words"])
    assert (deletion.status, c.status().active, c.check()) == ("done", False, [])
    with pytest.raises(NotAMember):
        add(c, Artist(name="too late"))
    assert_agree(a, b)


def test_a_leaver_can_come_back_and_its_name_can_be_given_again(group, tmp_path):
    a, b, c = group("a", "b", "c")
    add(b, Artist(name="once"))
    b.leave(a)
    c.leave(a)
    assert (b.rejoin(a).created, column(b, Artist.name)) == (0, ["once"])
    a.clone(tmp_path / "new.db", name="c").close()
    assert members(a) == ["a", "b", "c"]


def test_leaving_through_a_peer_that_is_not_there_can_be_finished_later(group, tmp_path):
    a, b = group("a", "b")
    add(b, Artist(name="last words"))
    with pytest.raises(RefObjectsError, match="no replica at"):
        b.leave(tmp_path / "typo.db")
    b.leave(a)
    assert (members(a), column(a, Artist.name)) == (["a"], ["last words"])


def test_leaving_twice_says_that_it_is_out_already(group):
    a, b = group("a", "b")
    b.leave(a)
    with pytest.raises(NotAMember, match="out of its group already"):
        b.leave(a)


def test_the_only_member_cannot_leave(group):
    (a,) = group("a")
    with pytest.raises(RefObjectsError, match="only copy"):
        a.leave()
    assert a.status().active


def test_two_members_that_leave_at_once_lose_nothing_to_the_third(group):
    a, b, c = group("a", "b", "c")
    for leaver in (b, c):
        add(leaver, Artist(name=leaver.name))
        leaver.leave()
    for leaver in (b, c):
        leaver.sync(a)
    assert (members(a), column(a, Artist.name), a.check()) == (["a"], ["b", "c"], [])


def test_members_given_one_name_concurrently_can_be_told_apart(group, tmp_path):
    a, b = group("a", "b")
    for sponsor in (a, b):
        sponsor.clone(tmp_path / f"phone-{sponsor.name}.db", name="phone").close()
    a.sync(b)
    one, other = members(a)[2:]
    assert (one[:6], other[:6], one != other) == ("phone#", "phone#", True)
    a.evict(one)
    assert members(a) == ["a", "b", "phone"]


def test_a_newcomer_that_never_arrives_is_evicted_after_its_grace(group, monkeypatch):
    a, b = group("a", "b")
    with a._database.write() as writer:
        admissions.admit(writer, Application(5, "ghost", bytes(32)))
    deletion = remove(a, Artist, add(a, Artist(name="Joni")))
    a.sync(b)
    assert deletion.waiting_for == ["ghost"]
    monkeypatch.setattr(a._database.context, "now", lambda: time.time() + admissions.GRACE + 1)
    a.sync(b)
    assert (deletion.status, members(b)) == ("done", ["a", "b"])


def test_deletions_of_one_moment_are_held_back_in_one_order_everywhere(group, monkeypatch):
    a, b, _ = group("a", "b", "silent")
    artists = [add(a, Artist(name=name)) for name in "xy"]
    a.sync(b)
    moment = time.time() + 60
    for replica, artist in zip((a, b), artists, strict=True):
        monkeypatch.setattr(replica._database.context, "now", lambda: moment)
        remove(replica, Artist, artist)
    a.sync(b)
    one, other = a.deletions()
    assert one.started == other.started
    assert member(a, "silent").holds_back == member(b, "silent").holds_back == [one.id, other.id]
