"""`Connection`: a `sqlite3` connection whose transactions survive what the process does."""

from __future__ import annotations

import errno
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from refobjects.errors import StorageError
from refobjects.store.connecting import checkpoints, disk, forking
from refobjects.store.connecting.addresses import address, inode, moved
from refobjects.store.connecting.hooks import Hooked, OnConnect
from refobjects.store.connecting.lasting_locks import LastingLocks


class Connection(Hooked):
    """Begin each transaction with `begin_read` or `begin_write`."""

    file_id: forking.FileId | None = None
    _is_open = False

    def __init__(
        self,
        path: Path | None,
        mode: str,
        timeout: float,
        configure: Callable[[sqlite3.Connection], None],
        on_connect: OnConnect | None = None,
    ) -> None:
        """`mode` is the query of SQLite's URI. Without a `path`, the database is in memory."""
        self._arguments = path, mode, timeout, configure, on_connect
        self._path = str(path or "")
        self._locks = LastingLocks(self._path, timeout)
        file_id = forking.file_id(path) if path else None
        with forking.gate:
            if forking.is_refused(file_id):
                raise forking.refusal(path)
            first = all(other.file_id != file_id for other in forking.connections)
            if file_id:
                self.file_id = file_id
                forking.connections.add(self)
        self._is_open = True
        try:
            with self._locks.opening():
                super().__init__(
                    address(path, mode) if path else ":memory:",
                    uri=True,
                    timeout=timeout,
                    isolation_level=None,
                    check_same_thread=False,
                    cached_statements=512,
                )
                self.executescript(checkpoints.settings())
                configure(self)
                self.execute("PRAGMA user_version").fetchall()
            if first:
                self._keep_recovered()
            self.prepare(on_connect)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise as_sqlite(error) from error
            raise

    def _keep_recovered(self) -> None:
        """SQLite shows the last commit of a killed process, even one that it had not yet synced.

        A peer must not hear of that, if a power cut could still take it back.
        """
        try:
            if self._path and checkpoints.wal_size(self._path):
                disk.sync_to_disk(Path(f"{self._path}-wal"))
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise

    def require_own(self) -> None:
        if forking.is_refused(self.file_id):
            raise forking.refusal(self._path)

    def begin_read(self) -> None:
        self.require_own()
        self.execute("BEGIN")  # SQLite takes its snapshot at the first query.
        self._locks.read()

    def begin_write(self) -> None:
        self.require_own()
        if self.has_moved():
            raise moved(self._path)
        self._as_writer("BEGIN IMMEDIATE")

    def _as_writer(self, statement: str) -> None:
        """Ours comes before SQLite's lock, or the snapshot could miss the last writer's commit."""
        try:
            self._locks.write()
            self.execute(statement)
        except OSError as error:
            raise as_sqlite(error) from error
        finally:
            self._release()

    def commit_write(self) -> None:
        """Commits, and empties the WAL if that is due. A failure of that harms nothing."""
        self.require_own()
        super().commit()
        try:
            if self._path and checkpoints.wal_size(self._path) > checkpoints.LIMIT:
                with suppress(sqlite3.Error, StorageError):
                    checkpoints.run(self, self._second, self._locks.others_read)
        finally:
            self._release()

    def _second(self) -> Connection:
        if self.has_moved():
            raise moved(self._path)
        return Connection(*self._arguments)

    def has_moved(self) -> bool:
        """SQLite would go on committing to a WAL that no longer lies beside its database."""
        return self.file_id is not None and inode(self._path) != self.file_id[1]

    def take_wal_along(self) -> None:
        """Closing a file that has moved would leave its latest commits behind."""
        if self.has_moved():
            with suppress(sqlite3.Error, StorageError):
                self._as_writer("PRAGMA wal_checkpoint(TRUNCATE)")

    def rollback(self) -> None:
        if not forking.is_refused(self.file_id):
            super().rollback()
            self._release()

    def _release(self) -> None:
        if not self.in_transaction:
            self._locks.release()

    def close(self) -> None:
        if not self._is_open or forking.is_refused(self.file_id):
            return
        self._is_open = False
        try:
            with suppress(sqlite3.Error):  # It may never have been opened.
                super().rollback()
            with self._locks.closing(), suppress(sqlite3.ProgrammingError):
                super().close()
        finally:
            with forking.gate:
                forking.connections.discard(self)

    __del__ = close

    def disown(self) -> None:
        """In a child, even rolling back or closing would undo the parent's work in the index."""
        import ctypes

        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

        def refuse(*arguments: Any, **options: Any) -> NoReturn:
            raise forking.refusal(self._path)

        vars(self).update(dict.fromkeys(("execute", "executemany", "executescript"), refuse))
        self._locks.disown()


def as_sqlite(error: OSError) -> sqlite3.OperationalError:
    """So that it is explained as SQLite's own would be."""
    translated = sqlite3.OperationalError(error.strerror or str(error))
    busy = isinstance(error, TimeoutError)
    translated.sqlite_errorcode = sqlite3.SQLITE_BUSY if busy else sqlite3.SQLITE_IOERR
    return translated
