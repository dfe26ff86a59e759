"""Python source for the lines of a revision. Users' names and SQL only ever appear as literals."""

from __future__ import annotations

import textwrap
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from refobjects.migrations.operations import ddl
from refobjects.store.sql import words

_DIALECT = sqlite.dialect()
_WIDTH = 84


class Code(str):
    """Source that stands for itself among the arguments of a call."""


def literal(value: object) -> str:
    if isinstance(value, Code):
        return value
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    text = repr(str(value) if isinstance(value, str) else value)
    if isinstance(value, str | bytes) and text.endswith("'") and '"' not in text:
        return text.replace("'", '"')
    return text


def call(function: str, /, *arguments: object, **options: object) -> Code:
    parts = [*map(literal, arguments), *(f"{k}={literal(v)}" for k, v in options.items())]
    line = f"{function}({', '.join(parts)})"
    if len(line) <= _WIDTH and "\n" not in line:
        return Code(line)
    body = "".join(f"    {part.replace(chr(10), chr(10) + '    ')},\n" for part in parts)
    return Code(f"{function}(\n{body})")


def comment(text: str) -> list[str]:
    safe = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return [f"# {line}" for line in textwrap.wrap(safe, _WIDTH, break_on_hyphens=False)]


def text(sql: str) -> Code:
    return call("sa.text", ddl.escaped(sql))


def period(time: timedelta) -> Code:
    units = {unit: getattr(time, unit) for unit in ("days", "seconds", "microseconds")}
    return call("timedelta", **{unit: count for unit, count in units.items() if count})


def default(sql: str | None) -> object:
    if sql and sql.startswith("'") and len(words(sql)) == 1:
        return sql[1:-1].replace("''", "'")
    return sql and text(sql)


def plain_type(kind: Any) -> Any:
    while isinstance(kind, sa.TypeDecorator) and not _is_standard(kind):
        kind = kind.load_dialect_impl(_DIALECT)
    return sa.JSON() if type(kind) is sqlite.JSON else kind


def column_type(kind: Any) -> Code:
    """A type as SQLite gets it. A revision must outlive the app's own type classes."""
    sql, kind = kind.compile(_DIALECT), plain_type(kind)
    name, options = type(kind).__name__, {}
    arguments: list[object] = list(kind.enums) if isinstance(kind, sa.Enum) else []
    if _is_standard(kind):
        for option in ("length", "precision", "scale", "collation"):
            if getattr(kind, option, None) is not None:
                options[option] = getattr(kind, option)
        if arguments and options.get("length") == max(len(str(one)) for one in arguments):
            del options["length"]
        try:
            if type(kind)(*arguments, **options).compile(_DIALECT) == sql:
                return call(f"sa.{name}", *arguments, **options)
        except TypeError:
            pass
    return call("op.sql_type", sql)


def _is_standard(kind: object) -> bool:
    return getattr(sa, type(kind).__name__, None) is type(kind)


def column(declared: sa.Column[Any], stored: ddl.Column) -> Code:
    arguments, options = [stored.name, column_type(declared.type)], {}
    if generated := stored.generated:
        expression, persisted = generated.removesuffix(" STORED"), generated.endswith(" STORED")
        extra = {"persisted": True} if persisted else {}
        arguments.append(call("sa.Computed", ddl.escaped(expression[1:-1]), **extra))
    if stored.default is not None:
        options["server_default"] = default(stored.default)
    return call("sa.Column", *arguments, nullable=not stored.required, **options)


def stored_default(declared: sa.Column[Any]) -> object:
    """A column's constant or empty `default=`, as SQLite stores it. None if it has none."""
    if not isinstance(declared.default, sa.ColumnDefault):
        return None
    value = declared.default.arg
    if not declared.default.is_scalar:
        factory = getattr(value, "__wrapped__", None)
        if factory is not list and factory is not dict:
            return None
        value = factory()
    process = declared.type.dialect_impl(_DIALECT).bind_processor(_DIALECT)
    value = process(value) if process else value
    value = bytes(value) if isinstance(value, memoryview) else value
    plain = type(value) in (int, str, bytes) or (type(value) is float and value - value == 0)
    return value if plain else None
