"""Values come back as they were written, or the write is refused.

Left alone, SQLite and its dialect would drop a time zone, round a Decimal to a double and then to
ten places, and store NaN as NULL.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime, time
from decimal import Decimal
from typing import Any
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from refobjects.errors import WriteRefused
from refobjects.orm import compat

Processor = Callable[[Any], Any]
Check = Callable[[Any], str | None]
"""From a value to the reason why it cannot be stored."""

_DIGITS = 15
"""How many decimal digits always survive a double."""
_INTEGERS = range(-(2**63), 2**63)
TOO_LARGE = "SQLite's integers have 64 bits. Store it as text, with a TypeDecorator"


def _inherited(parent: object, method: str, *arguments: object) -> Processor:
    """Calls one of SQLAlchemy's untyped methods."""
    processor: Processor = getattr(parent, method)(*arguments)
    return processor


class _DateTime(sqlite.DATETIME):
    """An aware value is stored in UTC, so that its text sorts and compares as its instant does."""

    def bind_processor(self, dialect: sa.Dialect) -> Processor:
        plain = _inherited(super(), "bind_processor", dialect)

        def process(value: Any) -> Any:
            if isinstance(value, datetime) and value.utcoffset() is not None:
                return value.astimezone(UTC).isoformat(" ", "microseconds")
            return plain(value)

        return process


class _Time(sqlite.TIME):
    def bind_processor(self, dialect: sa.Dialect) -> Processor:
        plain = _inherited(super(), "bind_processor", dialect)

        def process(value: Any) -> Any:
            if isinstance(value, time) and value.utcoffset() is not None:
                return value.isoformat("microseconds")
            return plain(value)

        return process


class _Numeric(sa.Numeric[Any]):
    def bind_processor(self, dialect: sa.Dialect) -> Processor:
        return _to_number

    def result_processor(self, dialect: sa.Dialect, coltype: object) -> Processor | None:
        narrow = self.scale is not None and (self.precision or 0) in range(1, _DIGITS + 1)
        if narrow or not self.asdecimal or self.decimal_return_scale is not None:
            return _inherited(super(), "result_processor", dialect, coltype)
        places = None if self.scale is None else f".{self.scale}f"

        def process(value: Any) -> Decimal | None:
            if value is None:
                return None
            number = Decimal(f"{value:.{_DIGITS}g}" if isinstance(value, float) else value)
            return Decimal(format(number, places)) if places else number

        return process


def _to_number(value: Any) -> int | float | None:
    if value is None:
        return None
    number = float(value)
    if 2**53 <= abs(number) <= 2**63 and value == int(value) and int(value) in _INTEGERS:
        return int(value)
    return number


COLUMN_TYPES: dict[Any, Any] = {
    sa.DateTime: _DateTime,
    sa.TIMESTAMP: _DateTime,
    sa.Time: _Time,
    sa.Numeric: _Numeric,
    sa.Float: sa.Float,  # In SQLAlchemy 2.0 it is a Numeric.
    # These carry a storage format of the user's choosing.
    sqlite.DATETIME: sqlite.DATETIME,
    sqlite.TIME: sqlite.TIME,
}

_checks: WeakKeyDictionary[Any, list[tuple[str, Check]]] = WeakKeyDictionary()


def require_storable(context: Any) -> None:
    """Checks the values that an INSERT or UPDATE is about to store."""
    compiled = context.compiled
    checks = _checks.get(compiled)
    if checks is None:
        checks = _checks[compiled] = [
            (name, check)
            for name, kind in compat.written_parameters(compiled)
            if (check := _check_for(kind, context.dialect))
        ]
    for name, check in checks:
        for row in context.compiled_parameters:
            if (value := row.get(name)) is not None and (reason := check(value)):
                table = compiled.compile_state.statement.table.name
                raise WriteRefused(f"{table}.{name} cannot hold {value!r} unchanged. {reason}.")


def _check_for(declared: Any, dialect: sa.Dialect) -> Check | None:
    kind = declared.dialect_impl(dialect)
    if isinstance(kind, sa.TypeDecorator):
        inner = _check_for(kind.impl_instance, dialect)
        if inner is None or type(kind).bind_processor is not sa.TypeDecorator.bind_processor:
            return None
        if type(kind).process_bind_param is sa.TypeDecorator.process_bind_param:
            return inner
        return lambda value: inner(kind.process_bind_param(value, dialect))
    if isinstance(kind, sa.Numeric | sa.Float):
        return _number_check(kind, dialect)
    if isinstance(kind, sa.Enum):
        return _enum_check(kind, dialect)
    if isinstance(kind, sa.Integer):
        return _integer
    if isinstance(kind, sa.JSON):
        return _json
    if isinstance(kind, sa.Date):
        return lambda v: "Pass its .date(), or use DateTime" if isinstance(v, datetime) else None
    if isinstance(kind, sa.DateTime | sa.Time):
        return _zone_check(isinstance(kind, _DateTime | _Time))
    return None


def _number_check(kind: Any, dialect: sa.Dialect) -> Check:
    store = kind.bind_processor(dialect) or float
    load = kind.result_processor(dialect, None) or (lambda number: number)
    places = getattr(kind, "scale", None)
    room = f"{_DIGITS} significant digits" + (f" and {places} places" if places is not None else "")

    def check(value: Any) -> str | None:
        if value != value:
            return "SQLite would store NaN as NULL. Write None"
        exact = isinstance(value, int) or (isinstance(value, Decimal) and kind.asdecimal)
        if exact and load(store(value)) != value:
            return f"The column keeps {room}. Round it, or store it as text with a TypeDecorator"
        return None

    return check


def _enum_check(kind: sa.Enum, dialect: sa.Dialect) -> Check:
    known = set(kind.enums)

    def check(value: Any) -> str | None:
        if type(value) is str and value not in known and not _is_member(kind, value):
            return f"No replica could read it back. Use one of {', '.join(map(repr, kind.enums))}"
        return None

    return check


def _is_member(kind: sa.Enum, value: str) -> bool:
    members: Any = kind.enum_class or ()
    return any(value == member for member in members)


def _zone_check(keeps_offsets: bool) -> Check:
    def check(value: Any) -> str | None:
        if getattr(value, "tzinfo", None) and not (keeps_offsets and value.utcoffset() is not None):
            return "Its time zone would be lost. Use DateTime or Time, and a zone with an offset"
        return None

    return check


def _integer(value: Any) -> str | None:
    if type(value) is int:
        return None if value in _INTEGERS else TOO_LARGE
    return "SQLite would store NaN as NULL. Write None" if value != value else None


def _json(value: Any) -> str | None:
    if type(value) is int and value not in _INTEGERS:
        return "SQLite would round a bare number of that size. Put it in a list or an object"
    return None
