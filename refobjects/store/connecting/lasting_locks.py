"""Locks that outlast the application's reading of its own files.

SQLite takes POSIX locks, and a process loses all of those on a file when it closes any descriptor
of it, as zipping or hashing the file does. So they are repeated here as locks of an open file
description, which Linux and macOS have. On Windows SQLite's own locks last.

- While a process is connected, it holds the two ranges by which SQLite tells that it is not the
  last to close, nor the first to open. Every SQLite program heeds these.
- Those cannot be held while SQLite itself opens or closes. So a process then holds the *door*, a
  byte of the database that SQLite never locks, and others of this library wait for it.
- A transaction holds a byte of the WAL, which SQLite itself never locks: one for the writer, and
  another that readers share. Writers and checkpoints of this library heed these.
"""

from __future__ import annotations

import errno
import os
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from refobjects.store.connecting import forking
from refobjects.store.connecting.addresses import is_writable

if sys.platform == "darwin":
    import fcntl

    _SET, _GET, _TYPE_AT = 90, 92, 20  # Not every build of Python has their names.

    def _request(kind: int, start: int, length: int) -> bytes:
        return struct.pack("qqihh", start, length, 0, kind, os.SEEK_SET)

elif sys.platform != "win32":
    import fcntl

    _SET, _GET, _TYPE_AT = getattr(fcntl, "F_OFD_SETLK", 0), getattr(fcntl, "F_OFD_GETLK", 0), 0

    def _request(kind: int, start: int, length: int) -> bytes:
        return struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0)

else:
    _SET = 0

_SHARED, _DOOR, _SWITCH = (0x40000002, 510), (0x40000400, 1), (128, 1)
"""SQLite's range in a database and our byte there; SQLite's "dead man's switch" in an index."""
_WRITER, _READERS = (0, 1), (1, 1)
_WAL_VERSION, _WAL_VERSION_AT = b"\2", 18
_LONGEST_PAUSE = 0.02
_DOOR_PATIENCE = 5.0
"""Even for a caller that waits for no writer."""
_NOT_HERE = {
    *(errno.EINVAL, errno.ENOTSUP, errno.ENOLCK, errno.ENOSYS),
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT),
}
"""The file system has no such locks, or SQLite is only reading, or is about to refuse the file."""

Span = tuple[int, int]


def _lock(descriptor: int, request: bytes) -> bool:
    """False if another holds it."""
    try:
        fcntl.fcntl(descriptor, _SET, request)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        if error.errno != errno.EBADF:  # Who may only read a file cannot harm it.
            raise
    return True


def _wait(attempt: Callable[[], bool], timeout: float) -> None:
    deadline, pause = time.monotonic() + timeout, 0.0005
    while not attempt():
        if time.monotonic() >= deadline:
            raise TimeoutError("database is locked")
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _open(path: str) -> int:
    return os.open(path, os.O_RDWR if is_writable(path) else os.O_RDONLY)


@dataclass
class _File:
    """This process's one descriptor of a database or its index. Its connections share the locks."""

    descriptor: int
    index: str
    users: int = 0
    holders: Counter[Span] = field(default_factory=Counter)

    def hold(self, span: Span) -> bool:
        kind = fcntl.F_WRLCK if span == _DOOR else fcntl.F_RDLCK
        with forking.gate:
            held = _lock(self.descriptor, _request(kind, *span))
            self.holders[span] += held
        return held

    def let_go(self, span: Span) -> None:
        with forking.gate:
            self.holders[span] -= 1
            if not self.holders[span]:
                fcntl.fcntl(self.descriptor, _SET, _request(fcntl.F_UNLCK, *span))

    def hand_back(self, span: Span) -> None:
        """SQLite may have lost its own lock, which the app's own connections still count on."""
        with suppress(OSError):
            fcntl.lockf(self.descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, *span[::-1])


_files: dict[forking.FileId | None, _File] = {}


class LastingLocks:
    """Those of one connection. A wait that is too long raises `TimeoutError`."""

    def __init__(self, path: str, timeout: float) -> None:
        self._path, self._timeout = path, timeout
        self._used: list[_File] = []
        self._held: list[tuple[_File, Span]] = []
        self._wal: int | None = None
        self._locked = False

    def _use(self, suffix: str) -> _File:
        with forking.gate:
            key = forking.file_id(self._path + suffix)
            if key not in _files:
                _files[key] = _File(_open(self._path + suffix), f"{self._path}-shm", users=1)
            else:
                _files[key].users += 1
            self._used.append(_files[key])
        return self._used[-1]

    def _hold(self, file: _File, span: Span) -> None:
        _wait(lambda: file.hold(span), max(self._timeout, _DOOR_PATIENCE))
        self._held.append((file, span))

    def _let_go(self, *spans: Span) -> None:
        for file, span in [one for one in self._held if one[1] in spans]:
            self._held.remove((file, span))
            file.let_go(span)

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Around SQLite's first query. A file that is not in WAL mode gets no locks."""
        in_wal_mode = False
        try:
            with _where_possible():
                if _SET and self._path:
                    self._hold(database := self._use(""), _DOOR)
                    version = os.pread(database.descriptor, 1, _WAL_VERSION_AT)
                    in_wal_mode = version == _WAL_VERSION
                    # To play a journal back, SQLite needs the file to itself.
                    if in_wal_mode and not os.path.exists(f"{self._path}-journal"):
                        self._hold(database, _SHARED)
            yield
            with _where_possible():
                if in_wal_mode:
                    self._hold(database, _SHARED)
                    self._hold(self._use("-shm"), _SWITCH)
                    self._wal = _open(f"{self._path}-wal")
        finally:
            self._let_go(_DOOR)

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Around SQLite's closing, which as the last empties the WAL, and deletes it."""
        try:
            if self._wal is not None:
                self.release()
                with suppress(TimeoutError):
                    self._hold(self._used[0], _DOOR)
                for file, span in self._held:
                    if span != _DOOR and file.users == 1:
                        file.hand_back(span)
            self._let_go(_SHARED, _SWITCH)
            yield
        finally:
            self._let_go(_SHARED, _SWITCH, _DOOR)
            with forking.gate:
                for file in self._used:
                    file.users -= 1
                self.disown()
                _sweep()

    def disown(self) -> None:
        """A child's copy of the descriptor would keep a killed parent's locks alive."""
        wal, self._wal, self._used, self._held = self._wal, None, [], []
        if wal is not None:
            with suppress(OSError):
                os.close(wal)

    def read(self) -> None:
        if self._wal is not None:
            self._locked = True
            _lock(self._wal, _request(fcntl.F_RDLCK, *_READERS))

    def write(self) -> None:
        if (wal := self._wal) is not None:
            self._locked, request = True, _request(fcntl.F_WRLCK, *_WRITER)
            if not _lock(wal, request):
                _wait(lambda: _lock(wal, request), self._timeout)

    def release(self) -> None:
        if self._locked and self._wal is not None:
            fcntl.fcntl(self._wal, _SET, _request(fcntl.F_UNLCK, 0, 0))
            self._locked = False

    def others_read(self) -> bool:
        if self._wal is None:
            return False
        found = fcntl.fcntl(self._wal, _GET, _request(fcntl.F_WRLCK, *_READERS))
        return bool(struct.unpack_from("h", found, _TYPE_AT)[0] != fcntl.F_UNLCK)


@contextmanager
def _where_possible() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NOT_HERE:
            raise


def _sweep() -> None:
    """Closes the descriptors of databases that nobody has open.

    Any sooner, that would itself drop the locks of a connection that the application made.
    """
    for key, file in list(_files.items()):
        if not file.users and not os.path.exists(file.index) and key in _files:
            os.close(_files.pop(key).descriptor)


def _close_inherited() -> None:
    while _files:
        with suppress(OSError):
            os.close(_files.popitem()[1].descriptor)


forking.in_child.append(_close_inherited)
