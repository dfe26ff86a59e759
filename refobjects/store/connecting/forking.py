"""Keeping connections out of a forked child.

A child inherits SQLite's memory of which locks its process holds, and none of the locks. Even its
own new connections then take none, so another process deletes the WAL under them. Therefore:

- Before a fork, idle connections are closed. Both processes connect again when they need to.
- The child disowns any that was in use, and is refused that file.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol
from weakref import WeakSet

from refobjects.errors import StorageError

PATIENCE = 2.0
"""How long a fork waits for the library's own work on other threads, such as a sync's step."""

FileId = tuple[int, int]


class Open(Protocol):
    file_id: FileId | None

    def disown(self) -> None: ...


class Pool(Protocol):
    def close_idle(self) -> None: ...


def refusal(path: object) -> StorageError:
    return StorageError(
        f"{path} was in use when this process was forked, and SQLite would lose a child's "
        "commits. Close every session before the fork, or start the process with "
        "multiprocessing's 'spawn' method. If a server forks without telling Python, as uWSGI "
        "does, have it load the app in each worker."
    )


gate = threading.RLock()
"""No fork happens while this is held. It guards all the process-wide state of this package."""
connections: WeakSet[Open] = WeakSet()
pools: WeakSet[Pool] = WeakSet()
borrowers: list[int] = []
"""The threads on which the library is using a connection, once for each."""
in_child: list[Callable[[], None]] = []
_refused: set[FileId | None] = set()
_process = os.getpid()


def file_id(path: str | os.PathLike[str]) -> FileId | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


def is_refused(file: FileId | None) -> bool:
    if os.getpid() != _process:  # A fork from C runs no hook.
        _disown_all()
    return file in _refused


def _before() -> None:
    deadline, me = time.monotonic() + PATIENCE, threading.get_ident()
    gate.acquire()
    while any(thread != me for thread in borrowers) and time.monotonic() < deadline:
        gate.release()
        try:
            time.sleep(0.001)
        finally:
            gate.acquire()
    for pool in list(pools):
        with suppress(Exception):  # What stays open is disowned.
            pool.close_idle()


def _disown_all() -> None:
    global _process
    _process = os.getpid()
    for connection in list(connections):
        _refused.add(connection.file_id)
        connection.disown()
    connections.clear()
    borrowers[:] = [thread for thread in borrowers if thread == threading.get_ident()]
    for reset in in_child:
        reset()


def _after_in_child() -> None:
    _disown_all()
    gate.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before, after_in_parent=gate.release, after_in_child=_after_in_child
    )
