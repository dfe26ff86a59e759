"""F42 and F43: checkpoints never race with a write, and keep the WAL small."""

import sqlite3
import threading
from contextlib import closing
from functools import partial
from os.path import getsize

import pytest
from sqlalchemy import select

from refobjects.engine import database
from refobjects.store.connecting.checkpoints import LIMIT, wal_size
from tests.helpers import add, assert_agree, column, edit
from tests.machines.others import in_another_process
from tests.music import Artist, Cover

LARGE = LIMIT // 3


@pytest.fixture
def at_checkpoint(monkeypatch):
    """Callbacks for the start of each checkpoint statement, on any connection made from now on."""
    callbacks = []

    def configure(db, original=database.configure):
        original(db)
        [(_, _, path)] = db.execute("PRAGMA database_list")
        db.set_trace_callback(
            lambda sql: "wal_checkpoint" in sql and [call(path) for call in callbacks]
        )

    monkeypatch.setattr(database, "configure", configure)
    return callbacks


def anyone_can_write(path):
    with closing(sqlite3.connect(path, timeout=0)) as other:
        try:
            other.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return False
    return True


def test_f42_the_database_file_changes_only_while_nobody_can_write(at_checkpoint, group):
    """The race needs a commit while a checkpoint starts."""
    a, b = group("a", "b")
    seen = []
    at_checkpoint.append(lambda path: seen.append((path, getsize(path), anyone_can_write(path))))
    for _ in range(4):
        for replica, step in ((a, lambda: add(a, Cover(png=bytes(LARGE)))), (b, lambda: b.sync(a))):
            before, count = getsize(replica.path), len(seen)
            step()
            found = [size for path, size, _ in seen[count:] if path == str(replica.path)]
            assert [*found, getsize(replica.path)][0] == before  # SQLite made none by itself.
    assert {(path, free) for path, _, free in seen} == {(str(a.path), False), (str(b.path), False)}


def test_f42_writers_and_readers_on_many_connections_lose_nothing(group):
    a, b = group("a", "b")

    def write(name):
        for n in range(6):
            add(a, Artist(name=f"{name}{n}", country=name * (LARGE // 4)))
            column(a, Artist.name)

    threads = [threading.Thread(target=write, args=[name]) for name in "xyz"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    a.sync(b)
    assert len(column(b, Artist.name)) == 18
    assert_agree(a, b)


def test_a_large_transaction_leaves_no_large_wal(group):
    (a,) = group("a")
    add(a, Cover(png=bytes(3 * LIMIT)))
    assert wal_size(a.path) <= LIMIT


def test_a_reader_that_begins_during_a_checkpoint_keeps_the_wal(at_checkpoint, group):
    """Even if SQLite has lost its lock."""
    (a,) = group("a")
    cover = add(a, Cover(png=b"a" * LARGE))

    def read():
        with a.session() as session:
            session.scalar(select(Artist.name))
            yield len(a.path.with_name("a.db-shm").read_bytes())
            yield set(session.scalar(select(Cover.png)))

    with in_another_process(partial(next, read())) as reader_goes_on:
        at_checkpoint.append(lambda path: reader_goes_on())
        edit(a, Cover, cover, png=b"b" * LIMIT)
        at_checkpoint.clear()
        edit(a, Cover, cover, png=b"c" * LARGE)
        assert wal_size(a.path) > LIMIT
        assert reader_goes_on() == set(b"b")
    add(a, Artist(name="Joni"))
    assert wal_size(a.path) <= LIMIT


def test_f43_status_says_why_the_wal_is_large_and_it_shrinks_afterwards(group):
    (a,) = group("a")
    cover = add(a, Cover())
    with a.session() as idle:
        idle.get(Cover, cover)
        for byte in b"abcde":
            assert a.status().warnings == [] or wal_size(a.path) > 4 * LIMIT
            edit(a, Cover, cover, png=bytes([byte]) * LIMIT)
        [warning] = a.status().warnings
        assert "a.db-wal" in warning
        assert "session" in warning
    add(a, Artist(name="Joni"))
    assert wal_size(a.path) <= LIMIT
    assert a.status().warnings == []
