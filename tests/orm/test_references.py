"""Assigning references, and querying along them."""

import gc
import pickle
from uuid import uuid4

import pytest
from sqlalchemy import event, func, inspect, select
from sqlalchemy.exc import IntegrityError, SAWarning
from sqlalchemy.orm import (
    Mapped,
    aliased,
    contains_eager,
    joinedload,
    make_transient,
    selectinload,
    subqueryload,
    validates,
)

from refobjects import Backrefs, ObjectDeleted, Ref, RefTypeError, WriteRefused, backrefs
from tests.helpers import add, column, edit, query, remove
from tests.music import Album, Artist, Band, Genre, Musician, Playlist, Track


@pytest.fixture
def blue(replica):
    """A detached album, with all that it leads to loaded."""
    tracks = [Track(name="River", plays=3), Track(name="Carey", plays=4)]
    album = Album(title="Blue", artist=Artist(name="Joni"), tracks=tracks)
    add(replica, album, Artist(name="Neil"), Playlist(name="mix", tracks=tracks[:1]))
    return album


def named(session, model, name):
    return session.scalars(select(model).filter_by(name=name)).one()


def test_joins_and_aggregates(replica, blue):
    add(replica, Genre(name="Folk rock", parent=Genre(name="Folk")))
    parent = aliased(Genre)
    with replica.session() as session:
        joni = named(session, Artist, "Joni")
        for expected, statement in [
            (["Blue"], select(Album.title).join(Album.artist).where(Artist.name == "Joni")),
            (["Blue"], select(Album.title).join(Artist).where(Album.artist == joni)),
            (["Blue"], select(Album.title).where(Album.artist.has(name="Joni"))),
            (["Neil"], select(Artist.name).where(~Artist.albums.any())),
            (["River"], select(Track.name).where(Track.playlists.any(Playlist.name == "mix"))),
            (["River"], select(Track.name).select_from(Playlist).join(Playlist.tracks)),
            (["Folk"], select(parent.name).join_from(Genre, Genre.parent.of_type(parent))),
            ([7], select(func.sum(Track.plays)).join(Track.album).group_by(Album.id)),
        ]:
            assert session.scalars(statement).all() == expected


@pytest.mark.parametrize(
    ("load", "queries"), [(joinedload, 1), (selectinload, 4), (subqueryload, 4)]
)
def test_eager_loading_takes_no_extra_query(replica, blue, load, queries):
    with replica.session() as session:
        statements = []
        session.execute(select(1))
        session.connection().connection.set_trace_callback(statements.append)
        options = load(Album.artist), load(Album.tracks).options(load(Track.playlists))
        album = session.scalars(select(Album).options(*options)).unique().one()
        assert (album.artist.name, sum(len(t.playlists) for t in album.tracks)) == ("Joni", 1)
        assert len(statements) == queries


def test_contains_eager(replica, blue):
    with replica.session() as session:
        statement = select(Album).join(Album.tracks).where(Track.plays > 3)
        album = session.scalars(statement.options(contains_eager(Album.tracks))).unique().one()
        assert [track.name for track in album.tracks] == ["Carey"]


def test_two_new_objects_may_require_each_other(replica):
    band = Band()
    band.leader = Musician(band=band)
    add(replica, band)
    assert column(replica, Musician.band_id) == [band.id]


@pytest.mark.parametrize("by_id", [False, True])
def test_an_object_and_its_id_are_assigned_alike(replica, blue, by_id):
    with replica.begin() as session:
        album, neil = session.get(Album, blue.id), named(session, Artist, "Neil")
        joni = album.artist
        assert (joni.albums, neil.albums) == ([album], [])
        setattr(album, *(("artist_id", neil.id) if by_id else ("artist", neil)))
        assert inspect(album).attrs.artist_id.history == ([neil.id], (), [joni.id])
        assert (album.artist, album.artist_id) == (neil, neil.id)
        assert (joni.albums, neil.albums) == ([], [album])
        assert joni.may_delete() and not neil.may_delete()


def test_the_last_of_several_assignments_counts(replica, blue):
    with replica.begin() as session:
        album, neil = session.get(Album, blue.id), named(session, Artist, "Neil")
        joni = album.artist
        album.artist = neil
        album.artist_id = joni.id
        assert (album.artist, joni.albums, neil.albums) == (joni, [album], [])
        album.genre_id = uuid4()
        album.genre = None
    assert column(replica, Album.artist_id) == [joni.id]


def test_a_new_object_given_an_id_shows_in_loaded_backrefs(replica, blue):
    with replica.begin() as session:
        neil, bob = named(session, Artist, "Neil"), Artist(name="Bob")
        assert neil.albums == []
        zuma, desire = Album(title="Zuma", artist_id=neil.id), Album(title="D", artist_id=bob.id)
        session.add_all([zuma, desire, bob])
        assert (zuma.artist, desire.artist) == (neil, bob)
        session.flush()
        assert (neil.albums, bob.albums) == ([zuma], [desire])


def test_backrefs_can_be_edited(replica, blue):
    with replica.begin() as session:
        album, mix = session.get(Album, blue.id), named(session, Playlist, "mix")
        named(session, Artist, "Neil").albums.append(album)
        named(session, Track, "Carey").playlists.append(mix)
        named(session, Track, "River").playlists.clear()
        assert album.artist.name == "Neil"
        assert {track.name for track in mix.tracks} == {"Carey"}
    with pytest.raises(IntegrityError, match="NOT NULL"), replica.begin() as session:
        named(session, Artist, "Neil").albums.clear()


def test_a_collection_outlives_the_last_name_of_its_owner(replica, blue):
    with replica.begin() as session:
        tracks = named(session, Playlist, "mix").tracks
        gc.collect()
        tracks.add(named(session, Track, "Carey"))
    assert query(replica, "SELECT count(*) FROM playlist_tracks") == [(2,)]


def test_a_new_target_is_saved_with_whatever_refers_to_it(replica, blue):
    with replica.begin() as session:
        album, mix = session.get(Album, blue.id), named(session, Playlist, "mix")
        Artist(name="Bob", albums=[album])
        Track(name="new", album_id=blue.id, playlists=[mix])
    assert column(replica, Artist.name) == ["Bob", "Joni", "Neil"]
    assert query(replica, "SELECT count(*) FROM playlist_tracks") == [(2,)]


def test_a_new_referrer_that_was_not_added_is_warned_of(replica, blue):
    with pytest.warns(SAWarning, match="session.add"), replica.begin() as session:
        Album(title="forgotten", artist=named(session, Artist, "Neil"))
    assert column(replica, Album.title) == ["Blue"]


def test_a_wrong_target_is_refused_and_changes_nothing(replica, blue):
    with replica.begin() as session:
        album, mix = session.get(Album, blue.id), named(session, Playlist, "mix")
        carey = named(session, Track, "Carey")
        for instance, field, value in [
            (album, "artist", Genre(name="x")),
            (album, "artist", uuid4()),
            (album, "artist_id", "Joni"),
            (album, "tracks", [album]),
            (mix, "tracks", {carey, album}),
            (mix, "tracks", {None}),
        ]:
            with pytest.raises(RefTypeError):
                setattr(instance, field, value)
        assert (len(mix.tracks), carey.playlists, album.artist.name) == (1, [], "Joni")
    with pytest.raises(RefTypeError, match="is not a"):
        edit(replica, Album, blue.id, artist_id=blue.id)
    with pytest.raises(ObjectDeleted, match="has not reached this replica"):
        edit(replica, Album, blue.id, artist_id=uuid4())


def test_a_target_from_another_replica_is_refused(group):
    a, b = group("a", "b")
    detached = Artist(name="Joni")
    album = add(a, Album(title="Blue", artist=detached))
    a.sync(b)
    with a.session() as theirs, b.begin() as ours:
        for foreign in (theirs.get(Artist, detached.id), detached):
            with pytest.raises(RefTypeError, match="another replica"):
                ours.get(Album, album).artist = foreign
            with pytest.raises(RefTypeError, match="another replica"):
                ours.add(Album(title="new", artist=foreign))
            with pytest.raises(RefTypeError, match="another replica"):
                ours.delete(foreign)
    assert column(b, Album.title) == ["Blue"]


def test_an_id_is_fixed_once_saved(replica, blue):
    artist = Artist(name="Bob")
    album = Album(title="Desire", artist=artist)
    artist.id = chosen = uuid4()
    add(replica, album)
    assert chosen in column(replica, Album.artist_id)
    with pytest.raises(WriteRefused, match="never changes"):
        artist.id = uuid4()
    with pytest.raises(RefTypeError, match="takes a UUID"):
        Artist(id=1)


def test_an_object_is_copied_by_making_it_transient(replica, blue):
    with replica.begin() as session:
        album = session.get(Album, blue.id)
        make_transient(album)
        album.id = None
        session.add(album)
    assert column(replica, Album.title) == ["Blue", "Blue"]
    assert column(replica, Track.album_id) == [blue.id] * 2


def test_validators_have_the_last_word(base, mirrored):
    class Person(base):
        name: Mapped[str]
        deputy: Ref["Person | None"]
        jobs: Backrefs["Job"] = backrefs("owner")

    class Job(base):
        owner: Ref[Person]

        @validates("owner")
        def delegate(self, _, person):
            if person.name == "banned":
                raise ValueError(person.name)
            return person.deputy or person

        @validates("owner_id")
        def by_object_only(self, *_):
            raise ValueError

    replica, deputy = mirrored(base=base), Person(name="deputy")
    job = Job(owner=Person(name="boss", deputy=deputy))
    for field, value in (("owner", Person(name="banned")), ("owner_id", uuid4())):
        with pytest.raises(ValueError):
            setattr(job, field, value)
    assert (job.owner, job.owner_id, deputy.jobs) == (deputy, deputy.id, [job])
    add(replica, job)
    assert column(replica, Job.owner_id) == [deputy.id]


def test_an_id_may_be_a_sql_expression(replica, blue):
    with replica.begin() as session:
        album = session.get(Album, blue.id)
        album.artist_id = select(Artist.id).filter_by(name="Neil").scalar_subquery()
        session.flush()
        assert album.artist.name == "Neil"


def test_expiring_a_ref_takes_its_assignment_back(replica, blue):
    with replica.begin() as session:
        album, neil = session.get(Album, blue.id), named(session, Artist, "Neil")
        for name in ("artist", "artist_id"):
            album.artist = neil
            session.expire(album, [name])
            assert album.artist.name == "Joni"
        album.artist_id = neil.id
        session.expire(album, ["artist"])
        assert album.artist is neil


@pytest.mark.parametrize("carry", [lambda x: x, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("attach", ["add", "merge"])
def test_a_detached_object_can_be_edited_and_brought_back(replica, blue, carry, attach):
    album = carry(blue)
    album.title, album.genre = "Blue!", Genre(name="Folk")
    album.tracks.append(Track(name="Green", playlists=[Playlist()]))
    with replica.begin() as session:
        getattr(session, attach)(album)
    with replica.session() as session:
        album = session.get(Album, blue.id)
        assert (album.title, album.genre.name, len(album.tracks)) == ("Blue!", "Folk", 3)
    assert query(replica, "SELECT count(*) FROM playlist_tracks") == [(2,)]


def test_merge_creates_a_new_graph_with_its_cycles(replica):
    band = Band()
    band.leader = Musician(band=band)
    artist = Artist(name="Joni", albums=[Album(title="Blue")])
    with replica.begin() as session:
        session.merge(band)
        session.merge(artist)
    assert column(replica, Musician.band_id) == [band.id]
    assert column(replica, Album.artist_id) == [artist.id]


def test_expunged_objects_are_left_out(replica, blue):
    with replica.begin() as session:
        album, extra = session.get(Album, blue.id), Artist(name="extra")
        album.artist = named(session, Artist, "Neil")
        session.add(extra)
        session.expunge(album)
        session.expunge(extra)
    assert column(replica, Album.artist_id) == [blue.artist_id]
    assert remove(replica, Album, blue.id).size == 3


def test_event_handlers_may_write(base, mirrored):
    class Folder(base):
        files: Mapped[int]

    class File(base):
        folder: Ref[Folder]

    class Audit(base):
        file: Ref[File]

    @event.listens_for(File, "after_insert")
    def count(mapper, connection, file):
        table = Folder.__table__
        connection.execute(table.update().values(files=table.c.files + 1))

    replica = mirrored(base=base)
    empty = add(replica, Folder(files=0))
    with replica.begin() as session:
        file = File(folder=Folder(files=0))

        @event.listens_for(session, "before_flush", once=True)
        def before(*_):
            session.add(Audit(file=file))
            session.delete(session.get(Folder, empty))

        @event.listens_for(session, "after_flush", once=True)
        def after(*_):
            session.connection().execute(Audit.__table__.insert().values(file_id=file.id))

        session.add(file)
    assert (column(replica, Folder.files), column(replica, Audit.file_id)) == ([1], [file.id] * 2)
