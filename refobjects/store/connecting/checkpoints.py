"""Emptying the WAL into the database, without the race that corrupts it.

Before 3.51.3 (and 3.50.7, 3.44.6), SQLite loses a commit that starts the WAL afresh while another
connection's checkpoint is starting: "The WAL-Reset Bug" in its documentation of the WAL. Its
automatic checkpoints take no write lock, and the other kinds go on without it when they cannot get
it. So those are off, and one connection holds the write lock while a second makes the checkpoint.
The one that SQLite makes on closing is safe, because no other connection is then open.
"""

from __future__ import annotations

import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing

LIMIT = 4 * 1024 * 1024
"""SQLite cuts the WAL back to this when it starts afresh, so a larger one is due."""
_LOOKS = 20


def settings() -> str:
    return f"PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = {LIMIT};"


def wal_size(path: str) -> int:
    try:
        return os.stat(f"{path}-wal").st_size
    except OSError:
        return 0


def run(
    db: sqlite3.Connection,
    connect: Callable[[], sqlite3.Connection],
    others_read: Callable[[], bool],
) -> None:
    """Gives up at once if anyone else is writing or reading. The next commit tries again.

    `others_read` knows of readers whose locks SQLite has lost.
    """
    if others_read():
        return
    [(patience,)] = db.execute("PRAGMA busy_timeout").fetchall()
    db.execute("PRAGMA busy_timeout = 0").fetchall()
    try:
        db.execute("BEGIN IMMEDIATE")
        with closing(connect()) as second:
            [(busy, frames, copied)] = second.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        if busy or copied < frames:
            return
        # A write from a new snapshot starts the WAL afresh. One from this snapshot appends to it,
        # and so keeps it for a reader that began during the checkpoint.
        if _have_left(others_read):
            db.execute("ROLLBACK")
            db.execute("BEGIN IMMEDIATE")
        [(version,)] = db.execute("PRAGMA user_version").fetchall()
        db.execute(f"PRAGMA user_version = {version}")
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")
        db.execute(f"PRAGMA busy_timeout = {patience}").fetchall()


def _have_left(others_read: Callable[[], bool]) -> bool:
    for _ in range(_LOOKS):
        if not others_read():
            return True
        time.sleep(0.001)
    return False
