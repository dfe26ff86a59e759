"""Reading and resolving a Ref that was assigned on two replicas at once."""

import pytest
from sqlalchemy import select, update
from sqlalchemy.orm import Mapped, joinedload

from refobjects import Ref, RefConflict, RefTypeError, StillReferenced
from tests.helpers import add, assert_agree, column, edit, remove, settle
from tests.music import Album, Artist, Genre, Playlist, Track


@pytest.fixture
def torn(group):
    """Two replicas, and an album whose artist is "x" on one and, later, "y" on the other."""
    a, b = group("a", "b")
    album = add(a, Album(title="Blue", artist=Artist(name="first")))
    a.sync(b)
    edit(a, Album, album, artist=Artist(name="x"))
    edit(b, Album, album, artist=Artist(name="y"))
    a.sync(b)
    yield a, album
    a.sync(b)
    assert_agree(a, b)


@pytest.mark.parametrize("options", [(), [joinedload(Album.artist)]])
def test_reading_raises_but_the_column_and_queries_show_the_latest(torn, options):
    replica, id = torn
    with replica.session() as session:
        album = session.get(Album, id, options=options)
        with pytest.raises(RefConflict, match="candidates") as conflict:
            album.artist  # noqa: B018
        y, x = conflict.value.candidates
        assert (album.candidates("artist"), album.artist_id, y.name) == ([y, x], y.id, "y")
        assert (x.albums, y.albums, album.candidates("genre")) == ([], [album], [None])
        assert not x.may_delete()
        with pytest.raises(RefTypeError, match="Its Refs are: artist, cover, genre"):
            album.candidates("title")
    with pytest.raises(RefConflict):
        album.artist  # noqa: B018


@pytest.mark.parametrize("winner", [0, 1])
@pytest.mark.parametrize("way", ["object", "id", "bulk"])
def test_assigning_any_candidate_resolves_it(torn, way, winner):
    replica, id = torn
    with replica.begin() as session:
        album = session.get(Album, id)
        chosen = album.candidates("artist")[winner]
        if way == "bulk":
            session.execute(update(Album).values(artist_id=chosen.id))
        else:
            setattr(album, *(("artist", chosen) if way == "object" else ("artist_id", chosen.id)))
        assert album.artist is chosen
    assert (album.artist, replica.conflicts()) == (chosen, [])


def test_other_edits_merges_and_rollbacks_leave_it_open(torn):
    replica, id = torn
    with replica.session() as session:
        album = session.get(Album, id, options=[joinedload(Album.artist)])
    album.title = "merged"
    with replica.begin() as session:
        album = session.merge(album)
        with session.begin_nested() as savepoint:
            album.artist = Artist(name="z")
            session.flush()
            assert album.artist.name == "z"
            savepoint.rollback()
        with pytest.raises(RefConflict):
            album.artist  # noqa: B018
    assert (column(replica, Album.title), len(replica.conflicts())) == (["merged"], 1)


def test_the_first_conflict_of_a_model_is_noticed_by_a_handle_that_was_already_held(base, group):
    class Note(base):
        name: Mapped[str]
        next: Ref["Note | None"]

    a, b = group("a", "b", base=base)
    id = add(a, Note(name="n"))
    a.sync(b)
    with a.session() as session:
        note = session.get(Note, id)
        note.next = Note(name="x")
        session.commit()
        edit(b, Note, id, next=Note(name="y"))
        a.sync(b)
        with pytest.raises(RefConflict):
            note.next  # noqa: B018


def test_latest_reads_quietly_yet_protects_every_candidate_from_a_cascade(group):
    a, b = group("a", "b")
    joni = Artist(name="Joni")
    x, y = Album(title="x", artist=joni), Album(title="y", artist=joni)
    track = add(a, Track(name="t", album=Album(title="first", artist=joni)))
    a.sync(b)
    edit(a, Track, track, album_id=x.id)
    edit(b, Track, track, album_id=y.id)
    a.sync(b)
    with a.session() as session:
        assert session.get(Track, track).album.title == "y"
    for album in (x, y):
        with pytest.raises(StillReferenced, match="in conflict"):
            remove(a, Album, album.id)


def test_what_merges_without_a_conflict(group):
    a, b = group("a", "b")
    neil, jazz = add(a, Artist(name="Neil")), add(a, Genre(name="Jazz"))
    track = Track(name="t", album=Album(title="t", artist=Artist(name="J"), genre=Genre(name="F")))
    playlist = add(a, Playlist(tracks={track}))
    a.sync(b)
    edit(a, Album, track.album_id, artist_id=neil, title="renamed")
    remove(a, Genre, track.album.genre_id)
    edit(a, Playlist, playlist, tracks=set())
    edit(b, Album, track.album_id, artist_id=neil, genre_id=jazz)
    edit(b, Playlist, playlist, tracks=set())
    with b.begin() as session:
        session.get(Playlist, playlist).tracks.add(session.get(Track, track.id))
    assert a.sync(b).conflicts == []
    with a.session() as session:
        album = session.scalars(select(Album)).one()
        assert (album.title, album.artist.name, album.genre.name) == ("renamed", "Neil", "Jazz")
        assert len(session.get(Playlist, playlist).tracks) == 1
    assert_agree(a, b)


def test_duplicates_stay_editable_and_are_cured_by_merging(group):
    a, b = group("a", "b")
    for replica in (a, b):
        add(replica, Album(title="t", artist=Artist(name="n"), genre=Genre(name="Folk")))
    (conflict,) = a.sync(b).conflicts
    edit(a, Genre, conflict.ids[0], parent=Genre(name="Music"))
    with a.begin() as session:
        kept, other = (session.get(Genre, id) for id in conflict.ids)
        other.merge_into(kept)
    a.sync(b)
    assert (column(b, Album.genre_id), b.conflicts()) == ([kept.id] * 2, [])


@pytest.mark.parametrize("field", ["artist", "artist_id"])
def test_saving_a_ref_unchanged_does_not_undo_another_devices_move(group, field):
    a, b = group("a", "b")
    id = add(a, Album(title="Blue", artist=Artist(name="Joni")), neil := Artist(name="Neil"))
    a.sync(b)
    with a.begin() as session:
        form = session.get(Album, id)
        shown = getattr(form, field)
        edit(b, Album, id, artist_id=neil.id)
        a.sync(b)
        setattr(form, field, shown)
        assert not session.is_modified(form)
        form.title = "Blue!"
    settle(a, b)
    assert (column(b, Album.title), column(b, Album.artist_id)) == (["Blue!"], [neil.id])
