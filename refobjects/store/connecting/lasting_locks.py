"""Locks that outlast the application's reading of its own files.

SQLite takes POSIX locks, and a process loses all of those on a file when it closes any descriptor
of it, as zipping or hashing the file does. So they are repeated here as locks of an open file
description, which Linux and macOS have. On Windows SQLite's own locks last.

- While a process is connected, it holds the two ranges by which SQLite tells that it is not the
  last to close, nor the first to open. Every SQLite program heeds these.
- A transaction holds a byte of the WAL, which SQLite itself never locks: one for the writer, and
  another that readers share. Writers and checkpoints of this library heed these.
"""

from __future__ import annotations

import os
import struct
import sys
from contextlib import suppress
from dataclasses import dataclass

from refobjects.store.connecting import forking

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

_CONNECTED = {"": (0x40000002, 510), "-shm": (128, 1)}
"""By a file's suffix, SQLite's SHARED range and its "dead man's switch"."""
_WRITER, _READERS = 0, 1


@dataclass
class _Hold:
    """This process's descriptor of a database or its WAL index."""

    descriptor: int
    span: tuple[int, int]
    index: str
    users: int = 0

    def join(self) -> None:
        fcntl.fcntl(self.descriptor, _SET, _request(fcntl.F_RDLCK, *self.span))
        self.users += 1

    def leave(self) -> None:
        """The last user gives SQLite its own lock back, so that it can close in the usual way."""
        self.users -= 1
        if not self.users:
            with suppress(OSError):
                fcntl.lockf(self.descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, *self.span[::-1])
            fcntl.fcntl(self.descriptor, _SET, _request(fcntl.F_UNLCK, *self.span))


_holds: dict[forking.FileId | None, _Hold] = {}


class LastingLocks:
    """Those of one connection."""

    def __init__(self, path: str) -> None:
        self._holds: list[_Hold] = []
        self._locked = False
        self._write, self._read = (
            _request(fcntl.F_WRLCK, _WRITER, 1),
            _request(fcntl.F_RDLCK, _READERS, 1),
        )
        self._unlock = _request(fcntl.F_UNLCK, 0, 0)
        wal = f"{path}-wal"
        self._wal = os.open(wal, os.O_RDWR if _may_write(wal) else os.O_RDONLY)
        try:
            for suffix, span in _CONNECTED.items():
                key = forking.file_id(path + suffix)
                if key not in _holds:
                    _holds[key] = _Hold(os.open(path + suffix, os.O_RDONLY), span, f"{path}-shm")
                _holds[key].join()
                self._holds.append(_holds[key])
        except BaseException:
            self.close()
            raise

    @classmethod
    def take(cls, path: str) -> LastingLocks | None:
        """For a connection that has the WAL open. None if this system has no such locks."""
        if _SET:
            with forking.gate, suppress(OSError):
                return cls(path)
        return None

    def read(self) -> None:
        self._locked = True
        fcntl.fcntl(self._wal, _SET, self._read)

    def write(self) -> bool:
        """False if another connection is writing."""
        self._locked = True
        try:
            fcntl.fcntl(self._wal, _SET, self._write)
        except (BlockingIOError, PermissionError):
            return False
        except OSError:  # The WAL is read-only, which SQLite is about to say.
            pass
        return True

    def release(self) -> None:
        if self._locked:
            fcntl.fcntl(self._wal, _SET, self._unlock)
            self._locked = False

    def others_read(self) -> bool:
        found = fcntl.fcntl(self._wal, _GET, _request(fcntl.F_WRLCK, _READERS, 1))
        return bool(struct.unpack_from("h", found, _TYPE_AT)[0] != fcntl.F_UNLCK)

    def close(self) -> None:
        self.release()
        os.close(self._wal)
        with forking.gate:
            for hold in self._holds:
                hold.leave()

    def disown(self) -> None:
        """In a child, whose copy of the descriptor would keep a killed parent's locks alive."""
        os.close(self._wal)


def _may_write(path: str) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def sweep() -> None:
    """Closes the descriptors of databases that nobody has open. Call it under the gate.

    Any sooner, that would itself drop the locks of a connection that the application made.
    """
    for key, hold in list(_holds.items()):
        if not hold.users and not os.path.exists(hold.index) and key in _holds:
            os.close(_holds.pop(key).descriptor)


def _close_inherited() -> None:
    while _holds:
        with suppress(OSError):
            os.close(_holds.popitem()[1].descriptor)


forking.in_child.append(_close_inherited)
