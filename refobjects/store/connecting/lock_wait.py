"""Waiting for the write lock in a way that the caller chooses, where the usual one will not do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from refobjects.store.connecting.connection import Connection

Manner = Callable[[Connection, Callable[[], None]], None]
"""Calls its second argument, which begins a write on the first, until it succeeds or gives up."""
_manner: ContextVar[Manner | None] = ContextVar("refobjects_lock_wait", default=None)


def take(db: Connection, begin: Callable[[], None]) -> None:
    if manner := _manner.get():
        manner(db, begin)
    else:
        begin()


@contextmanager
def chosen(manner: Manner | None) -> Iterator[None]:
    """How the writes of this block wait. None is the usual way."""
    token = _manner.set(manner)
    try:
        yield
    finally:
        _manner.reset(token)


def declined() -> AbstractContextManager[None]:
    """The writes of this block fail at once if the file is locked."""
    return chosen(lambda db, begin: within(0, db, begin))


def timeout(db: Connection) -> float:
    return db._locks._timeout


def within(seconds: float, db: Connection, begin: Callable[[], None]) -> None:
    """One try, which waits no longer than this."""
    usual = timeout(db)
    _set_timeout(db, min(seconds, usual))
    try:
        begin()
    finally:
        _set_timeout(db, usual)


def _set_timeout(db: Connection, seconds: float) -> None:
    db._locks._timeout = seconds
    db.execute(f"PRAGMA busy_timeout = {int(min(seconds * 1000, 2**31 - 1))}").fetchall()
