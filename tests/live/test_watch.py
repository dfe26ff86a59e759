"""`Replica.watch`. That a watch stays silent is shown by what it says next."""

import os
import sqlite3
import threading
from contextlib import closing
from itertools import count
from queue import SimpleQueue

import msgspec
import pytest
from sqlalchemy import (
    JSON,
    Integer,
    TypeDecorator,
    column,
    delete,
    event,
    func,
    insert,
    select,
    table,
    text,
    update,
)
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import DeclarativeBase, Mapped, aliased, joinedload, mapped_column, selectinload

from refobjects import Model, RefConflict, Replica, StorageError, WriteRefused
from refobjects.orm.watching import query, watches
from refobjects.store import feed
from tests.helpers import add, edit, remove
from tests.live.steps import NAMES, PATIENCE
from tests.machines.others import in_another_process
from tests.migrations.project import MUSIC, Project
from tests.music import Album, Artist, Base, Genre, Playlist, Track
from tests.orm.locks import is_locked
from tests.sync.http.network import until


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(watches, "QUIET", 0.002)


@pytest.fixture
def runs(monkeypatch):
    """The statement and the thread of each run."""
    made, run = [], query.run

    def noting(engine, statement, sources):
        made.append((statement, threading.current_thread()))
        return run(engine, statement, sources)

    monkeypatch.setattr(query, "run", noting)
    return made


class Watched:
    def __init__(self, replica, statement):
        self.results = SimpleQueue()
        self.stop = replica.watch(statement, self.results.put)
        self.first = self.results.get_nowait()

    def next(self):
        return self.results.get(timeout=PATIENCE)


def execute(replica, *statements):
    with replica.begin() as session:
        for statement in statements:
            session.execute(text(statement) if isinstance(statement, str) else statement)


def caught_up(replica):
    """Returns once every watch has dealt with all earlier commits."""
    genres = Watched(replica, select(func.count(Genre.id)))
    for _ in "12":
        add(replica, Genre(name=os.urandom(8).hex()))
        genres.next()
    genres.stop()


def test_it_follows_commits_syncs_a_deletion_and_its_cancellation(group):
    a, b = group("a", "b")
    names = Watched(a, NAMES)
    assert names.first == []
    joni = add(a, Artist(name="Joni"))
    assert names.next() == ["Joni"]
    add(b, Artist(name="Nina"))
    a.sync(b)
    assert names.next() == ["Joni", "Nina"]
    remove(a, Artist, joni)
    assert names.next() == ["Nina"]
    add(b, Album(title="Blue", artist_id=joni))
    a.sync(b)
    assert names.next() == ["Joni", "Nina"]


def test_it_follows_a_rejoin(group):
    a, b = group("a", "b")
    b.evict("a")
    add(b, Artist(name="Nina"))
    names = Watched(a, NAMES)
    a.rejoin(b)
    assert names.next() == ["Nina"]


def test_it_follows_an_upgrade(tmp_path):
    with closing(Project(tmp_path)) as project:
        models = project.release(MUSIC)
        [a] = project.group(models, "a")
        add(a, models.Artist(name="Joni"))
        names = Watched(a, select(models.Artist.name))
        project.revise("op.execute('UPDATE artist SET name = upper(name)')")
        a.upgrade(project.ini)
        assert names.next() == ["JONI"]


def test_it_follows_another_process_and_a_forked_child_keeps_it(a):
    names = Watched(a, NAMES)
    steps = iter([lambda: add(a, Artist(name="child")), names.next, names.next, a.close])
    with in_another_process(lambda: next(steps)()) as child:
        child()
        assert names.next() == child() == ["child"]
        add(a, Artist(name="parent"))
        assert names.next() == child() == ["child", "parent"]
        child()


def test_one_thing_comes_as_values_and_several_as_rows(a):
    joni = Artist(name="Joni", albums=[Album(title="Blue"), Album(title="Blue")])
    add(a, joni)
    assert Watched(a, select(Album.title)).first == ["Blue", "Blue"]
    assert Watched(a, text("SELECT count(*) FROM album")).first == [2]
    rows = Watched(a, select(Album.title, Artist.name).join(Album.artist)).first
    assert [(row.title, row.name) for row in rows] == [("Blue", "Joni")] * 2
    [(artist, one)] = Watched(a, select(aliased(Artist), 1)).first
    assert (artist.name, one) == ("Joni", 1)
    [artist] = Watched(a, select(Artist).options(joinedload(Artist.albums))).first
    assert len(artist.albums) == 2


@pytest.mark.parametrize("load", [selectinload, joinedload])
def test_it_notices_columns_of_objects_and_of_what_was_loaded_with_them(a, load):
    lists = Watched(a, select(Playlist).options(load(Playlist.tracks).options(load(Track.album))))
    river = Track(name="River", album=(blue := Album(title="Blue", artist=Artist(name="Joni"))))
    mix = add(a, Playlist(name="Mix"), river)
    assert lists.next()[0].tracks == set()
    with a.begin() as session:
        session.get(Playlist, mix).tracks.add(session.get(Track, river.id))
    [track] = lists.next()[0].tracks
    track.album.title = "Hejira"  # What the callback does with its objects is no change.
    edit(a, Album, blue.id, title="Hejira")
    assert [track.album.title for track in lists.next()[0].tracks] == ["Hejira"]
    edit(a, Playlist, mix, name="Road")
    assert lists.next()[0].name == "Road"


def test_a_link_table_alone_follows_a_sync(group):
    a, b = group("a", "b")
    links = Watched(a, select(func.count()).select_from(Playlist.tracks.property.secondary))
    river = Track(name="River", album=Album(title="Blue", artist=Artist(name="Joni")))
    add(b, Playlist(tracks=[river]))
    a.sync(b)
    assert (links.first, links.next()) == ([0], [1])


def test_a_ref_that_comes_into_conflict_is_a_difference(group):
    a, b = group("a", "b")
    artists = [Artist(name=name) for name in "xyz"]
    blue = add(a, Album(title="Blue", artist=artists[0]), *artists)
    a.sync(b)
    edit(b, Album, blue, artist_id=artists[1].id)
    edit(a, Album, blue, artist_id=artists[2].id)
    albums = Watched(a, select(Album).options(joinedload(Album.artist)))
    a.sync(b)
    [album] = albums.next()
    assert album.artist_id == albums.first[0].artist_id
    with pytest.raises(RefConflict):
        _ = album.artist


class Point:
    """It has no `__eq__`."""

    def __init__(self, x):
        self.x = x


class PointType(TypeDecorator):
    impl, cache_ok = Integer, True

    def process_bind_param(self, value, dialect):
        return value.x

    def process_result_value(self, value, dialect):
        return Point(value)


def test_it_is_silent_while_nothing_differs_whatever_was_done_to_the_result(tmp_path, runs):
    class Own(Model):
        pass

    class Doc(Own):
        data: Mapped[dict] = mapped_column(JSON)
        point: Mapped[Point] = mapped_column(PointType)

    with Replica.create(tmp_path / "docs.db", Own) as replica:
        id = add(replica, Doc(data={"tags": [1]}, point=Point(1)))
        docs = Watched(replica, select(Doc).where(Doc.id == id))
        docs.first[0].data["tags"].append(2)
        docs.first[0].point.x = 2
        docs.first.clear()
        add(replica, Doc(data={}, point=Point(0)))
        until(lambda: len(runs) == 2)
        execute(replica, update(Doc).values(data={"tags": [True]}))
        assert docs.next()[0].data["tags"][0] is True
        edit(replica, Doc, id, point=Point(2))
        assert docs.next()[0].point.x == 2


def test_it_notices_a_column_of_a_subclass(group):
    class Own(Model):
        pass

    class Animal(Own):
        kind: Mapped[str]
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "animal"}  # noqa: RUF012

    class Dog(Animal):
        tricks: Mapped[int | None]
        __mapper_args__ = {"polymorphic_identity": "dog"}  # noqa: RUF012

    a, b = group("a", "b", base=Own)
    rex = add(b, Dog(tricks=1))
    a.sync(b)
    both = [Watched(a, select(model)) for model in (Animal, Dog)]
    edit(b, Dog, rex, tricks=2)
    a.sync(b)
    assert [(one.first[0].tricks, one.next()[0].tricks) for one in both] == [(1, 2)] * 2


def test_an_unrelated_table_does_not_run_it(group, runs):
    a, b = group("a", "b")
    execute(a, "CREATE TABLE recent (name)")
    local = text("SELECT * FROM recent")
    Watched(a, NAMES), Watched(a, local)
    add(b, Playlist())
    a.sync(b)
    caught_up(a)
    execute(a, "INSERT INTO recent VALUES (1)")
    caught_up(a)
    assert [sum(one is ran for ran, _ in runs) for one in (NAMES, local)] == [1, 2]


def test_a_burst_runs_it_once_and_not_on_the_committing_thread(a, runs, monkeypatch):
    now = [0.0]
    clock = type("Clock", (), {"monotonic": lambda: now[0], "sleep": watches.time.sleep})
    monkeypatch.setattr(watches, "time", clock)
    names = Watched(a, NAMES)
    [watch] = a._watches._watches
    for name in "abcde":
        add(a, Artist(name=name))
        due = now[0] + watches.QUIET
        until(lambda due=due: watch.due == due)
        now[0] += watches.QUIET / 2
    now[0] += watches.QUIET
    assert names.next() == list("abcde")
    assert [thread is threading.current_thread() for _, thread in runs] == [True, False]


def test_a_steady_stream_of_commits_does_not_starve_it(a, monkeypatch):
    monkeypatch.setattr(watches, "QUIET", 3600)
    monkeypatch.setattr(watches, "LONGEST", 0.02)
    names, numbers = Watched(a, NAMES), count()
    until(lambda: add(a, Artist(name=str(next(numbers)))) and not names.results.empty())


SETUP = (
    "CREATE VIEW named AS SELECT name FROM artist",
    "CREATE TABLE wanted (name)",
    "INSERT INTO wanted VALUES ('Joni')",
    "CREATE TABLE seen (name)",
    "CREATE VIRTUAL TABLE found USING fts5(name)",
    "CREATE TRIGGER one AFTER INSERT ON artist BEGIN INSERT INTO seen VALUES (new.name); END",
    "CREATE TRIGGER two AFTER INSERT ON seen BEGIN INSERT INTO found VALUES (new.name); END",
    "CREATE VIRTUAL TABLE lean USING fts5(name, content=artist)",
    """CREATE TRIGGER three AFTER INSERT ON artist BEGIN
        INSERT INTO lean (rowid, name) VALUES (new.rowid, new.name); END""",
    "CREATE VIRTUAL TABLE terms USING fts5vocab(found, row)",
)


def test_it_sees_through_views_subqueries_joins_and_triggers(group):
    a, b = group("a", "b")
    with closing(sqlite3.connect(a.path)) as db:
        db.executescript(";".join(SETUP))
    statements = [
        "SELECT * FROM named",
        "/* any */ WITH some AS (SELECT * FROM ARTIST) SELECT name FROM some;",
        "SELECT name FROM wanted WHERE name IN (SELECT name FROM artist)",
        "SELECT name FROM wanted JOIN artist USING (name)",
        "SELECT name FROM seen",
        "SELECT name FROM found WHERE found MATCH 'joni'",
        "SELECT name FROM lean('joni')",
        "SELECT 'Joni' FROM terms",
    ]
    # The second of each finds its statement compiled already.
    watched = {statement: Watched(a, text(statement)) for statement in statements * 2}
    add(b, Artist(name="Joni"))
    a.sync(b)
    for statement, one in watched.items():
        assert (one.first, one.next()) == ([], ["Joni"]), statement


def test_it_follows_every_way_to_write_a_local_table(a):
    class Local(DeclarativeBase):
        pass

    class Tab(Local):
        __tablename__ = "Tab"
        id: Mapped[int] = mapped_column(primary_key=True)

    execute(
        a,
        "CREATE TABLE pane (id INTEGER PRIMARY KEY)",
        "CREATE TABLE tab (id INTEGER PRIMARY KEY, pane REFERENCES pane ON DELETE CASCADE)",
        "CREATE VIEW shown AS SELECT id FROM tab",
        "INSERT INTO pane VALUES (1)",
    )
    tabs = Watched(a, text("SELECT id FROM shown"))
    with Replica.open(a.path, Base) as other:
        add(other, Tab(id=1))
    assert tabs.next() == [1]
    for statements, expected in [
        ([update(aliased(Tab)).values(id=2)], [2]),
        ([select(Tab).from_statement(insert(Tab).values(id=3).returning(Tab))], [2, 3]),
        (["UPDATE tab SET id = 4, pane = 1 WHERE id = 3"], [2, 4]),
        ([delete(table("pane", column("id")))], [2]),
        (["DROP VIEW shown", "CREATE VIEW shown AS SELECT -id AS id FROM tab"], [-2]),
    ]:
        execute(a, *statements)
        assert tabs.next() == expected


def test_it_misses_no_commit_made_while_it_begins(a):
    results = SimpleQueue()

    @event.listens_for(a.engine, "after_cursor_execute", once=True)
    def meddle(*_):
        with Replica.open(a.path, Base) as other:
            add(other, Artist(name="Joni"))

    a.watch(NAMES, results.put)
    assert [results.get(timeout=PATIENCE) for _ in "12"] == [[], ["Joni"]]


def test_it_begins_while_another_holds_the_write_lock(a):
    with a.begin() as session:
        session.add(Artist(name="Joni"))
        session.flush()
        names = Watched(a, NAMES)
    assert (names.first, names.next()) == ([], ["Joni"])


def test_release_1_shares_the_feed(a, monkeypatch):
    fields = [("local", bool), ("complete", bool), ("notable", bool), ("objects", dict)]
    old, append = msgspec.defstruct("Commit", fields, array_like=True), feed.append

    def as_release_1(store, commit, now):
        append(store, msgspec.msgpack.decode(msgspec.msgpack.encode(commit), type=old), now)

    execute(a, "CREATE TABLE recent (name)")
    recent = Watched(a, text("SELECT * FROM recent"))
    monkeypatch.setattr(feed, "append", as_release_1)
    execute(a, "INSERT INTO recent VALUES ('Joni')")
    assert recent.next() == ["Joni"]


def test_a_statement_that_writes_locks_or_is_wrong_raises_at_once(a):
    execute(a, "CREATE TABLE recent (name)", "INSERT INTO recent VALUES (1)")
    joni = add(a, Artist(name="Joni"))
    for statement in (
        delete(Artist).returning(Artist.id),
        update(Artist).values(name="x"),
        NAMES.with_for_update(),
        text("DELETE FROM recent RETURNING name"),
        text("WITH one AS (SELECT 1) DELETE FROM recent RETURNING name"),
        text("PRAGMA cache_size = 1"),
    ):
        with pytest.raises(WriteRefused, match="may only read"):
            a.watch(statement, pytest.fail)
    with pytest.raises(OperationalError, match="no such table"):
        a.watch(text("SELECT * FROM missing"), pytest.fail)
    with pytest.raises(TypeError, match=r"select\(Model\)"):
        a.watch(Artist, pytest.fail)
    with pytest.raises(TypeError, match="callback is a function"):
        a.watch(NAMES, None)
    assert not is_locked(a) and not a._watches._watches
    assert Watched(a, text("SELECT artist.name FROM artist, recent")).first == ["Joni"]
    edit(a, Artist, joni, name="The connection writes again")
    a.close()
    with pytest.raises(StorageError, match="closed"):
        a.watch(NAMES, pytest.fail)


def test_failures_are_logged_and_it_goes_on(a, caplog):
    def fail(result):
        results.put(result)
        raise ValueError("the app's own bug")

    results = SimpleQueue()
    execute(a, "CREATE TABLE recent (name)")
    a.watch(text("SELECT * FROM recent"), fail)
    execute(a, "DROP TABLE recent")
    until(lambda: "no such table: recent" in caplog.text)
    execute(a, "CREATE TABLE recent AS SELECT 'Joni'")
    assert [results.get(timeout=PATIENCE) for _ in "12"] == [[], ["Joni"]]
    assert "the app's own bug" in caplog.text


def test_a_callback_may_write_and_stop_its_own_watch(a):
    def callback(names):
        seen.append(names)
        if names:
            stop()
            add(a, Artist(name="Nina"))

    seen = []
    stop = a.watch(NAMES, callback)
    add(a, Artist(name="Joni"))
    caught_up(a)
    caught_up(a)
    stop()
    assert seen == [[], ["Joni"]]
    until(lambda: not a._watches._thread)
    assert a._database.context.listeners == []


@pytest.mark.parametrize("closing", [False, True], ids=["stop", "close"])
def test_no_callback_begins_after_it_has_ended(a, closing, monkeypatch, caplog):
    monkeypatch.setattr(watches.subscriptions, "PATIENCE", 0.01)
    names, running, ended = Watched(a, NAMES), threading.Event(), threading.Event()
    thread = a._watches._thread
    add(a, Genre(name="folk"))

    @event.listens_for(a.engine, "after_cursor_execute")
    def linger(*_):
        if threading.current_thread() is thread:
            running.set()
            ended.wait(PATIENCE)

    add(a, Artist(name="Joni"))
    assert running.wait(PATIENCE)
    a.close() if closing else names.stop()
    ended.set()
    thread.join()
    assert names.results.empty() and not caplog.text
