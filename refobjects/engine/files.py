"""Making a database file appear whole or not at all, and tidying up after a process that died.

A file is built as `NAME.TOKEN.partial`. Its maker holds a SQLite lock on `NAME.TOKEN.partial-lock`,
which the system releases however the maker ends. A lock that can be taken marks a leftover.
"""

from __future__ import annotations

import os
import re
import secrets
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from refobjects.engine.database import TIMEOUT, explained
from refobjects.errors import StorageError
from refobjects.store.connecting.addresses import address
from refobjects.store.connecting.disk import sync_to_disk

if sys.platform != "win32":
    import fcntl

_LOCK = re.compile(r"(.+)\.[0-9a-f]{8}\.partial-lock", re.S)
_COMPANIONS = ("-wal", "-shm", "-journal")
_PAUSE = 0.01


class Taken(StorageError):
    """There is something at the path already."""


@contextmanager
def new_file(path: Path, *, tidy: bool = True) -> Iterator[Path]:
    """An empty scratch file, which becomes `path`, whole and durable, if the block ends well.

    An earlier file's journal is removed, or without `tidy` refused.
    """
    orphans = [companion for companion in _companions(path) if os.path.lexists(companion)]
    if os.path.lexists(path):
        raise _taken(path)
    _require_no_journal(path, orphans)
    if orphans and not tidy:
        raise StorageError(
            f"{path} is missing, but {orphans[0].name} is still there, and may hold its latest "
            "work. If the file was moved, put it back. To start afresh, remove "
            f"{', '.join(orphan.name for orphan in orphans)}."
        )
    with scratch_file(path) as partial:
        with _writing(path):
            for orphan in orphans:  # SQLite would play an earlier file's journal into this one.
                orphan.unlink(missing_ok=True)
        yield partial
        with _writing(path), explained(path):
            _absorb_wal(partial)
            sync_to_disk(partial)
            _publish(partial, path)
            sync_to_disk(path.parent)


def _require_no_journal(path: Path, companions: list[Path]) -> None:
    """SQLite goes by the name alone, and would delete a database that it takes for a journal."""
    clashes = [(one, path) for one in companions if _is_database(one)]
    for suffix in _COMPANIONS:
        owner = Path(str(path)[: -len(suffix)])
        if path.name.lower().endswith(suffix) and _is_database(owner):
            clashes.append((path, owner))
    for journal, database in clashes:
        raise StorageError(
            f"SQLite would take {journal} for the journal of {database}. Name another file."
        )


def _is_database(path: Path) -> bool:
    """It asks SQLite, since closing a plain handle would drop this process's locks on the file."""
    if not path.is_file():
        return False
    uri = address(path, "mode=ro&immutable=1")
    with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as db:
        return bool(db.execute("PRAGMA page_count").fetchone()[0])
    return False


def sweep(folder: Path) -> None:
    """Removes the scratch files of processes that are gone."""
    for _, leftover in _locks(folder):
        with suppress(OSError, sqlite3.Error):
            with _hold(leftover, timeout=0):
                _discard(leftover.with_suffix(".partial"))
            leftover.unlink()


@contextmanager
def scratch_file(beside: Path) -> Iterator[Path]:
    """An empty file that lasts as long as the block. Leftovers in its folder are removed first."""
    sweep(beside.parent)
    partial = beside.absolute().with_name(f"{beside.name}.{secrets.token_hex(4)}.partial")
    lock = partial.with_suffix(".partial-lock")
    try:
        with ExitStack() as stack:
            with _writing(beside), explained(beside):
                lock.touch(exist_ok=False)
                stack.enter_context(_hold(lock, TIMEOUT))
                sync_to_disk(partial.parent)  # Without its lock, a leftover would never be found.
                partial.touch(exist_ok=False)
            yield partial
    finally:
        with suppress(OSError):  # What cannot be removed now is a leftover.
            _discard(partial)
            lock.unlink()


def is_being_written(path: Path) -> bool:
    """Whether some live process is building a file that is to become `path`."""
    for name, lock in _locks(path.parent):
        if name == path.name:
            try:
                with _hold(lock, timeout=0):
                    pass
            except sqlite3.Error:
                return True
    return False


def is_free(path: Path, timeout: float) -> bool:
    """Whether nothing is at a path, once any process that is building a file for it has ended."""
    deadline = time.monotonic() + timeout
    while not os.path.lexists(path) and is_being_written(path):
        if time.monotonic() >= deadline:
            raise StorageError(
                f"{path} is still being made by another process. Try again when that has ended, "
                "or pass a longer timeout."
            )
        time.sleep(_PAUSE)
    return not os.path.lexists(path)


def _locks(folder: Path) -> list[tuple[str, Path]]:
    """The lock files in a folder, each with the name of the file that it is for."""
    try:
        matches = map(_LOCK.fullmatch, os.listdir(folder))
    except OSError:
        return []
    return [(match[1], folder / match[0]) for match in matches if match]


@contextmanager
def _hold(lock: Path, timeout: float) -> Iterator[None]:
    """Only a maker waits, and only a maker brings back a lock that was swept before it held it."""
    uri = address(lock, "mode=rwc" if timeout else "mode=rw")
    with closing(sqlite3.connect(uri, timeout=timeout, check_same_thread=False, uri=True)) as db:
        db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        yield


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{path} cannot be written: {error.strerror}. Check that its folder exists, "
            "is writable and has room."
        ) from error


def _taken(path: Path) -> Taken:
    return Taken(f"{path} already exists. Open it, or choose another path.")


def _absorb_wal(path: Path) -> None:
    """Closing a database does this too, but says nothing if the disk is too full for it."""
    if os.path.exists(f"{path}-wal"):
        with closing(sqlite3.connect(path)) as db:
            if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                raise StorageError(f"{path} is in use by another program. Close that, and retry.")


def _publish(partial: Path, path: Path) -> None:
    """Unlike a rename, a link cannot replace a file that another process has made meanwhile."""
    try:
        os.link(partial, path)
    except OSError:  # The name is taken, or the file system has no links, as on a USB stick.
        with _alone_in(path.parent):
            if os.path.lexists(path):
                raise _taken(path) from None
            os.rename(partial, path)
    else:
        with suppress(OSError):  # It is discarded again.
            partial.unlink()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keeps other makers from renaming at the same moment. On Windows no rename replaces a file."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _companions(path: Path) -> list[Path]:
    return [Path(f"{path}{suffix}") for suffix in _COMPANIONS]


def _discard(path: Path) -> None:
    found = [each for each in (path, *_companions(path)) if os.path.lexists(each)]
    for each in found:
        each.unlink(missing_ok=True)
    if found:
        sync_to_disk(path.parent)
