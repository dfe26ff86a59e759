"""A replica's file: opening it, lending out connections, and naming what can go wrong with it."""

from __future__ import annotations

import os
import random
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refobjects.engine.places import place
from refobjects.engine.writer import Context, Delivery, Writer
from refobjects.errors import SchemaMismatch, StorageError
from refobjects.store.connecting import forking, placeholders
from refobjects.store.connecting.addresses import inode, is_writable, moved
from refobjects.store.connecting.connection import Connection
from refobjects.store.connecting.hooks import OnConnect
from refobjects.store.file_format import verify_format
from refobjects.store.store import DAMAGED, Store

TIMEOUT = 30.0
_OLDEST_SQLITE = (3, 38)
_REMEDIES = {
    sqlite3.SQLITE_BUSY: "is locked by another writer. Commit or close the session that is "
    "writing, or open the replica with a longer timeout",
    sqlite3.SQLITE_FULL: "cannot grow: the disk is full. Nothing changed; free space and retry",
    sqlite3.SQLITE_READONLY: "is read-only. Nothing changed; make it and its folder writable, "
    "and open it again",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened. Check the path, and that its folder is writable",
    sqlite3.SQLITE_IOERR: "cannot be read or written: the disk is full or failing. "
    "Nothing changed; check the disk and retry",
    sqlite3.SQLITE_CORRUPT: DAMAGED,
    sqlite3.SQLITE_NOTADB: "is not a refobjects replica, nor a SQLite database. Check the path",
}


def storage_error(error: BaseException, path: object) -> StorageError | None:
    """What to tell the user, if a SQLite error is about the file and not about a statement."""
    remedy = _REMEDIES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
    return StorageError(f"{path} {remedy} (SQLite: {error}).") if remedy else None


@contextmanager
def explained(path: object) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if clearer := storage_error(error, path):
            raise clearer from error
        if lacked := placeholders.missing(error):
            raise SchemaMismatch(
                f"{path} needs the {' '.join(lacked)}. {placeholders.REMEDY}."
            ) from error
        raise


def _is_frozen(path: Path) -> bool:
    """Whether a database is whole without a journal, and cannot be written, by us or by others."""
    if any(os.path.lexists(f"{path}{suffix}") for suffix in ("-wal", "-journal")):
        return False
    with suppress(OSError):
        for each in (path, path.parent):
            if not is_writable(each):
                sealed = hasattr(os, "statvfs") and os.statvfs(each).f_flag & os.ST_RDONLY
                if sealed or not each.stat().st_mode & 0o222:
                    return True
    return False


def configure(db: sqlite3.Connection) -> None:
    make_safe(db)
    db.execute("PRAGMA cache_size = -32000")


def make_safe(db: sqlite3.Connection) -> None:
    # FULL, because nothing may leave a replica before it would survive a power cut.
    db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;")


class Database:
    """Safe to share between threads, unless it is in memory (`path` is None)."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        *,
        timeout: float = TIMEOUT,
        on_connect: OnConnect | None = None,
        now: Callable[[], float] = time.time,
        rng: random.Random | None = None,
    ) -> None:
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            raise StorageError(
                f"refobjects needs SQLite 3.38 or later, and Python has {sqlite3.sqlite_version}."
            )
        self.path = None if path is None else Path(path).resolve()
        self.timeout = timeout
        self.on_connect = on_connect
        self.context = Context(now, rng or random.SystemRandom(), place(self.path))
        self.closed = False
        self._inode = inode(self.path) if self.path else None
        self._idle: list[Store] = []
        if self.path:
            with forking.gate:
                forking.pools.add(self)

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        *,
        timeout: float = TIMEOUT,
        on_connect: OnConnect | None = None,
    ) -> Database:
        database = cls(path, timeout=timeout, on_connect=on_connect)
        if not os.path.isfile(path):
            raise StorageError(
                f"There is no replica at {path}. Check the path, or make one with "
                "Replica.create() or clone()."
            )
        if not os.path.getsize(path):  # SQLite would delete a WAL beside it.
            raise StorageError(
                f"{path} is not a refobjects replica: it is empty. If it is a copy that was cut "
                "short, copy it again. Otherwise remove it, and make one with Replica.create()."
            )
        try:
            with database.borrow() as store:
                verify_format(store.db, path)
                # Backup tools may leave a copy in another mode, where readers wait for writers.
                if store.db.execute("PRAGMA journal_mode").fetchall() == [("wal",)]:
                    return database
                with suppress(sqlite3.OperationalError):
                    store.db.execute("PRAGMA journal_mode = WAL")
            database.close_idle()  # A connection takes its locks on the WAL as it opens.
        except BaseException:
            database.close()
            raise
        return database

    @property
    def on_disk(self) -> bool:
        return self.path is not None

    def again(self, timeout: float = TIMEOUT) -> Database:
        """The same file, opened once more. This one may be closed."""
        return Database.open(self.path or "", timeout=timeout, on_connect=self.on_connect)

    def require_open(self) -> None:
        if self.closed:
            raise StorageError(f"The replica at {self.path} is closed. Open it again.")

    def connect(self, factory: type[Connection] = Connection) -> Connection:
        self.require_open()
        if self.path and inode(self.path) != self._inode:
            raise moved(self.path)
        # Even a reader makes a WAL. In a read-only folder it cannot, and beside a read-only
        # file it would leave a read-only one, which goes on refusing writes later.
        mode = "immutable=1" if self.path and _is_frozen(self.path) else "mode=rw"
        return factory(self.path, mode, self.timeout, configure, self.on_connect)

    @contextmanager
    def borrow(self) -> Iterator[Store]:
        """A connection outside any transaction."""
        thread = threading.get_ident()
        with forking.gate:
            forking.borrowers.append(thread)
            store = self._idle.pop() if self._idle else None
        try:
            with explained(self.path):
                store = store or self._new_store()
                try:
                    yield store
                finally:
                    store.rollback()
                    self._take_back(store)
        finally:
            with forking.gate, suppress(ValueError):
                forking.borrowers.remove(thread)

    def _new_store(self) -> Store:
        store = Store(self.connect(), insists=True)
        # An application's constraint must never reject another replica's entry.
        store.db.execute("PRAGMA ignore_check_constraints = ON")
        return store

    def _take_back(self, store: Store) -> None:
        with forking.gate:
            if not self.closed:
                self._idle.append(store)
                return
        store.db.close()

    @contextmanager
    def read(self) -> Iterator[Store]:
        with self.borrow() as store:
            store.begin_read()
            yield store

    @contextmanager
    def write(self, delivery: Delivery = "atomic") -> Iterator[Writer]:
        """A write transaction, committed unless the block raises."""
        with self.borrow() as store:
            writer = Writer(store, self.context, delivery)
            yield writer
            writer.commit()
        self.context.committed()

    def close(self) -> None:
        self.closed = True
        self.close_idle()

    def close_idle(self) -> None:
        with forking.gate:
            idle, self._idle = self._idle, []
        for store in idle:
            store.db.take_wal_along()
            store.db.close()
