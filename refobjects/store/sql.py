"""Helpers for writing SQL."""

from __future__ import annotations

from collections.abc import Iterable

import msgspec

EACH = "(SELECT value FROM json_each(?))"
"""A subquery over a list parameter made by `listed`."""
SOURCE, TARGET = "source_id", "target_id"
"""The columns of a link table."""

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
