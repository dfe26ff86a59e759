"""F67: a session never takes the NULL of a column that is set aside for its value."""

import sqlite3
from contextlib import closing
from queue import SimpleQueue

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Replica, StorageError
from refobjects.store import feed
from refobjects.store.connecting import lock_wait
from tests.helpers import add
from tests.opening.test_own_functions import extend


class Base(Model):
    pass


class Street(Base):
    name: Mapped[str]
    path: Mapped[str] = mapped_column(sa.Computed("slug(name)"))
    kept: Mapped[str] = mapped_column(sa.Computed("slug(name)", persisted=True))


PATHS = sa.select(Street.path).order_by(Street.path)
NAMES = sa.select(Street.name).order_by(Street.name)


@pytest.fixture
def a(tmp_path):
    with Replica.create(tmp_path / "a.db", Base, on_connect=extend, timeout=0.05) as a:
        add(a, Street(name="Keep me"))
        with a.clone(tmp_path / "b.db") as b:
            add(b, Street(name="Other"))
        yield a


def set_aside(a):
    with Replica.open(a.path) as bare:
        bare.sync(a.path.with_name("b.db"))


@pytest.mark.parametrize("begun", [False, True])
def test_f67_a_session_that_takes_the_lock_sees_real_values(a, begun):
    with a.begin() as session:
        session.scalars(NAMES).all() if begun else session.connection()
        set_aside(a)
        session.execute(sa.delete(Street).where(Street.path.is_distinct_from("keep-me")))
        assert session.scalars(NAMES).all() == ["Keep me"]


def test_f67_a_reader_waits_for_the_writer_that_is_in_the_way(a):
    set_aside(a)
    with closing(sqlite3.connect(a.path)) as other, a.session() as session:
        other.execute("BEGIN IMMEDIATE")

        def wait(db, begin):
            if lock_wait.timeout(db):
                other.rollback()
            begin()

        with lock_wait.chosen(wait):
            assert session.scalars(PATHS).all() == ["keep-me", "other"]


def test_f67_a_reader_that_waits_in_vain_reads_all_but_those_columns(a):
    set_aside(a)
    with closing(sqlite3.connect(a.path)) as other, a.session() as session:
        other.execute("BEGIN IMMEDIATE")
        assert session.scalars(NAMES).all() == ["Keep me", "Other"]
        with pytest.raises(StorageError, match=r"street\.path cannot be read.*locked"):
            session.scalars(PATHS)
        other.rollback()
        assert session.scalars(PATHS.with_for_update()).all() == ["keep-me", "other"]


def test_f67_a_session_that_lacks_the_function_cannot_read_or_filter_by_them(a):
    kept = sa.select(Street.kept).order_by(Street.kept)
    with Replica.open(a.path, Base) as lacking:
        with lacking.session() as session:
            assert session.scalars(kept).all() == ["keep-me"]
        set_aside(a)
        copy = sa.text("CREATE TABLE copied AS SELECT kept FROM street")
        for statement in (kept, NAMES.where(Street.kept.is_(None)), copy, kept):
            refused = pytest.raises(StorageError, match=r"street\.kept .* Pass on_connect=")
            with lacking.session() as session, refused:
                session.execute(statement)
        Replica.open(a.path, Base, on_connect=extend).close()
        with lacking.session() as session:
            assert session.scalars(kept).all() == ["keep-me", "other"]


def test_f67_a_watch_hears_that_they_are_put_back_and_never_shows_them_null(a):
    seen = SimpleQueue()
    stop = a.watch(PATHS, seen.put)
    set_aside(a)
    assert [seen.get(timeout=20) for _ in range(2)] == [["keep-me"], ["keep-me", "other"]]
    stop()
    with a._database.read() as store:
        assert feed.SCHEMA in feed.tables_since(store, store.state.commits - 1)
