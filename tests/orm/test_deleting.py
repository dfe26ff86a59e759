"""Deleting objects, and what becomes of the handles to them."""

import pytest
from sqlalchemy import select
from sqlalchemy.orm.exc import ObjectDeletedError

import refobjects
from refobjects import (
    ObjectDeleted,
    Ref,
    RefObjectsError,
    RefSet,
    RefTypeError,
    RootObject,
    StillReferenced,
    ref,
)
from tests.helpers import add, assert_agree, column, contents, edit, query, remove, settle
from tests.music import Album, Artist, Band, Genre, Musician, Playlist, Track
from tests.orm.locks import is_locked


def new_album():
    return Album(
        title="Blue", artist=Artist(name="Joni"), genre=Genre(name="Folk"), tracks=[Track(name="t")]
    )


def test_a_refusal_lists_the_referrers_changes_nothing_and_holds_no_lock(replica):
    blue = new_album()
    add(replica, blue)
    before = contents(replica)
    with replica.begin() as session:
        joni = session.get(Artist, blue.artist_id)
        with pytest.raises(StillReferenced, match="Delete the referrers first") as refusal:
            joni.delete()
        assert not is_locked(replica)
        assert refusal.value.referrers == joni.referrers()
        assert not joni.may_delete()
        assert joni.may_delete(ignoring=joni.albums) and joni.may_delete(joni.referrers())
    (referrer,) = refusal.value.referrers
    assert (referrer.source.title, referrer.field) == ("Blue", "artist")
    assert (refusal.value.objects, contents(replica)) == ([("artist", joni.id)], before)


def test_unflushed_changes_count(replica):
    blue = new_album()
    add(replica, blue)
    with replica.begin(autoflush=False) as session:
        album = session.get(Album, blue.id)
        joni, album.artist = album.artist, Artist(name="Neil")
        joni.delete()
        with pytest.raises(StillReferenced):
            album.artist.delete()
    assert column(replica, Artist.name) == ["Neil"]


def test_loaded_objects_follow_a_deletion(replica):
    blue = new_album()
    add(replica, Playlist(tracks=blue.tracks))
    with replica.begin() as session:
        playlist = session.scalars(select(Playlist)).one()
        (track,) = playlist.tracks
        album, joni = track.album, track.album.artist
        assert joni.albums == [album]
        album.genre.delete()
        assert (album.genre, album.genre_id) == (None, None)
        deletion = session.delete(album)
        assert (playlist.tracks, joni.albums, session.get(Track, track.id)) == (set(), [], None)
        assert (track.delete(), track.may_delete(), joni.referrers()) == (deletion, False, [])
    assert (deletion.table, deletion.object_id, deletion.size) == ("album", blue.id, 2)


def test_a_cycle_goes_as_one_group(replica):
    band = Band()
    band.leader = Musician(band=band)
    add(replica, band)
    with replica.begin() as session:
        session.add(band)
        for one in (band, band.leader):
            with pytest.raises(StillReferenced):
                one.delete()
        assert refobjects.delete(band, band.leader).size == 2


def test_the_rules_of_a_refset(base, mirrored):
    class Part(base):
        pass

    class Kit(base):
        needs: RefSet[Part] = ref(on_delete="cascade")

    class Shelf(base, lifetime="root"):
        holds: RefSet[Part]
        kit: Ref[Kit | None] = ref(on_delete="cascade")

    replica, held, needed, rooted = mirrored(base=base), Part(), Part(), Part()
    add(replica, Kit(needs={held, needed}), Shelf(holds={held}, kit=Kit(needs={rooted})))
    with pytest.raises(StillReferenced):
        remove(replica, Part, held.id)
    with pytest.raises(RootObject):
        remove(replica, Part, rooted.id)
    assert remove(replica, Part, needed.id).size == 2


def test_what_cannot_be_deleted_says_why(replica):
    saved = Artist(name="Joni")
    add(replica, saved)
    with pytest.raises(RefObjectsError, match="not in a replica's session"):
        saved.delete()
    with pytest.raises(RefTypeError, match="one or more model objects"):
        refobjects.delete([saved])
    with replica.begin() as session:
        with pytest.raises(RefObjectsError, match="never saved"):
            session.delete(Artist(name="new"))
        assert session.delete(saved).size == 1


def test_a_deleted_object_is_neither_edited_nor_referred_to(replica):
    blue, other = new_album(), add(replica, Playlist())
    add(replica, blue)
    with replica.begin() as session:
        album, playlist = session.get(Album, blue.id), session.get(Playlist, other)
        (track,) = album.tracks
        album.delete()
        for misuse in [
            lambda: setattr(album, "title", "x"),
            lambda: setattr(album, "genre", None),
            lambda: album.tracks.append(Track(name="x")),
            lambda: Track(name="x", album=album),
            lambda: playlist.tracks.add(track),
            lambda: session.add(album),
            album.referrers,
        ]:
            with pytest.raises(ObjectDeleted):
                misuse()
        assert album.title == "Blue"
    with pytest.raises(ObjectDeleted):
        add(replica, Track(name="x", album_id=blue.id))


@pytest.mark.parametrize("purged", [False, True])
@pytest.mark.parametrize("expired", [False, True])
def test_a_handle_goes_stale_when_a_deletion_arrives(group, purged, expired):
    a, b, c = group("a", "b", "c")
    for misuse in [
        lambda session, stale: setattr(stale, "name", "x"),
        lambda session, stale: session.add(Album(title="x", artist=stale)),
        lambda session, stale: stale.merge_into(Artist(name="other")),
    ]:
        id = add(a, Artist(name="Joni"))
        a.sync(b)
        with a.session(expire_on_commit=expired) as session:
            stale = session.get(Artist, id)
            session.commit()
            remove(b, Artist, id)
            settle(a, b, *[c] * purged)
            assert not stale.may_delete()
            with pytest.raises(ObjectDeleted) as refusal:
                misuse(session, stale)
                session.commit()
            assert refusal.value.objects == [("artist", id)]
    assert (column(a, Artist.name), a.check()) == ([], [])


def test_an_expired_object_can_be_read_after_its_deletion_but_its_cascade_cannot(replica):
    with replica.session() as session:
        session.add(blue := new_album())
        (track,) = blue.tracks
        session.commit()
        blue.delete()
        session.commit()
        assert blue.title == "Blue"
        with pytest.raises(ObjectDeleted):
            track.name  # noqa: B018


def test_reading_a_stale_handle(replica):
    id = add(replica, Artist(name="Joni"))
    with replica.session() as session:
        stale = session.get(Artist, id)
        session.commit()
        remove(replica, Artist, id)
        with pytest.raises(ObjectDeleted) as refusal:
            stale.name  # noqa: B018
        assert isinstance(refusal.value, ObjectDeletedError)
        assert (stale.id, session.get(Artist, id)) == (id, None)


def test_after_a_cancellation_a_query_gives_a_working_handle(group):
    a, b = group("a", "b")
    id = add(a, Artist(name="Joni"))
    a.sync(b)
    with a.session(expire_on_commit=False) as session:
        old, other = session.get(Artist, id), Artist(name="Neil")
        old.delete()
        session.commit()
        add(b, Album(title="Blue", artist_id=id))
        a.sync(b)
        with pytest.raises(ObjectDeleted, match="query for it again"):
            old.name = other.name
        session.get(Artist, id).name = "back"
        session.commit()
    assert column(a, Artist.name) == ["back"]


def test_a_deletion_is_read_afresh_even_after_its_replica_is_closed(group):
    a, b, c = group("a", "b", "c")
    id = add(a, Artist(name="Joni"))
    settle(a, b, c)
    with a.begin() as session:
        deletion = session.get(Artist, id).delete()
        assert (deletion.status, deletion.waiting_for) == ("pending", ["b", "c"])
    a.sync(b)
    assert (deletion.waiting_for, deletion.cancelled_by, deletion.author) == (["c"], None, "a")
    assert deletion.values == b.deletion(deletion.id).values == {"name": "Joni", "country": None}
    a.close()
    c.sync(a.path)
    assert (deletion.status, deletion.waiting_for, deletion.values) == ("done", [], {})


def test_a_parent_is_deleted_after_its_child_and_comes_back_with_it(group):
    a, b = group("a", "b")
    blue = new_album()
    add(a, blue)
    a.sync(b)
    deletions = [remove(a, Album, blue.id), remove(a, Artist, blue.artist_id)]
    add(b, Track(name="new", album_id=blue.id))
    edit(b, Artist, blue.artist_id, name="edited meanwhile")
    a.sync(b)
    assert [deletion.status for deletion in deletions] == ["cancelled"] * 2
    assert column(a, Artist.name) == ["edited meanwhile"]
    assert_agree(a, b)


def test_merge_into_moves_every_kind_of_reference(replica):
    blue = new_album()
    old, new = blue.tracks[0], Track(name="new", album=blue)
    add(replica, Playlist(tracks={old}), Playlist(tracks={old, new}), Artist(name="Joni M."))
    with replica.begin() as session:
        session.add(blue)
        playlists, joni = list(old.playlists), blue.artist
        other = session.scalars(select(Artist).filter_by(name="Joni M.")).one()
        assert other.albums == []
        old.merge_into(new)
        assert joni.merge_into(other).size == 1
        assert [playlist.tracks for playlist in playlists] == [{new}, {new}]
        assert (blue.artist, other.albums, blue.tracks) == (other, [blue], [new])
        for wrong in (other, blue):
            with pytest.raises(RefTypeError, match="another Artist"):
                other.merge_into(wrong)


def test_a_refused_merge_changes_nothing(base, mirrored):
    class Desk(base):
        pass

    class Person(base):
        desk: Ref[Desk] = ref(unique=True)

    replica = mirrored(base=base)
    add(replica, Person(desk=Desk()), Person(desk=Desk()))
    before = contents(replica)
    with replica.begin() as session:
        first, second = session.scalars(select(Desk))
        with pytest.raises(refobjects.DuplicateValue):
            first.merge_into(second)
        assert not is_locked(replica)
    assert contents(replica) == before


def test_a_duplicate_is_merged_into_its_own_child(replica):
    child = Genre(name="child", parent=Genre(name="parent"))
    add(replica, child)
    with replica.begin() as session:
        session.add(child)
        assert child.parent.merge_into(child).size == 1
    assert query(replica, "SELECT name FROM genre") == [("child",)]
