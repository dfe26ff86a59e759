"""Commit, rollback, savepoints and uniqueness."""

import pickle

import pytest
from sqlalchemy import Computed, String, UniqueConstraint, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import DuplicateValue, Ref, ref
from tests.helpers import add, column, contents, edit, query
from tests.music import Album, Artist, Genre, Playlist, Track
from tests.orm.locks import is_locked


def new_playlist():
    album = Album(title="Blue", artist=Artist(name="Joni"))
    return Playlist(tracks=[Track(name=name, album=album) for name in ("Carey", "River")])


def names(tracks):
    return sorted(track.name for track in tracks)


def test_a_rollback_sends_nothing(group):
    a, b = group("a", "b")
    id = add(a, new_playlist())
    a.sync(b)
    with a.session() as session:
        playlist, album = session.get(Playlist, id), session.scalars(select(Album)).one()
        deletion = album.delete()
        session.add(Artist(name="never"))
        session.flush()
        session.rollback()
        assert (names(playlist.tracks), deletion.status) == (["Carey", "River"], "cancelled")
        assert album.may_delete()
        session.commit()
    assert (a.sync(b).sent, contents(a), a.check()) == (0, contents(b), [])


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
def test_savepoints_nest_around_sets_and_deletions(replica, delivery):
    id = add(replica, new_playlist())
    with replica.begin(delivery) as session:
        playlist = session.get(Playlist, id)
        carey, river = sorted(playlist.tracks, key=lambda track: track.name)
        album = carey.album
        with session.begin_nested():
            playlist.tracks.add(Track(name="kept", album=album))
            outer = session.begin_nested()
            playlist.tracks.remove(carey)
            with session.begin_nested():
                undone = river.delete()
            assert (names(playlist.tracks), len(album.tracks)) == (["kept"], 2)
            outer.rollback()
        assert names(playlist.tracks) == names(album.tracks) == ["Carey", "River", "kept"]
        river.plays = 1
        done = carey.delete()
    assert (undone.status, done.status, replica.deletions()) == ("cancelled", "pending", [done])
    assert column(replica, Track.plays) == [0, 1]


def test_a_savepoint_contains_a_failed_flush(replica):
    with replica.begin() as session:
        for name in "abab":
            try:
                with session.begin_nested():
                    session.add(Genre(name=name))
            except IntegrityError:
                session.add(Artist(name=name))
    assert column(replica, Genre.name) == column(replica, Artist.name) == ["a", "b"]


def test_a_flush_that_changes_nothing_takes_no_lock(replica):
    id = add(replica, Artist(name="Joni"))
    with replica.session() as session:
        session.get(Artist, id).name = "Joni"
        session.flush()
        assert not is_locked(replica)


def test_a_failed_flush_gives_up_the_lock(replica):
    with replica.session() as session:
        session.add_all([Genre(name="a"), Genre(name="a")])
        with pytest.raises(DuplicateValue):
            session.flush()
        assert not is_locked(replica)
        session.rollback()
        session.add(Genre(name="a"))
        session.commit()
    assert column(replica, Genre.name) == ["a"]


@pytest.mark.parametrize("ending", ["rollback", "close"])
def test_objects_of_an_abandoned_transaction_can_be_saved_again(replica, ending):
    playlist, brief, old = new_playlist(), Artist(name="brief"), Artist(name="old")
    add(replica, old)
    with replica.session() as session:
        session.add_all([playlist, brief, old])
        session.delete_all([brief, old])
        getattr(session, ending)()
    brief.name, old.name = "Brief", "Old"
    add(replica, playlist, brief, old)
    assert column(replica, Artist.name) == ["Brief", "Joni", "Old"]
    assert query(replica, "SELECT count(*) FROM playlist_tracks") == [(2,)]


def test_an_element_added_and_removed_in_one_transaction(replica):
    id = add(replica, new_playlist())
    with replica.begin() as session:
        playlist = session.get(Playlist, id)
        tracks = set(playlist.tracks)
        for wanted in (set(), tracks, set(), {tracks.copy().pop()}):
            playlist.tracks = wanted
            session.flush()
    assert query(replica, "SELECT count(*) FROM playlist_tracks") == [(1,)]


def test_a_duplicate_names_its_objects_and_is_an_integrity_error(replica):
    first, second = add(replica, Genre(name="Folk")), add(replica, Genre(name="Jazz"))
    with pytest.raises(IntegrityError, match=r"genre\.name. Another genre has 'Folk'") as refusal:
        edit(replica, Genre, second, name="Folk")
    assert pickle.loads(pickle.dumps(refusal.value)).objects == [
        ("genre", first),
        ("genre", second),
    ]


def test_unique_values_can_be_swapped_in_one_flush_and_reused_after_a_deletion(replica):
    add(replica, Genre(name="a"), Genre(name="b"))
    with replica.begin() as session:
        first, second = session.scalars(select(Genre).order_by(Genre.name))
        first.name, second.name = second.name, first.name
        first.delete()
        session.add(Genre(name="b"))
    assert column(replica, Genre.name) == ["a", "b"]


def test_every_kind_of_unique_constraint_is_enforced_locally(base, mirrored):
    class Room(base):
        name: Mapped[str | None] = mapped_column(String(collation="NOCASE"), unique=True)

    class Seat(base):
        __table_args__ = (UniqueConstraint("room_id", "number"),)
        number: Mapped[int]
        room: Ref[Room | None]
        label: Mapped[str | None]
        key: Mapped[str | None] = mapped_column(Computed("lower(label)"), unique=True)
        twin: Ref["Seat | None"] = ref(unique=True)

    replica = mirrored(base=base)
    room = add(replica, Room(name="Hall"), Room(), Room())
    first = add(replica, Seat(number=1, room_id=room, label="A"), Seat(number=1))
    add(replica, Seat(number=2, room_id=room, twin_id=first))
    other = add(replica, Seat(number=1))
    for change in ({"room_id": room}, {"label": "a"}, {"twin_id": first}):
        with pytest.raises(DuplicateValue):
            edit(replica, Seat, other, **change)
    with pytest.raises(DuplicateValue):
        add(replica, Room(name="HALL"))
