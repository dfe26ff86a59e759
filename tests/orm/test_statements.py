"""Bulk statements replicate. Raw SQL is free to do whatever needs no replicating."""

import sqlite3
from uuid import UUID, uuid4

import pytest
import sqlalchemy as sa
from sqlalchemy import delete, func, insert, lambda_stmt, select, text, update
from sqlalchemy.dialects.sqlite import insert as upsert
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, aliased, mapped_column, relationship

from refobjects import (
    DuplicateValue,
    ObjectDeleted,
    RefTypeError,
    RootObject,
    StillReferenced,
    WriteRefused,
)
from tests.helpers import add, column, contents, query
from tests.music import Album, Artist, Genre, Playlist, Track
from tests.orm.locks import is_locked


@pytest.fixture
def blue(replica):
    tracks = [Track(name="River"), Track(name="Carey")]
    album = Album(title="Blue", artist=Artist(name="Joni"), tracks=tracks)
    add(replica, album, Playlist(tracks=tracks), Genre(name="Folk"), Genre(name="Jazz"))
    return album


def test_inserts(replica, blue):
    with replica.begin() as session:
        session.execute(insert(Artist), [{"name": "a"}, {"name": "b"}])
        session.execute(insert(Artist).values([{"name": "c"}, {"name": "d"}]))
        (key,) = session.execute(insert(Artist.__table__).values(name="e")).inserted_primary_key
        made = session.scalars(insert(Artist).returning(Artist), [{"name": "f"}]).one()
        assert session.scalar(insert(Artist).values(name="g").returning(Artist.name)) == "g"
        new_id = func.lower(func.hex(func.randomblob(16)))
        session.execute(insert(Artist).from_select(["id", "name"], select(new_id, Genre.name)))
        session.bulk_insert_mappings(Album, [{"title": "h", "artist_id": key}])
        session.bulk_save_objects([Album(title="i", artist_id=made.id)])
    assert column(replica, Artist.name) == ["Folk", "Jazz", "Joni", *"abcdefg"]
    assert column(replica, Album.title) == ["Blue", "h", "i"]


def test_updates(replica, blue):
    with replica.begin() as session:
        river = session.get(Track, blue.tracks[0].id)
        more = update(Track).values(plays=Track.plays + 1)
        assert session.execute(more).rowcount == 2
        session.execute(lambda_stmt(lambda: update(Track).values(plays=Track.plays + 1)))
        assert session.query(Track).filter_by(name="River").update({"plays": Track.plays * 10}) == 1
        assert river.plays == 20
        assert sorted(session.scalars(more.returning(Track.plays))) == [3, 21]
        returned = select(Track).from_statement(more.returning(Track))
        assert river in session.scalars(returned).all()
        session.execute(update(Track), [{"id": river.id, "name": "river"}])
        session.bulk_update_mappings(Album, [{"id": blue.id, "title": "blue"}])
        folk = select(Genre.id).filter_by(name="Folk").scalar_subquery()
        session.execute(update(Album).values(genre_id=folk))
    assert column(replica, Track.plays) == [4, 22]
    assert column(replica, Album.genre_id) == column(replica, folk)


def test_loaded_references_follow_a_bulk_update(replica, blue):
    with replica.begin() as session:
        album, neil = session.get(Album, blue.id), Artist(name="Neil", albums=[])
        joni = album.artist
        session.add(neil)
        assert joni.albums == [album]
        session.execute(update(Album).values(artist_id=neil.id))
        assert (album.artist, joni.albums, neil.albums) == (neil, [], [album])


def test_a_handler_may_rewrite_and_invoke_a_statement(replica, blue):
    with replica.begin() as session:

        @sa.event.listens_for(session, "do_orm_execute")
        def narrow(state):
            return state.invoke_statement(state.statement.where(Track.name == "River"))

        assert session.execute(delete(Track)).rowcount == 1
    assert column(replica, Track.name) == ["Carey"]


def test_an_ordinary_session_reads_the_file_but_cannot_write(replica, blue):
    engine = sa.create_engine(f"sqlite:///{replica.path}", poolclass=sa.NullPool)
    with Session(engine) as session:
        session.get(Album, blue.id).artist.name = "x"
        with pytest.raises(sa.exc.IntegrityError, match="would not replicate"):
            session.commit()
    with Session(engine) as session:
        session.scalars(select(Playlist)).one().tracks.clear()
        with pytest.raises(WriteRefused, match="only a replica's session"):
            session.commit()


def test_upserts(replica, blue):
    statement = upsert(Artist).values(
        [{"id": blue.artist_id, "name": "J"}, {"name": "N", "id": uuid4()}]
    )
    with replica.begin() as session:
        session.execute(
            statement.on_conflict_do_update(["id"], set_={"name": statement.excluded.name})
        )
        assert session.execute(statement.on_conflict_do_nothing()).rowcount == 0
        with pytest.raises(WriteRefused, match="look the object up"):
            session.execute(upsert(Genre).values(name="Folk").on_conflict_do_nothing(["name"]))
        with pytest.raises(WriteRefused, match="use an upsert"):
            session.execute(statement.prefix_with("OR REPLACE"))
    assert column(replica, Artist.name) == ["J", "N"]


@pytest.mark.parametrize(
    "run",
    [
        lambda session: session.execute(delete(Album)).rowcount,
        lambda session: session.execute(delete(Album.__table__)).rowcount,
        lambda session: session.execute(delete(aliased(Album))).rowcount,
        lambda session: session.execute(lambda_stmt(lambda: delete(Album))).rowcount,
        lambda session: session.query(Album).filter_by(title="Blue").delete(),
        lambda session: len(session.scalars(delete(Album).returning(Album)).all()),
    ],
)
def test_a_bulk_delete_is_a_deletion_with_its_cascade(replica, blue, run):
    with replica.begin() as session:
        playlist = session.scalars(select(Playlist)).one()
        river = next(iter(playlist.tracks))
        assert run(session) == 1
        assert playlist.tracks == set() and river not in session
        assert session.execute(delete(Album)).rowcount == 0
    assert [deletion.size for deletion in replica.deletions()] == [3]


def test_a_refused_statement_changes_nothing_and_holds_no_lock(replica, blue):
    before = contents(replica)
    twice = [{"name": "new"}, {"name": "new"}]
    with replica.begin() as session:
        album = session.get(Album, blue.id)
        for error, *statement in [
            (StillReferenced, delete(Artist)),
            (RootObject, delete(Playlist)),
            (DuplicateValue, update(Genre).values(name="same")),
            (DuplicateValue, insert(Genre), twice),
            (ObjectDeleted, update(Album).values(title="x", artist_id=uuid4())),
            (ObjectDeleted, update(Album), [{"id": uuid4(), "title": "x"}]),
            (RefTypeError, update(Album).values(genre_id=UUID(int=0))),
            (RefTypeError, update(Album).values(artist_id=func.upper(Album.artist_id))),
            (RefTypeError, insert(Artist).values(id=func.hex(b"\xab" * 16), name="x")),
            (WriteRefused, update(Album).values(id=uuid4())),
            (WriteRefused, delete(Album.metadata.tables["playlist_tracks"])),
            (WriteRefused, insert(Genre), [{"name": "x", "parent": album.genre}]),
            (WriteRefused, delete(sa.table("_ro_inref"))),
            (sa.exc.IntegrityError, insert(Artist), [{"name": "x"}, {"name": None}]),
        ]:
            with pytest.raises(error):
                session.execute(*statement)
            assert not is_locked(replica)
            assert (album.title, album.artist_id) == ("Blue", blue.artist_id)
    assert contents(replica) == before


def test_a_refused_statement_keeps_the_rest_of_its_transaction(replica, blue):
    with replica.begin() as session:
        session.add(Artist(name="before"))
        with pytest.raises(DuplicateValue):
            session.execute(insert(Genre), [{"name": "new"}, {"name": "Folk"}])
        with pytest.raises(WriteRefused):
            session.execute(text("DELETE FROM track"))
        session.add(Artist(name="after"))
    assert column(replica, Artist.name) == ["Joni", "after", "before"]
    assert column(replica, Genre.name) == ["Folk", "Jazz"]


RAW = [
    "update artist set name = 'x'",
    "  /* SELECT */ -- SELECT\n UPDATE main.\"ARTIST\" SET name = 'x'",
    "; DELETE FROM [track]",
    "WITH t AS (SELECT 1) DELETE FROM `track` RETURNING id",
    "WITH \"it's\" AS (SELECT 1) DELETE FROM track WHERE name != ''",
    "REPLACE INTO artist SELECT * FROM artist",
    "UPDATE OR IGNORE artist SET name = 'x'",
    "INSERT INTO playlist_tracks SELECT target_id, source_id FROM playlist_tracks",
    "DELETE FROM '_ro_inref'",
    "UPDATE _RO_STATE SET writing = NULL",
    "DROP TABLE track",
    "DROP TABLE IF EXISTS main . 'playlist_tracks'",
    "ALTER TABLE artist ADD COLUMN born",
    "ALTER TABLE _ro_log RENAME TO log",
    "DROP TRIGGER _ro_guard_delete_track",
    "DROP INDEX _ro_inref_loose",
    "CREATE TEMP TABLE artist (id, name)",
    "CREATE TRIGGER stop BEFORE INSERT ON artist BEGIN SELECT RAISE(ABORT, 'no'); END",
    "CREATE UNIQUE INDEX one_name ON artist (name)",
    "CREATE TABLE fan (artist REFERENCES Artist)",
    "PRAGMA foreign_keys = OFF",
    "pragma main.synchronous(0)",
    "COMMIT",
    "SAVEPOINT mine",
]


@pytest.mark.parametrize("writing", [False, True])
def test_raw_sql_cannot_go_behind_the_log(replica, blue, writing):
    before = contents(replica), query(replica, "SELECT * FROM sqlite_master")
    with replica.begin(lock=writing) as session:
        for statement in RAW:
            with pytest.raises(WriteRefused):
                session.execute(text(statement))
            with pytest.raises(WriteRefused):
                session.connection().exec_driver_sql(statement)
            assert is_locked(replica) == writing
        with pytest.raises(WriteRefused, match="session"):
            session.connection().execute(update(Artist).values(name="x"))
        with pytest.raises(sqlite3.IntegrityError, match="would not replicate"):
            session.connection().connection.execute("DELETE FROM track")
    assert (contents(replica), query(replica, "SELECT * FROM sqlite_master")) == before


def test_raw_sql_may_read_without_the_lock(replica, blue):
    with replica.session() as session:
        for statement in [
            "select 'delete from artist'",
            "WITH t AS (SELECT replace(name, 'a', 'b') AS \"update\" FROM track) SELECT * FROM t",
            "EXPLAIN QUERY PLAN SELECT * FROM artist",
            "PRAGMA table_info(artist)",
            "PRAGMA foreign_keys",
            "SELECT count(*) FROM _ro_log",
        ]:
            assert session.execute(text(statement)).all()
            assert not is_locked(replica)


def test_raw_sql_may_keep_tables_views_and_indexes_of_its_own(replica, blue):
    with replica.begin() as session:
        for statement in [
            "CREATE TABLE cache (name, intro_ro_text)",
            "INSERT INTO cache SELECT name, '_ro_' FROM artist",
            "ALTER TABLE cache RENAME TO names",
            "CREATE VIEW titles AS SELECT title FROM album",
            "CREATE INDEX by_name ON artist (name)",
            "DROP INDEX by_name",
            "CREATE VIRTUAL TABLE search USING fts5(name)",
            "INSERT INTO search SELECT name FROM track",
            "ANALYZE",
        ]:
            session.execute(text(statement))
    with replica.session() as session:
        session.execute(text("DELETE FROM names"))
    with replica.session() as session:
        session.execute(text("VACUUM"))
    assert query(replica, "SELECT name, title FROM names, titles") == [("Joni", "Blue")]


def test_another_declarative_base_shares_the_file_and_the_session(group):
    class Local(DeclarativeBase):
        pass

    class Window(Local):
        __tablename__ = "window"
        id: Mapped[int] = mapped_column(primary_key=True)
        tabs: Mapped[list["Tab"]] = relationship(cascade="all, delete-orphan")

    class Tab(Local):
        __tablename__ = "tab"
        id: Mapped[int] = mapped_column(primary_key=True)
        window_id: Mapped[int] = mapped_column(sa.ForeignKey("window.id"))
        artist_id: Mapped[UUID]

    a, b = group("a", "b")
    with a.begin() as session:
        Local.metadata.create_all(session.connection())
        joni = Artist(name="Joni")
        session.add_all([joni, Window(tabs=[Tab(artist_id=joni.id)])])
        assert session.scalar(select(Artist.name).join(Tab, Tab.artist_id == Artist.id)) == "Joni"
    assert a.sync(b).sent == 1
    with a.session() as session:
        session.execute(delete(Tab))
        session.add(Artist(name="never"))
        session.flush()
    assert len(column(a, Tab.id)) == 1
    with a.begin() as session:
        assert session.delete(session.get(Window, 1)) is None
    assert (column(a, Tab.id), a.sync(b).sent, a.check()) == ([], 0, [])
    assert query(b, "SELECT * FROM sqlite_master WHERE name = 'tab'") == []
