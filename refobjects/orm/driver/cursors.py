"""Results that are still being read when their snapshot has to end.

An unfinished SELECT pins its snapshot, and SQLite lets no connection write from an old one. So
the rest of its rows are read into memory first, and the loop that uses them goes on undisturbed.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any
from weakref import ref

from refobjects.orm.compat.greenlets import AwaitedCursor

_TIDY_AT = 100


class Cursor(sqlite3.Cursor, AwaitedCursor):
    streaming = False
    """Whether its result was asked for in parts, and so may be large."""
    rest: Iterator[Any] = iter(())

    def read_ahead(self) -> None:
        """It may have read ahead before, and since run another statement."""
        self.rest = iter([*self.rest, *sqlite3.Cursor.fetchall(self)])
        self.__class__ = _ReadAhead


class _ReadAhead(Cursor):
    def fetchone(self) -> Any:
        return next(self.rest, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(islice(self.rest, self.arraysize if size is None else size))

    def fetchall(self) -> list[Any]:
        return list(self.rest)


class OpenCursors:
    def __init__(self) -> None:
        self._cursors: list[ref[Cursor]] = []
        self._limit = _TIDY_AT

    def watch(self, cursor: Cursor) -> None:
        self._cursors.append(ref(cursor))
        if len(self._cursors) > self._limit:
            self._cursors = [weak for weak in self._cursors if weak()]
            self._limit = 2 * len(self._cursors) + _TIDY_AT

    def read_ahead(self, streams: bool = True) -> None:
        """Finishes every statement. Without `streams`, those read in parts are closed instead."""
        cursors, self._cursors = self._cursors, []
        for weak in cursors:
            if (cursor := weak()) is None:
                continue
            if cursor.streaming and not streams:
                cursor.close()
                continue
            with suppress(sqlite3.ProgrammingError):  # It has been closed.
                cursor.read_ahead()
