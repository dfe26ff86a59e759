"""F40: an app that reads, zips or hashes its open file, and so drops SQLite's locks on it."""

import gc
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest
from sqlalchemy import select

from refobjects import Replica, StorageError
from refobjects.engine import database
from refobjects.store.connecting import checkpoints
from tests.files import copy_file
from tests.helpers import add, column, edit
from tests.machines.others import in_another_process
from tests.music import Artist, Base, Cover

LOOK = "import sqlite3, sys; d = sqlite3.connect(sys.argv[1]); d.execute('SELECT * FROM artist'); "


def zip_up(replica):
    shutil.make_archive(replica.path.parent.with_suffix(".support"), "zip", replica.path.parent)


def look_from_outside(replica):
    """Any SQLite program deletes the WAL as it closes, if it takes itself for the last."""
    subprocess.run([sys.executable, "-S", "-c", f"{LOOK}d.close()", replica.path], check=True)


def after_a_kill(replica, tmp_path):
    """The artists in the files as they lie on the disk."""
    for file in replica.path.parent.glob(f"{replica.path.name}*"):
        if not file.name.endswith("-shm"):
            copy_file(file, tmp_path / file.name.replace(replica.path.name, "wreck.db"))
    with Replica.open(tmp_path / "wreck.db", Base) as wreck:
        assert wreck.check() == []
        return column(wreck, Artist.name)


@pytest.mark.parametrize("read", [lambda replica: replica.path.read_bytes(), zip_up])
def test_f40_commits_after_another_program_has_come_and_gone_are_kept(group, tmp_path, read):
    (a,) = group("a")
    add(a, Artist(name="before"))
    read(a)
    look_from_outside(a)
    add(a, Artist(name="later"))
    assert after_a_kill(a, tmp_path) == ["before", "later"]


def test_another_program_does_not_start_the_wal_index_afresh(group):
    (a,) = group("a")
    add(a, Artist(name="before"))
    index = a.path.with_name("a.db-shm")
    os.truncate(index, 3 * index.stat().st_size)
    size = index.stat().st_size
    zip_up(a)
    look_from_outside(a)
    assert index.stat().st_size == size  # Cutting a file that we have mapped would crash us.


def test_a_writer_still_keeps_other_processes_waiting(group):
    (a,) = group("a")

    def write():
        with Replica.open(a.path, Base, timeout=0.05) as other:
            add(other, Artist(name="theirs"))

    with in_another_process(write) as other_writes:
        with a.begin() as session:
            session.add(Artist(name="ours"))
            session.flush()
            zip_up(a)
            with pytest.raises(StorageError, match="locked by another writer"):
                other_writes()
        other_writes()
    assert (column(a, Artist.name), a.check()) == (["ours", "theirs"], [])


def test_a_reader_keeps_its_snapshot_while_another_process_fills_the_wal(group):
    (a,) = group("a")
    cover = add(a, Cover(png=b"old" * 100_000))
    add(a, Artist(name="Joni"))
    a.close()

    def churn():
        with Replica.open(a.path, Base) as other:
            for byte in b"xyz":
                edit(other, Cover, cover, png=bytes([byte]) * checkpoints.LIMIT)

    with in_another_process(churn) as other_writes, Replica.open(a.path, Base) as a:
        with a.session() as session:
            assert session.scalar(select(Artist.name)) == "Joni"
            zip_up(a)
            other_writes()
            assert session.scalar(select(Cover.png)) == b"old" * 100_000
        assert a.check() == []


def test_closing_a_replica_drops_no_lock_of_the_apps_own_connection(group, tmp_path):
    (a,) = group("a")
    with closing(sqlite3.connect(a.path, isolation_level=None)) as own:
        own.execute("CREATE TABLE diary (line)")
        a.close()
        look_from_outside(a)
        assert a.path.with_name("a.db-wal").exists()


def test_closing_still_leaves_one_file_and_no_descriptor(tmp_path):
    def descriptors():
        gc.collect()
        paths = (os.path.realpath(f"/dev/fd/{name}") for name in os.listdir("/dev/fd"))
        return [path for path in paths if path.startswith(str(tmp_path.resolve()))]

    a = Replica.create(tmp_path / "a.db", Base)
    add(a, Artist(name="Joni"))
    a.path.read_bytes()
    a.close()
    assert (os.listdir(tmp_path), descriptors()) == (["a.db"], [])
    assert Replica.open(tmp_path / "a.db").status().objects == 1  # It is never closed.
    assert (descriptors(), os.listdir(tmp_path)) == ([], ["a.db"])


def test_a_read_while_the_file_is_being_opened_lets_no_program_delete_the_wal(group, monkeypatch):
    def configure(db, original=database.configure):
        original(db)
        monkeypatch.undo()
        a.path.read_bytes()
        look_from_outside(a)

    (a,) = group("a")
    a.close()
    monkeypatch.setattr(database, "configure", configure)
    with Replica.open(a.path):
        assert a.path.with_name("a.db-wal").exists()


def test_processes_that_open_commit_and_close_while_they_hash_the_file_lose_nothing(group):
    def work():
        def hash_all():
            while not done.wait(0.001):
                for suffix in ("", "-shm"):
                    with suppress(FileNotFoundError):
                        Path(f"{a.path}{suffix}").read_bytes()

        done, rng = threading.Event(), random.Random(0)
        threading.Thread(target=hash_all).start()
        try:
            for _ in range(60):
                with Replica.open(a.path) as replica:
                    replica.invite()
                time.sleep(rng.uniform(0, 0.005))
        finally:
            done.set()

    (a,) = group("a")
    a.close()
    with (
        in_another_process(work) as one,
        in_another_process(work) as other,
        ThreadPoolExecutor() as threads,
    ):
        list(threads.map(lambda call: call(), [one, other]))
    with Replica.open(a.path) as a:
        assert (a.revoke_invitations(), a.check()) == (120, [])
