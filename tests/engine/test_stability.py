"""Reports spread by gossip; what every member holds is purged, and leaves the log."""

from itertools import pairwise

from sqlalchemy import insert

from tests.files import member
from tests.helpers import add, assert_agree, column, edit, query, remove, settle
from tests.music import Album, Artist


def logged(replica):
    [(rows,)] = query(replica, "SELECT count(*) FROM _ro_log")
    assert rows == replica.status().log_entries
    return rows


def test_a_deletion_settles_between_members_that_never_meet(group):
    chain = a, b, c, d = group("a", "b", "c", "d")
    deletion = remove(a, Artist, add(a, Artist(name="Joni")))
    for one, other in pairwise(chain):
        one.sync(other)
    assert d.deletion(deletion.id).status == c.deletion(deletion.id).status == "done"
    assert (deletion.status, deletion.waiting_for) == ("pending", ["c", "d"])
    b.sync(c)
    a.sync(b)
    assert deletion.status == "done"
    assert [(logged(replica), replica.status().parked) for replica in chain] == [(0, 0)] * 4


def test_a_far_members_reference_arrives_before_its_report_counts(group):
    a, b, c = group("a", "b", "c")
    joni = add(a, Artist(name="Joni"))
    settle(a, b, c)
    deletion = remove(a, Artist, joni)
    add(c, Album(title="Blue", artist_id=joni))
    settle(b, c)
    c.apply(a.changes(since=c.summary()))
    a.sync(b)
    a.apply(c.summary())  # c has the deletion, and also an entry that a lacks
    a.apply(b.summary())
    assert deletion.status == "cancelled"
    settle(a, b, c)
    assert column(a, Artist.name) == ["Joni"]
    assert_agree(a, b, c)


def test_a_report_does_not_count_until_its_entries_are_here(group):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    deletion = remove(a, Artist, joni)
    add(b, Album(title="Blue", artist_id=joni))
    b.apply(a.changes(since=b.summary()))
    a.apply(b.summary())
    assert (deletion.status, deletion.waiting_for) == ("pending", ["b"])
    assert a.sync(b).cancelled == [deletion]


def test_the_log_keeps_exactly_what_some_member_lacks(group):
    a, b, c = group("a", "b", "c")
    joni = add(a, Artist(name="0"))
    a.sync(c)
    for number in range(4):
        edit(a, Artist, joni, name=str(number + 1))
    assert (logged(a), member(a, "b").lacks, member(a, "c").lacks) == (5, 5, 4)
    a.sync(b)
    assert (logged(a), logged(b)) == (4, 4)
    b.sync(c)
    assert (logged(b), logged(c), column(c, Artist.name)) == (0, 0, ["4"])
    a.sync(c)
    assert logged(a) == 0
    assert_agree(a, b, c)


def test_a_group_of_one_keeps_no_log_and_purges_at_once(group):
    (a,) = group("a")
    assert remove(a, Artist, add(a, Artist(name="Joni"))).status == "done"
    assert (logged(a), a.status().parked) == (0, 0)


def test_a_newcomer_holds_back_a_deletion_that_it_could_still_cancel(group, tmp_path):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    deletion = remove(a, Artist, joni)
    with b.clone(tmp_path / "c.db") as c:
        add(c, Album(title="Blue", artist_id=joni))
        a.sync(b)
        assert (deletion.status, deletion.waiting_for) == ("pending", ["c"])
        settle(a, b, c)
        assert deletion.status == "cancelled"
        assert_agree(a, b, c)


def test_f16_a_newcomer_gets_the_live_data_and_not_the_history(group, tmp_path):
    def newcomer(sponsor, name):
        with sponsor.clone(tmp_path / f"{name}.db") as clone:
            report = clone.sync(sponsor)
            assert (report.received, column(clone, Artist.name)) == (0, ["Joni"])
            assert logged(clone) == 1  # its own admission
            clone.leave(sponsor)
            sponsor.sync(b)
        return clone.path.stat().st_size

    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    young = newcomer(a, "early")
    for year in range(10):
        with a.begin() as session:
            session.execute(insert(Album), [{"title": "x" * 200, "artist_id": joni}] * 300)
        a.sync(b)
        for day in range(10):
            edit(b, Artist, joni, country=f"{year}-{day}")
        with b.begin() as session:
            session.query(Album).delete()
        a.sync(b)
    assert newcomer(a, "late") == young
