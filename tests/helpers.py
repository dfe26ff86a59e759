"""Small steps that many tests take."""

import sqlite3
from contextlib import closing
from itertools import pairwise

import pytest
from sqlalchemy import select

from refobjects import SchemaMismatch
from refobjects.store.sql import quote


def add(replica, *objects):
    """Commits new objects. Returns the first one's id."""
    with replica.begin() as session:
        session.add_all(objects)
    return objects[0].id


def edit(replica, model, id, **values):
    with replica.begin() as session:
        instance = session.get_one(model, id)
        for name, value in values.items():
            setattr(instance, name, value)


def remove(replica, model, id):
    with replica.begin() as session:
        return session.get_one(model, id).delete()


def column(replica, attribute):
    with replica.session() as session:
        return sorted(session.scalars(select(attribute)))


def query(replica, statement, *parameters):
    """Runs SQL on a replica's file, as another program would."""
    with closing(sqlite3.connect(replica.path)) as db:
        return db.execute(statement, parameters).fetchall()


def contents(replica):
    """The rows of the application's tables, whatever the order of rows and columns."""
    with closing(sqlite3.connect(replica.path)) as db:
        db.row_factory = sqlite3.Row
        names = db.execute(
            "SELECT DISTINCT tbl_name FROM sqlite_master WHERE name GLOB '_ro_guard_*'"
        ).fetchall()
        return {
            name: sorted(
                repr(sorted(dict(row).items()))
                for row in db.execute(f"SELECT * FROM {quote(name)}")
            )
            for (name,) in names
        }


def settle(*replicas):
    """Syncs along a chain until all is stable."""
    for _ in range(2):
        for order in (replicas, replicas[::-1]):
            for one, other in pairwise(order):
                one.sync(other)


def assert_agree(*replicas):
    for replica in replicas:
        assert replica.check() == []
        assert query(replica, "PRAGMA foreign_key_check") == []
        assert contents(replica) == contents(replicas[0])
        assert replica.conflicts() == replicas[0].conflicts()


def sync_until_told(old, new, revision):
    """The older app's work goes out, and it is told to upgrade."""
    with pytest.raises(SchemaMismatch, match=f"upgrade to revision {revision}"):
        old.sync(new)
