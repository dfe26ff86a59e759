"""`on_connect`, `echo` and `REGEXP`."""

import logging
import sqlite3
import threading

import pytest
import sqlalchemy as sa

from refobjects import Replica, StorageError
from refobjects.store.connecting.hooks import Hooked
from tests.helpers import add, column, query, remove
from tests.migrations.project import MUSIC
from tests.music import Artist, Base


def test_f67_every_connection_gets_the_hook(project, monkeypatch):
    """But for the lock files', and the constant ones in memory that hold no table of the app's."""
    made, hooked, plain = [], [], []
    init, connect = Hooked.__init__, sqlite3.connect
    m = project.release(MUSIC)
    later = project.release(MUSIC + "    year: Mapped[int | None]\n")
    monkeypatch.setattr(
        Hooked, "__init__", lambda db, *a, **k: made.append(db) or init(db, *a, **k)
    )
    monkeypatch.setattr(sqlite3, "connect", lambda to, **k: plain.append(to) or connect(to, **k))
    root, options = project.root, {"on_connect": hooked.append}

    with Replica.open(root / "a.db", m.Base, create=True, **options) as a:
        a.clone(root / "b.db").close()
        deletion = remove(a, m.Artist, add(a, m.Artist(name="Joni")))
        synced = threading.Event()
        background = a.sync_in_background(
            root / "b.db", on_state=lambda s: s.last_synced and synced.set()
        )
        assert synced.wait(60)
        background.stop()
        a.backup(root / "backup.db")
        assert a.check() == []
        Replica.join(a.path, root / "c.db", later.Base, token=a.invite(), **options).close()
        a.rejoin(root / "b.db")
    assert deletion.status
    Replica.open(root / "b.db", later.Base, upgrade=True, **options).close()

    assert len(made) > 20
    assert set(made) == set(hooked) and len(made) == len(hooked)
    assert [to for to in map(str, plain) if "partial-lock" not in to and to != ":memory:"] == []


def meddle(db, record=None):
    db.isolation_level, db.row_factory, db.text_factory = "DEFERRED", lambda *_: {}, bytes
    for pragma in ("journal_mode = WAL", "synchronous = OFF", "foreign_keys = OFF"):
        db.execute(f"PRAGMA {pragma}")
    db.execute("PRAGMA cache_size = -1234")
    db.execute("CREATE TEMP TABLE mine (n)")
    db.execute("INSERT INTO mine VALUES (1)")
    assert db.in_transaction


def test_a_hook_cannot_change_what_the_library_relies_on(tmp_path):
    with (
        Replica.create(tmp_path / "a.db", Base, on_connect=meddle) as a,
        a.clone(tmp_path / "b.db") as b,
    ):
        add(a, Artist(name="Joni"))
        a.sync(b)
        assert column(b, Artist.name) == ["Joni"]
        assert b.check() == []
        assert query(a, "PRAGMA auto_vacuum") == query(b, "PRAGMA auto_vacuum") == [(2,)]
        with b.session() as session:
            pragmas = ("synchronous", "foreign_keys", "cache_size")
            assert [session.scalar(sa.text(f"PRAGMA {one}")) for one in pragmas] == [2, 1, -1234]


def test_nor_can_a_listener_on_every_engine_and_one_for_another_database_stops_no_sync(group):
    def relax(db, record):
        db.execute("PRAGMA synchronous = OFF")
        db.isolation_level, db.text_factory = "DEFERRED", bytes

    a, b = group("a", "b")
    for listener in (relax, lambda db, record: db.execute("SET search_path = app")):
        sa.event.listen(sa.Engine, "connect", listener)
        try:
            with Replica.open(a.path, Base) as again:
                if listener is relax:
                    add(again, Artist(name="Joni"))
                    with again.session() as session:
                        assert session.scalar(sa.text("PRAGMA synchronous")) == 2
                again.sync(b.path)
        finally:
            sa.event.remove(sa.Engine, "connect", listener)
    assert column(b, Artist.name) == ["Joni"]


@pytest.mark.parametrize(
    ("hook", "told"),
    [
        (lambda db: 1 / 0, "ZeroDivisionError"),
        (lambda db: db.close(), "closed database"),
        (lambda db: db.execute("CREATE TABLE t (n)"), "write to the file in a session"),
    ],
)
def test_a_hook_that_fails_is_named_and_leaves_nothing(tmp_path, group, hook, told):
    with pytest.raises(StorageError, match=f"on_connect failed.*{told}"):
        Replica.open(tmp_path / "new.db", Base, create=True, on_connect=hook)
    assert list(tmp_path.iterdir()) == []
    (a,) = group("a")
    with pytest.raises(StorageError, match=f"on_connect failed.*{told}"):
        Replica.open(a.path, on_connect=hook)
    assert a.check() == []


def test_a_hook_must_be_a_plain_function(tmp_path):
    with pytest.raises(TypeError, match="on_connect is a function"):
        Replica.create(tmp_path / "a.db", Base, on_connect="mod_spatialite")


def test_echo_logs_the_sessions_sql_of_that_replica_and_its_clones(tmp_path, group, caplog):
    logger = logging.getLogger("sqlalchemy.engine.Engine")
    handlers = list(logger.handlers)
    try:
        with Replica.create(tmp_path / "e.db", Base, echo=True) as a:
            with a.clone(tmp_path / "f.db") as b:
                add(b, Artist(name="Loud"))
            add(*group("quiet"), Artist(name="Quiet"))
    finally:
        logger.handlers[:] = handlers
    assert "INSERT INTO artist" in caplog.text
    assert "Loud" in caplog.text and "Quiet" not in caplog.text


def test_regexp_works_in_a_session_in_a_sync_and_in_a_clone(group, tmp_path):
    a, b = group("a", "b")
    with a.begin() as session:
        session.execute(sa.text("CREATE INDEX js ON artist (name) WHERE name REGEXP '^J'"))
    add(b, Artist(name="Joni"), Artist(name="Nina"))
    a.sync(b)
    with a.clone(tmp_path / "c.db") as c, c.session() as session:
        found = session.scalars(sa.select(Artist.name).where(Artist.name.regexp_match("(?i)^j")))
        assert found.all() == ["Joni"]
        odd = sa.text("SELECT 1971 REGEXP '^19', NULL REGEXP 'a', 'a' REGEXP NULL")
        assert session.execute(odd).one() == (1, None, None)
        assert a.status().warnings == c.status().warnings == c.check() == []


def test_an_apps_own_regexp_is_the_one_in_its_sessions(tmp_path):
    def own(db):
        db.create_function("regexp", 2, lambda pattern, value: 7)

    with Replica.create(tmp_path / "a.db", Base, on_connect=own) as a, a.session() as session:
        assert session.scalar(sa.text("SELECT 'a' REGEXP 'b'")) == 7
