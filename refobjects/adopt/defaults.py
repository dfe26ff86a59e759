"""Carrying a column's default over to its new type."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from refobjects.adopt import sqltext
from refobjects.adopt.kinds import Kind
from refobjects.adopt.model_plan import Sql
from refobjects.adopt.report import Report
from refobjects.adopt.source import Column, Table
from refobjects.store.sql import literal

_CLOCKS = ("current_timestamp", "current_date", "current_time")
_UTC = "+00:00"


class Default(NamedTuple):
    value: Any
    """What a row would get just now."""
    expression: Sql | None
    """None for a constant."""


def evaluate(column: Column) -> Default | None:
    """None if there is no default, or if it needs one of the app's own functions."""
    if column.default is None:
        return None
    words = sqltext.words(column.default)
    single = len(words) == 1 or (len(words) == 2 and words[0] in ("+", "-"))
    clause = column.default if single else f"({sqltext.renamed(column.default, {})[0]})"
    rows = sqltext.attempt(
        f"CREATE TABLE t (value {column.affinity} DEFAULT {clause})",
        "INSERT INTO t DEFAULT VALUES",
        "SELECT value FROM t",
    )
    constant = single and sqltext.fold(clause) not in _CLOCKS
    return Default(rows[0][0], None if constant else Sql(clause)) if rows else None


def carry(
    table: Table, column: Column, default: Default | None, kind: Kind, report: Report
) -> str | Sql | None:
    if default is None:
        leave(table, column, "SQLite alone cannot compute it.", report)
    elif default.value is None:
        return default.expression
    elif not kind.fits(default.value):
        leave(table, column, "It does not fit the type of the column's values.", report)
    elif not default.expression:
        return _literal(kind.store(default.value))
    elif spelled := _spelled(default.expression, default.value, kind):
        return spelled
    else:
        leave(table, column, "It writes another spelling than queries look for.", report)
    return None


def leave(table: Table, column: Column, reason: str, report: Report) -> None:
    if column.default is not None and column.default.upper() != "NULL":
        report.leave(f"default {column.default} of {table.label(column)}", reason)


def _spelled(expression: Sql, value: Any, kind: Kind) -> Sql | None:
    """The expression, made to write what the models would store for a value such as this one."""
    stored = kind.store(value)
    if stored == value:
        return expression
    if not kind.format:
        return None
    format = literal(kind.format + _UTC * stored.endswith(_UTC))
    if sqltext.attempt(f"SELECT strftime({format}, {literal(value)})") != [(stored,)]:
        return None
    return Sql(f"(strftime({format}, {expression.text}))")


def _literal(value: str | bytes | float) -> str | Sql:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return Sql(f"x'{value.hex()}'")
    return Sql(repr(value) if math.isfinite(value) else repr(value).replace("inf", "9e999"))
