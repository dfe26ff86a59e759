"""The main job, end to end."""

import pytest
from sqlalchemy import delete, insert, select, text, update
from sqlalchemy.orm import joinedload, selectinload

import refobjects
from refobjects import NotAMember, ObjectDeleted, RefConflict, StillReferenced, WriteRefused
from tests.helpers import add, assert_agree, column, edit, query, remove, settle
from tests.music import Album, Artist, Band, Cover, Genre, Musician, Playlist, Track


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
def test_every_kind_of_write_reaches_the_others(group, delivery):
    a, b, c = group("a", "b", "c")
    with a.begin(delivery) as session:
        blue = Album(
            title="Blue", artist=Artist(name="Joni"), cover=Cover(), genre=Genre(name="Folk")
        )
        river = Track(name="River", album=blue)
        band = Band()
        band.leader = Musician(band=band)
        session.add_all([Playlist(tracks=[river]), band])
        session.flush()
        session.execute(insert(Track), [{"name": n, "album_id": blue.id} for n in "xyz"])
        session.execute(update(Track).values(plays=Track.plays + 2))
        assert session.execute(delete(Track).where(Track.name == "x")).rowcount == 1
        with pytest.raises(ZeroDivisionError), session.begin_nested():
            session.add(Artist(name="never"))
            river.delete()
            raise ZeroDivisionError
        blue.genre.delete()
        assert blue.genre is None
    settle(a, b, c)
    assert_agree(a, b, c)
    with c.begin() as session:
        loaded = session.scalars(
            select(Album).options(joinedload(Album.artist), selectinload(Album.tracks))
        ).one()
        assert loaded.artist.albums == [loaded]
        assert sorted((t.name, t.plays) for t in loaded.tracks) == [
            ("River", 2),
            ("y", 2),
            ("z", 2),
        ]
        assert len(session.get(Track, river.id).playlists) == 1
        with pytest.raises(StillReferenced) as refusal:
            loaded.artist.delete()
        assert [(r.source, r.field) for r in refusal.value.referrers] == [(loaded, "artist")]
        loaded.delete()
        with pytest.raises(ObjectDeleted):
            loaded.title = "late"
        band = session.scalars(select(Band)).one()
        deletion = refobjects.delete(band, band.leader)
    assert (deletion.status, deletion.waiting_for) == ("pending", ["a", "b"])
    settle(a, b, c)
    assert deletion.status == "done"
    assert a.collect() == 1
    settle(a, b, c)
    assert_agree(a, b, c)
    assert query(b, "SELECT count(*) FROM _ro_object") == [(2,)]


def test_a_concurrent_reference_cancels_a_deletion(group):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    deletion = remove(a, Artist, joni)
    add(b, Album(title="Blue", artist_id=joni))
    assert a.sync(b).cancelled == [deletion]
    assert (deletion.status, deletion.cancelled_by.author) == ("cancelled", "b")
    assert column(a, Artist.name) == ["Joni"]
    assert_agree(a, b)


def test_conflicts_are_listed_and_resolved(group):
    a, b = group("a", "b")
    x, y = add(a, Artist(name="x")), add(a, Artist(name="y"))
    album = add(a, Album(title="t", artist=Artist(name="z")))
    a.sync(b)
    for replica, artist in ((a, x), (b, y)):
        edit(replica, Album, album, artist_id=artist)
        add(replica, Genre(name="Folk"))
    assert [conflict.kind for conflict in a.sync(b).conflicts] == ["reference", "unique"]
    with a.begin() as session:
        conflicted = session.get(Album, album)
        with pytest.raises(RefConflict) as conflict:
            conflicted.artist  # noqa: B018
        conflicted.artist = conflict.value.candidates[0]
        first, second = session.scalars(select(Genre))
        first.merge_into(second)
        assert conflicted.artist.name == "y"
    a.sync(b)
    assert b.conflicts() == []
    assert_agree(a, b)


def test_raw_writes_are_refused(group):
    (a,) = group("a")
    add(a, Artist(name="Joni"))
    with a.begin() as session, pytest.raises(WriteRefused, match="raw SQL"):
        session.execute(text("DELETE FROM artist"))
    with pytest.raises(Exception, match="managed by refobjects"):
        query(a, "UPDATE artist SET name = 'x'")
    assert column(a, Artist.name) == ["Joni"]


def test_members_leave_and_are_evicted(group):
    a, b, c, d = group("a", "b", "c", "d")
    changes = []
    a.subscribe(changes.append)
    joni = add(b, Artist(name="Joni"))
    b.leave(a)
    assert [change for change in changes if change] == [{Artist: {joni}}]
    c.leave()
    a.sync(c)
    deletion = remove(a, Artist, joni)
    assert deletion.waiting_for == ["d"]
    a.evict("d")
    assert deletion.status == "done"
    for gone in (b, c, d):
        with pytest.raises(NotAMember):
            gone.sync(a)
        with pytest.raises(NotAMember):
            add(gone, Artist(name="late"))


def test_an_evicted_replica_rejoins_with_its_work(group):
    a, b = group("a", "b")
    joni, bob, neil = (add(a, Artist(name=name)) for name in ("Joni", "Bob", "Neil"))
    a.sync(b)
    add(b, Album(title="Blue", artist_id=joni))
    edit(b, Artist, bob, name="Bobby")
    remove(b, Artist, neil)
    a.evict("b")
    remove(a, Artist, joni)
    report = b.rejoin(a)
    assert (report.name, list(report.recreated)) == ("b", [joni])
    assert (report.created, report.edited, report.deleted) == (1, 1, 1)
    assert column(a, Artist.name) == ["Bobby", "Joni"]
    assert_agree(a, b)
