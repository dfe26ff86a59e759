"""A private, consistent copy of the source, made without writing to it or beside it.

All later steps read the copy, so they see one moment of a database that may be in use, and are
free to add their own tables to it.
"""

from __future__ import annotations

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from refobjects.engine.database import TIMEOUT
from refobjects.engine.files import scratch_file
from refobjects.errors import StorageError
from refobjects.store.connecting.addresses import address
from refobjects.store.file_format import APPLICATION_ID

COMPANIONS = ("-wal", "-shm", "-journal")
_MAGIC = b"SQLite format 3\0"
_NEEDS_WRITING = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def private_copy(source: Path, beside: Path) -> Iterator[sqlite3.Connection]:
    wal = _is_wal(source)
    with scratch_file(beside) as copy:
        try:
            _copy(source.resolve(), copy, wal)
            with closing(sqlite3.connect(copy, isolation_level=None)) as db:
                db.executescript(
                    "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; "
                    "PRAGMA ignore_check_constraints = ON; PRAGMA cache_size = -16000;"
                )
                if db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID:
                    raise StorageError(f"{source} is a replica already. Use `refobjects clone`.")
                yield db
        except sqlite3.Error as error:
            if _code(error) in _DAMAGED:
                raise damaged(source, error) from error
            if _code(error) == sqlite3.SQLITE_BUSY:
                raise StorageError(f"{source} is locked. Close its app, and try again.") from error
            raise StorageError(f"{source} cannot be adopted (SQLite: {error}).") from error


def damaged(source: Path, cause: object) -> StorageError:
    return StorageError(
        f"{source} is damaged (SQLite: {cause}). Adopt a backup, or what the sqlite3 shell's "
        ".recover makes of it."
    )


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _is_wal(source: Path) -> bool:
    if not source.is_file():
        raise StorageError(f"There is no database at {source}. Check the path.")
    with source.open("rb") as file:
        header = file.read(20)
    if len(header) < 20 or not header.startswith(_MAGIC):
        raise StorageError(
            f"{source} is not a SQLite database, or is encrypted. If it is a SQL dump, load it "
            "into a database with the sqlite3 shell first."
        )
    return header[19] == 2


def _copy(source: Path, copy: Path, wal: bool) -> None:
    # Even a read-only connection would create a missing -wal or -shm file. While one is missing
    # no program shares the database, so its files can be copied as they are.
    if not wal or all(os.path.exists(f"{source}{suffix}") for suffix in ("-wal", "-shm")):
        try:
            _back_up(source, copy)
            return
        except sqlite3.OperationalError as error:
            if _code(error) not in _NEEDS_WRITING:
                raise
    before = _fingerprint(source)
    for suffix in ("", "-wal", "-journal"):  # SQLite recovers from a crash in the copy.
        if os.path.exists(f"{source}{suffix}"):
            shutil.copyfile(f"{source}{suffix}", f"{copy}{suffix}")
    if _fingerprint(source) != before:
        raise StorageError(f"{source} changed while it was read. Close its app, and try again.")


def _back_up(source: Path, copy: Path) -> None:
    uri = address(source, "mode=ro&readonly_shm=1")
    with closing(sqlite3.connect(uri, timeout=TIMEOUT, uri=True)) as db:
        db.execute("BEGIN")  # The backup itself would wait for a lock for ever.
        db.execute("SELECT count(*) FROM sqlite_master").fetchall()
        with closing(sqlite3.connect(copy)) as target:
            target.execute("PRAGMA synchronous = OFF")
            db.backup(target)


def _fingerprint(source: Path) -> list[tuple[str, int, int]]:
    paths = [f"{source}{suffix}" for suffix in ("", *COMPANIONS)]
    return [(p, os.stat(p).st_size, os.stat(p).st_mtime_ns) for p in paths if os.path.exists(p)]
