"""`on_connect`, `echo` and `REGEXP`."""

import logging

import pytest
import sqlalchemy as sa

from refobjects import Replica, StorageError
from tests.helpers import add, column, query
from tests.music import Artist, Base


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


def test_an_apps_own_regexp_is_the_one_in_its_sessions(tmp_path):
    def own(db):
        db.create_function("regexp", 2, lambda pattern, value: 7)

    with Replica.create(tmp_path / "a.db", Base, on_connect=own) as a, a.session() as session:
        assert session.scalar(sa.text("SELECT 'a' REGEXP 'b'")) == 7
