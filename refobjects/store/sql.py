"""Helpers for writing SQL, and for reading its rows."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import starmap
from typing import Any, TypeVar

import msgspec

EACH = "(SELECT value FROM json_each(?))"
"""A subquery over a list parameter made by `listed`."""
SOURCE, TARGET = "source_id", "target_id"
"""The columns of a link table."""

T = TypeVar("T")
_encode = msgspec.json.Encoder().encode


def listed(values: Iterable[object]) -> str:
    return _encode(list(values)).decode()


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def names(columns: Iterable[str]) -> str:
    return ", ".join(map(quote, columns))


def marks(count: int) -> str:
    return ", ".join("?" * count)


def column(rows: Iterable[Sequence[Any]]) -> list[Any]:
    """The values of a query that selects one column."""
    return [value for (value,) in rows]


def streamed(rows: sqlite3.Cursor, make: Callable[..., T]) -> Generator[T]:
    """Reads rows as they are asked for. A reader that stops early closes the generator.

    Until then the unfinished query pins its snapshot.
    """
    try:
        yield from starmap(make, rows)
    finally:
        rows.close()
