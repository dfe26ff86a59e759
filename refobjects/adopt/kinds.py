"""Choosing a column's type from the values that it holds.

SQLite lets any column hold anything, so the declared type is only a wish. It is granted if every
value reads back equal through it. Otherwise the values decide, and a column with values of
several types gets a type that keeps each as it is.
"""

from __future__ import annotations

import json
import math
import re
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from refobjects.adopt import dates
from refobjects.adopt.report import Report, sample
from refobjects.adopt.source import COLLATIONS, Column, Source, Table

_NAMES = {int: "int", float: "float", str: "str", bytes: "bytes"}
_WORDS = {int: "integer", float: "real", str: "text", bytes: "blob"}
_AFFINITIES: dict[str, type] = {"INTEGER": int, "REAL": float, "TEXT": str, "BLOB": bytes}
_MOST_PLACES = 10
_TRUTHS = {"t": 1, "true": 1, "y": 1, "yes": 1, "f": 0, "false": 0, "n": 0, "no": 0}


@dataclass(frozen=True)
class Kind:
    annotation: str
    store: Callable[[Any], Any]
    """From a value in the source to the one in the replica. Raises if it does not fit."""
    type: str = ""
    """The code of its SQLAlchemy type, unless the annotation implies that."""
    respells: bool = False
    """Whether `store` may return another value than it was given."""
    format: str = ""
    """For dates and times, how SQLite's `strftime` writes the spelling that the models use."""

    def fits(self, value: object) -> bool:
        try:
            self.store(value)
        except (ValueError, TypeError, ArithmeticError, RecursionError):
            return False
        return True


def _only(test: Callable[[Any], object]) -> Callable[[Any], Any]:
    def store(value: Any) -> Any:
        if not test(value):
            raise ValueError(value)
        return value

    return store


def _exactly(kind: type) -> Kind:
    return Kind(_NAMES[kind], _only(lambda value: type(value) is kind))


def _is_decimal(value: int | float) -> bool:
    """Whether it survives a Decimal with no scale, which keeps 15 digits of a double."""
    if type(value) is int:
        return True
    return math.isfinite(value) and Decimal(f"{value:.15g}") == Decimal(repr(value))


def _decimal(precision: int, scale: int) -> Kind:
    def fits(value: int | float) -> bool:
        # The models round to the scale, and to the 15 digits that a double always keeps.
        read = Decimal(f"{value:.{scale}f}")
        return read.is_finite() and read == Decimal(repr(value)) == Decimal(f"{value:.15g}")

    return Kind("Decimal", _only(fits), f"sa.Numeric({precision}, {scale})")


def _is_json(value: object) -> bool:
    """Whether it is an object or an array that loses nothing by being parsed."""

    distinct = _only(lambda pairs: len(dict(pairs)) == len(pairs))
    exact = _only(lambda text: Decimal(text) == Decimal(repr(float(text))))
    # The hook leaves an object as the list of its pairs.
    return isinstance(value, str) and isinstance(
        json.loads(value, object_pairs_hook=distinct, parse_float=exact), list
    )


def _truth(value: object) -> int:
    if type(value) is int and value in (0, 1):
        return value
    if isinstance(value, str) and value.lower() in _TRUTHS:
        return _TRUTHS[value.lower()]
    raise ValueError(value)


_FLOAT = Kind("float", _only(lambda value: type(value) in (int, float) and float(value) == value))
_BOOL = Kind("bool", _truth)
_WORDED_BOOL = replace(_BOOL, respells=True)
_DECIMAL = Kind("Decimal", _only(_is_decimal))
_JSON = Kind("Any", _only(_is_json), "sa.JSON(none_as_null=True)")
_DATE = Kind("dt.date", lambda v: dates.day(v).isoformat(), "", True, "%Y-%m-%d")
_TIME = Kind(
    "dt.time", lambda v: dates.time_of_day(v).isoformat("microseconds"), "", True, "%H:%M:%f000"
)
_DATETIME = Kind("dt.datetime", dates.stamp, "", True, "%Y-%m-%d %H:%M:%f000")


@dataclass(frozen=True)
class Survey:
    kind: Kind
    has_nulls: bool
    has_offsets: bool = False
    """Its times have offsets other than UTC's, which its kind does not keep."""


def survey(source: Source, table: Table, column: Column, default: object, report: Report) -> Survey:
    """`default` is a value of the column's default, which stands in if the column has no other."""
    label, present = table.label(column), _census(source, table, column, report)
    has_nulls = present.total() < table.count

    def values() -> Iterator[Any]:
        return source.values(table, column)

    # With no row to go by, a required column gets a type that its default fits.
    needed = [default] * (not present and column.not_null and default is not None)
    misfit = None
    for wish in _wishes(column, present):
        if [_NAMES[type_] for type_ in present] == [wish.annotation]:
            break
        if (found := next((v for v in needed or values() if not wish.fits(v)), None)) is None:
            break
        misfit = found if misfit is None else misfit
    else:
        wish = _by_values(present or Counter([type(default)] * (default is not None)), values)
    kind = _with_collation(source, table, column, wish, report)
    if misfit is not None and needed:
        report.change(
            label,
            f"Declared {column.declared}, it has no values, and the default {column.default}. It "
            f"is read as {kind.annotation.removeprefix('dt.')}, so that the default is kept.",
        )
    elif misfit is not None:
        counts = ", ".join(f"{n:,} {_WORDS[type_]}" for type_, n in present.items())
        report.change(
            label,
            f"Declared {column.declared}, it holds values such as {sample(misfit)} ({counts}). "
            f"It is read as {kind.annotation.removeprefix('dt.')}, so that nothing is lost.",
        )
    elif kind.type == "Untyped" and present:
        report.change(label, f"It has no one type, and is read as {kind.annotation}, unchanged.")
    _report_reading(label, kind, present, values, report)
    if kind is not _DATETIME:
        return Survey(kind, has_nulls)
    offsets = Counter(dates.moment(value).utcoffset() for value in values())
    if zoned := offsets.total() - offsets[None]:
        others = f" The other {offsets[None]:,} are read without one." if offsets[None] else ""
        report.change(label, f"Times with a zone ({zoned:,}) are read in UTC.{others}")
    return Survey(kind, has_nulls, any(offsets))


def _census(source: Source, table: Table, column: Column, report: Report) -> Counter[type]:
    try:
        present: Counter[type] = Counter(map(type, source.values(table, column)))
    except sqlite3.OperationalError as error:
        if "decode" not in str(error):
            raise
        column.raw_text = True
        present = Counter(map(type, source.values(table, column)))
    if column.raw_text and present[bytes]:
        query = f"SELECT count(*) FROM {table.adopted()} WHERE typeof(t.{column.sql}) = 'blob'"
        if invalid := present[bytes] - source.scalar(query):
            report.change(
                table.label(column),
                f"Its text is not valid {source.encoding} in {invalid:,} of its rows. "
                "Those values are read as their bytes.",
            )
    return present


def _wishes(column: Column, present: Counter[type]) -> list[Kind]:
    """The kinds that the declared type asks for, the closest first."""
    declared = column.declared.upper()
    words = set(re.findall("[A-Z]+", declared))
    if words & {"DATETIME", "TIMESTAMP", "TIMESTAMPTZ", "SMALLDATETIME"}:
        return [_DATETIME]
    if "DATE" in words:
        return [_DATE, _DATETIME]
    if "TIME" in words:
        return [_TIME]
    if words & {"BOOL", "BOOLEAN", "BIT"}:
        return [_WORDED_BOOL if str in present else _BOOL]
    if words & {"JSON", "JSONB"}:
        return [_JSON]
    if words & {"DECIMAL", "NUMERIC", "MONEY"}:
        sizes = [int(size) for size in re.findall("[0-9]{1,3}", declared)]
        if not sizes:
            return [] if "NUMERIC" in words else [_DECIMAL]
        precision, scale = [*sizes, 0][:2]
        wider = range(scale + 1, _MOST_PLACES + 1) if float in present else ()
        return [_decimal(precision + more - scale, more) for more in (scale, *wider)]
    if column.affinity == "REAL":
        return [_FLOAT]
    if column.affinity == "NUMERIC" or (column.affinity == "BLOB" and "BLOB" not in declared):
        return []
    return [_exactly(_AFFINITIES[column.affinity])]


def _by_values(present: Counter[type], values: Callable[[], Iterator[Any]]) -> Kind:
    if len(present) == 1:
        return _exactly(next(iter(present)))
    if present.keys() == {int, float} and all(map(_FLOAT.fits, values())):
        return _FLOAT
    types = [type_ for type_ in _NAMES if type_ in present or not present]
    annotation = " | ".join(_NAMES[type_] for type_ in types)
    return Kind(annotation, _only(lambda value: type(value) in types), "Untyped")


def _with_collation(
    source: Source, table: Table, column: Column, kind: Kind, report: Report
) -> Kind:
    """Text keeps its collation, and its declared length if it has kept to that."""
    arguments = []
    if kind.annotation == "str" and (
        size := re.search(r"CHAR\D*\( *(\d{1,9}) *\)", column.declared.upper())
    ):
        longest = source.scalar(f"SELECT max(length(t.{column.sql})) FROM {table.adopted()}")
        if (longest or 0) <= int(size[1]):
            arguments.append(str(int(size[1])))
    if column.collation != "BINARY":
        if kind.annotation == "str" and column.collation in COLLATIONS:
            arguments.append(f'collation="{column.collation}"')
        else:
            known = column.collation in COLLATIONS
            report.leave(
                f"collation {column.collation} of {table.label(column)}",
                "The column is not all text." if known else "Only the source's app has it.",
            )
    return replace(kind, type=f"sa.String({', '.join(arguments)})") if arguments else kind


def _report_reading(
    label: str,
    kind: Kind,
    present: Counter[type],
    values: Callable[[], Iterator[Any]],
    report: Report,
) -> None:
    if not present:
        return
    if kind.format:
        count, example = 0, ""
        for value in values():
            if (stored := kind.store(value)) != value:
                count += 1
                example = example or f"{value!r} as {stored!r}"
        respelled = f" The spelling changes in {count:,} of its rows: {example}." if count else ""
        report.change(label, f"Its text is read as {kind.annotation[3:]}.{respelled}")
    elif kind is _FLOAT and int in present:
        report.change(label, f"Its integers ({present[int]:,}) are read as equal floats.")
    elif kind.annotation == "Decimal":
        scale = f"by {kind.type[3:]}" if kind.type else "with no fixed scale"
        report.change(label, f"Its numbers are read as equal Decimals, {scale}.")
    elif kind is _WORDED_BOOL:
        words = sorted({value for value in values() if isinstance(value, str)})
        read = ", ".join(f"{word!r} as {bool(_truth(word))}" for word in words)
        report.change(label, f"Its text is read as bool, and stored as 0 or 1: {read}.")
    elif kind is _BOOL:
        report.change(label, "Its 0 and 1 are read as False and True.")
    elif kind is _JSON:
        report.change(label, "Its text is read as parsed JSON.")
