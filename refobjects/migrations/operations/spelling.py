"""How each column type stores a value. What could mean two things, or would be rounded, is refused.

Every replica converts for itself, so nothing here may depend on the machine or on its settings.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, time
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

import sqlalchemy as sa

from refobjects.migrations.operations import bridging
from refobjects.protocol.effectors import Value

_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?\s*", re.ASCII)
_DAY = re.compile(r"\d{4}-?\d\d-?\d\d([Tt ]|$)")
"""Python would also take a week for its Monday, and a date's zone for its time of day."""
_TRUTHS = dict.fromkeys(("1", "t", "true", "y", "yes", "on"), 1)
_TRUTHS |= dict.fromkeys(("0", "f", "false", "n", "no", "off"), 0)
_DIGITS = 15
"""How many decimal digits always survive a double."""
_INTEGERS = range(-(2**63), 2**63)
_UNFIT = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError)


class Spelling(NamedTuple):
    write: Callable[[Any], Value]
    is_loose: bool = False
    """The type also reads other spellings of a value, which a query would then miss."""
    also_reads: Callable[[Any], bool] = lambda _: False
    """What no conversion stores, but the type reads rightly, if only by rounding it."""

    def of(self, value: object) -> Value:
        """None if the type cannot hold it."""
        try:
            return None if value is None else self.write(value)
        except _UNFIT:
            return None

    def fits(self, stored: Value) -> bool:
        return self.of(stored) == stored

    def reads(self, stored: Value) -> bool:
        try:
            return self.fits(stored) or self.also_reads(stored)
        except _UNFIT:
            return False

    def fits_as_number(self, stored: Value) -> bool:
        """Whether it would, once SQLite had taken it for a number."""
        if not isinstance(stored, int | str) or not _NUMBER.fullmatch(str(stored)):
            return False
        number = float(stored)
        return self.fits(int(number) if number.is_integer() else number)


def of_type(kind: Any) -> Spelling:
    """A type that is not known here takes any value as it is."""
    while isinstance(kind, sa.TypeDecorator):
        kind = kind.impl_instance
    if isinstance(kind, sa.Enum):
        return Spelling(partial(_member, kind.enums))
    if isinstance(kind, sa.Numeric) and not isinstance(kind, sa.Float):
        return Spelling(partial(_decimal, kind.scale), is_loose=True, also_reads=_is_number)
    known = (spelling for base, spelling in _SPELLINGS if isinstance(kind, base))
    return next(known, Spelling(lambda value: value))


def meant(type: str, stored: Value, target: Any) -> object:
    """What a stored value of an SQL type stands for, on its way to the type `target`."""
    name, to_text = bridging.type_name(type), isinstance(target, sa.String)
    if name == "JSON" and isinstance(stored, str):
        try:
            value = json.loads(stored)
        except _UNFIT:
            return stored
        return value if value is None or isinstance(value, str) else stored
    if name == "BOOLEAN" and stored in (0, 1) and (to_text or isinstance(target, sa.JSON)):
        return "true" if stored else "false"
    if to_text and isinstance(stored, int | float) and (places := bridging.scale(type)):
        padded = f"{Decimal(repr(stored)):.{places}f}"
        return padded if float(padded) == stored else stored
    if isinstance(target, sa.JSON) and name in ("DATE", "TIME", "DATETIME", "TIMESTAMP"):
        return json.dumps(stored) if isinstance(stored, str) else stored
    return stored


def _is_number(stored: Any) -> bool:
    return isinstance(stored, int | float)


def _is_json(stored: Any) -> bool:
    json.loads(stored)
    return True


def _exact(value: Any) -> Decimal:
    if not isinstance(value, int | float) and not _NUMBER.fullmatch(value):
        raise ValueError(value)
    return Decimal(value)


def _integer(value: Any) -> int:
    number = _exact(value)
    if number != int(number) or int(number) not in _INTEGERS:
        raise ValueError(value)
    return int(number)


def _float(value: Any) -> float:
    exact = _exact(value)
    number, is_whole = float(exact), str(value).strip().lstrip("+-").isdigit()
    if (is_whole and Decimal(number) != exact) or (math.isinf(number) and exact.is_finite()):
        raise ValueError(value)
    return number


def _decimal(places: int | None, value: Any) -> int | float:
    number = Decimal(f"{value:.{_DIGITS}g}") if isinstance(value, float) else _exact(value)
    if number == int(number) and int(number) in _INTEGERS:
        return int(number)
    stored = float(number)
    forms = [f".{_DIGITS}g"] + [f".{places}f"] * (places is not None)
    if any(Decimal(format(stored, form)) != number for form in forms):
        raise ValueError(value)
    return stored


def _boolean(value: Any) -> int:
    return _TRUTHS[value.strip().lower() if isinstance(value, str) else str(_integer(value))]


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _bytes(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str.encode(value)


def _member(members: Sequence[str], value: Any) -> str:
    if (text := _text(value)) in members:
        return text
    (member,) = (one for one in members if one.lower() == text.lower())
    return member


def _uuid(value: Any) -> str:
    return (UUID(bytes=value) if isinstance(value, bytes) else UUID(str.strip(value))).hex


def _moment(value: Any) -> datetime:
    if not _DAY.match(text := str.strip(value)):
        raise ValueError(value)
    return datetime.fromisoformat(text)


def _datetime(value: Any) -> str:
    read = _moment(value)
    return (read.astimezone(UTC) if read.tzinfo else read).isoformat(" ", "microseconds")


def _date(value: Any) -> str:
    read = _moment(value)
    if read.tzinfo or read.time() != time():
        raise ValueError(value)
    return read.date().isoformat()


def _time(value: Any) -> str:
    if ":" not in value:  # Or 2024-03 would be 20:24, three hours behind UTC.
        raise ValueError(value)
    return time.fromisoformat(str.strip(value)).isoformat("microseconds")


def _json(value: Any) -> Value:
    if isinstance(value, int | float):
        return value
    read = json.loads(text := _text(value), parse_constant=_exact)
    return _integer(read) if type(read) is int else text


ID = Spelling(_uuid, is_loose=True)
_SPELLINGS: list[tuple[Any, Spelling]] = [
    (sa.Boolean, Spelling(_boolean, also_reads=_is_number)),
    (sa.Integer, Spelling(_integer)),
    (sa.Float, Spelling(_float)),
    (sa.DateTime, Spelling(_datetime, is_loose=True)),
    (sa.Date, Spelling(_date, is_loose=True)),
    (sa.Time, Spelling(_time, is_loose=True)),
    (sa.Uuid, ID),
    (sa.JSON, Spelling(_json, also_reads=_is_json)),
    (sa.LargeBinary, Spelling(_bytes)),
    (sa.String, Spelling(_text)),
]
