"""Helpers for writing SQL, for taking its text apart, and for reading its rows."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import msgspec

EACH = "(SELECT value FROM json_each(?))"
"""A subquery over a list parameter made by `listed`."""
SOURCE, TARGET = "source_id", "target_id"
"""The columns of a link table."""

T = TypeVar("T")
_TOKEN = re.compile(
    r"""--[^\n]*|/\*.*?\*/|'(?:[^']|'')*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\]|[\w$]+|\S""",
    re.S,
)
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


class Term(NamedTuple):
    """A word or a parenthesised group."""

    text: str
    start: int
    end: int


def terms(text: str) -> Iterator[Term]:
    depth = start = 0
    for token in _TOKEN.finditer(text):
        if token[0].startswith(("--", "/*")):
            continue
        if not depth:
            start = token.start()
        depth += (token[0] == "(") - (token[0] == ")")
        if not depth:
            yield Term(text[start : token.end()], start, token.end())


def unquoted(word: str) -> str:
    if word[0] in '"`':
        return word[1:-1].replace(word[0] * 2, word[0])
    return word[1:-1] if word[0] == "[" else word


def words(text: str) -> tuple[str, ...]:
    """SQL in a form that ignores spacing, quoting and the case of names."""
    return tuple(w if w[0] == "'" else unquoted(w).lower() for w in _TOKEN.findall(text))


def mentions(text: str, column: str) -> bool:
    """Whether an expression names a column. A function of the same name does not count."""
    found = words(text)
    return any(
        word == column.lower() and found[at + 1 : at + 2] != ("(",) for at, word in enumerate(found)
    )


def group(text: str) -> Term:
    return next((term for term in terms(text) if term.text.startswith("(")), Term("()", 0, 0))
