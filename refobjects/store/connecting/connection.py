"""`Connection`: a `sqlite3` connection whose transactions survive what the process does."""

from __future__ import annotations

import errno
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from refobjects.errors import StorageError
from refobjects.store.connecting import checkpoints, disk, forking, lasting_locks
from refobjects.store.connecting.addresses import address, inode, moved
from refobjects.store.connecting.lasting_locks import LastingLocks

_LONGEST_PAUSE = 0.02
_opening: set[Connection] = set()
forking.in_child.append(_opening.clear)


class Connection(sqlite3.Connection):
    """Begin each transaction with `begin_read` or `begin_write`."""

    file_id: forking.FileId | None = None
    _locks: LastingLocks | None = None

    def __init__(
        self,
        path: Path | None,
        mode: str,
        timeout: float,
        configure: Callable[[sqlite3.Connection], None],
    ) -> None:
        """`mode` is the query of SQLite's URI. Without a `path`, the database is in memory."""
        self._arguments = path, mode, timeout, configure
        self._path, self._timeout = str(path or ""), timeout
        file_id = forking.file_id(path) if path else None
        with forking.gate:
            if forking.is_refused(file_id):
                raise forking.refusal(path)
            first = all(other.file_id != file_id for other in forking.connections)
            if file_id:
                self.file_id = file_id
                forking.connections.add(self)
            _opening.add(self)
        try:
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
            if self.execute("PRAGMA journal_mode").fetchall() == [("wal",)]:
                self._locks = LastingLocks.take(self._path)
                if first:
                    self._keep_recovered()
        except BaseException:
            self.close()
            raise
        finally:
            _opening.discard(self)

    def _keep_recovered(self) -> None:
        """SQLite shows the last commit of a killed process, even one that it had not yet synced.

        A peer must not hear of that, if a power cut could still take it back.
        """
        try:
            if checkpoints.wal_size(self._path):
                disk.sync_to_disk(Path(f"{self._path}-wal"))
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise _error(sqlite3.SQLITE_IOERR, str(error.strerror)) from error

    def require_own(self) -> None:
        if forking.is_refused(self.file_id):
            raise forking.refusal(self._path)

    def begin_read(self) -> None:
        self.require_own()
        self.execute("BEGIN")  # SQLite takes its snapshot at the first query.
        if self._locks:
            self._locks.read()

    def begin_write(self) -> None:
        self.require_own()
        if self.has_moved():
            raise moved(self._path)
        self._as_writer("BEGIN IMMEDIATE")

    def _as_writer(self, statement: str) -> None:
        """Ours comes before SQLite's lock, or the snapshot could miss the last writer's commit."""
        deadline, pause = time.monotonic() + self._timeout, 0.0005
        try:
            while self._locks and not self._locks.write():
                if time.monotonic() >= deadline:
                    raise _error(sqlite3.SQLITE_BUSY, "database is locked")
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            self.execute(statement)
        finally:
            self._release()

    def commit_write(self) -> None:
        """Commits, and empties the WAL if that is due. A failure of that harms nothing."""
        self.require_own()
        super().commit()
        try:
            if self._path and checkpoints.wal_size(self._path) > checkpoints.LIMIT:
                with suppress(sqlite3.Error, StorageError):
                    checkpoints.run(self, self._second, self._others_read)
        finally:
            self._release()

    def _second(self) -> Connection:
        if self.has_moved():
            raise moved(self._path)
        return Connection(*self._arguments)

    def _others_read(self) -> bool:
        return self._locks is not None and self._locks.others_read()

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
        if self._locks and not self.in_transaction:
            self._locks.release()

    def close(self) -> None:
        if forking.is_refused(self.file_id):
            return
        try:
            if self._locks:
                super().rollback()
        finally:
            locks, self._locks = self._locks, None
            if locks:
                locks.close()
            with suppress(sqlite3.ProgrammingError):  # It was never opened.
                super().close()
            with forking.gate:
                forking.connections.discard(self)
                if not _opening:  # One that is opening has only SQLite's locks so far.
                    lasting_locks.sweep()

    def __del__(self) -> None:
        if self._locks:
            self.close()

    def disown(self) -> None:
        """In a child, even rolling back or closing would undo the parent's work in the index."""
        import ctypes

        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

        def refuse(*arguments: Any, **options: Any) -> NoReturn:
            raise forking.refusal(self._path)

        vars(self).update(dict.fromkeys(("execute", "executemany", "executescript"), refuse))
        locks, self._locks = self._locks, None
        if locks:
            with suppress(OSError):
                locks.disown()


def _error(code: int, text: str) -> sqlite3.OperationalError:
    error = sqlite3.OperationalError(text)
    error.sqlite_errorcode = code
    return error
