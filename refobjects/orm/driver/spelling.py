"""A date or a time that SQL has computed is stored as the models would have written it.

SQLite compares them as text. `CURRENT_TIMESTAMP` writes no microseconds and a parameter has six
digits of them, so a query would miss the row whose value it was given.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from refobjects.orm.driver.values import COLUMN_TYPES, Processor

Spellings = dict[tuple[str, str], Processor]
"""By table and column, from a stored value to that in the models' spelling."""

_USUAL = {
    COLUMN_TYPES[sa.DateTime]: re.compile(r".{10} .{8}\.\d{6}(\+00:00)?"),
    COLUMN_TYPES[sa.Time]: re.compile(r".{8}\.\d{6}"),
}
"""By type, what need not be parsed. A type with a storage format of the user's is not here."""


def spellings(tables: Iterable[sa.Table], dialect: sa.Dialect) -> Spellings:
    found = {}
    for table in tables:
        for column in table.columns:
            kind = column.type.dialect_impl(dialect)
            while _passes_through(kind):
                kind = kind.impl_instance  # type: ignore[attr-defined]
            if type(kind) in _USUAL:
                found[table.name, column.name] = _respelling(kind, dialect)
    return found


def _passes_through(kind: Any) -> bool:
    return bool(type(kind).bind_processor is sa.TypeDecorator.bind_processor)


def _respelling(kind: Any, dialect: sa.Dialect) -> Processor:
    usual = _USUAL[type(kind)].fullmatch
    write, read = kind.bind_processor(dialect), kind.result_processor(dialect, None)

    def respell(value: Any) -> Any:
        if type(value) is str and not usual(value):
            with suppress(ValueError, OverflowError):  # What cannot be read is kept as it is.
                return write(read(value))
        return value

    return respell
