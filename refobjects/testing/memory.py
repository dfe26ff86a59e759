"""A database in memory that behaves as a file in WAL mode does.

SQLite's shared memory databases have no WAL, so there a reader and a writer shut each other out.
Here each connection has a copy of its own. It brings that up to date as it begins a transaction,
and a writer, of which there is one at a time, hands its copy on as it commits.
"""

from __future__ import annotations

import os
import secrets
import sqlite3
import threading
import weakref
from itertools import count
from pathlib import Path

from refobjects.engine.database import TIMEOUT, Database, configure
from refobjects.errors import StorageError
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.store.connecting import lock_wait
from refobjects.store.connecting.connection import Connection, as_sqlite
from refobjects.store.connecting.hooks import OnConnect

_numbers = count(1)


class Image:
    """The last commit, which takes the place of the file."""

    def __init__(self, name: str) -> None:
        self.label = Path(f"<{name} in memory, no. {next(_numbers)}>")
        self.place = secrets.randbits(32) + 1
        self.writer = threading.Lock()
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._version = 0
        self._db = sqlite3.connect(":memory:", check_same_thread=False)
        weakref.finalize(self, self._db.close)

    def require_own(self) -> None:
        if self._process != os.getpid():
            raise StorageError(
                f"{self.label} is in another process's memory, which would not see this one's "
                "work. To share a replica between processes, make it a file."
            )

    def copy(self, name: str) -> Image:
        other = Image(name)
        with self._lock:
            other.take(self._db)
        return other

    def give(self, db: sqlite3.Connection, held: int) -> int:
        """Brings a copy up to date. Returns the version that it then holds."""
        with self._lock:
            if held != self._version:
                self._db.backup(db)
            return self._version

    def take(self, db: sqlite3.Connection) -> int:
        with self._lock:
            db.backup(self._db)
            self._version += 1
            return self._version


class _Copy(Connection):
    image: Image
    _version = 0
    _is_writer = False

    def require_own(self) -> None:
        self.image.require_own()

    def refresh(self) -> None:
        self.require_own()
        self._version = self.image.give(self, self._version)

    def begin_read(self) -> None:
        self.refresh()
        super().begin_read()

    def begin_write(self) -> None:
        self.require_own()
        patience = min(max(lock_wait.timeout(self), 0), threading.TIMEOUT_MAX)
        if not self.image.writer.acquire(timeout=patience):
            raise as_sqlite(TimeoutError("database is locked"))
        self._is_writer = True
        try:
            self.refresh()
            super().begin_write()
        finally:
            self._release()

    def commit_write(self) -> None:
        self.require_own()
        try:
            self.commit()
            self._version = -1  # Until the image has it, this copy is ahead.
            self._version = self.image.take(self)
        finally:
            self._release()

    def _release(self) -> None:
        if not self.in_transaction:
            self._stop_writing()

    def _stop_writing(self) -> None:
        if self._is_writer:
            self._is_writer = False
            self.image.writer.release()

    def close(self) -> None:
        super().close()
        self._stop_writing()

    __del__ = close


class _SessionCopy(_Copy, SessionConnection):
    pass


class MemoryDatabase(Database):
    def __init__(self, image: Image, timeout: float, on_connect: OnConnect | None) -> None:
        super().__init__(None, timeout=timeout, on_connect=on_connect)
        self.image, self.path = image, image.label
        self.context.place = image.place

    @property
    def on_disk(self) -> bool:
        return False

    def again(self, timeout: float = TIMEOUT) -> MemoryDatabase:
        return MemoryDatabase(self.image, timeout, self.on_connect)

    def connect(self, factory: type[Connection] = Connection) -> Connection:
        self.require_open()
        kind = _SessionCopy if factory is SessionConnection else _Copy
        db = kind(None, "", self.timeout, configure, self.on_connect)
        db.image = self.image
        db.execute("PRAGMA temp_store = MEMORY")
        db.refresh()
        return db
