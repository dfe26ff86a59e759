"""Which changes older replicas can live with. Autogenerate and the operations both ask here."""

from __future__ import annotations

import re

from sqlalchemy.dialects import sqlite

from refobjects.protocol.schema import Field, Reference

_DIALECT = sqlite.dialect()
_KINDS = (
    {"VARCHAR", "NVARCHAR", "TEXT", "CLOB"},
    {"INTEGER", "INT", "BIGINT", "SMALLINT"},
    {"FLOAT", "DOUBLE", "DOUBLE PRECISION", "REAL"},
    {"NUMERIC", "DECIMAL"},
    {"DATETIME", "TIMESTAMP"},
)


def same_kind(one: str, other: str) -> bool:
    """Whether two SQL types hold the same values. SQLite enforces no length or precision."""
    names = {_name(one), _name(other)}
    return len(names) == 1 or any(names <= kind for kind in _KINDS)


def is_readable(type: str, value: object) -> bool:
    """Whether a stored value reads as its SQL type. Any does, if SQLAlchemy lacks the type."""
    if (known := _DIALECT.ischema_names.get(_name(type))) is None:
        return True
    kind = known()
    read = kind.dialect_impl(_DIALECT).result_processor(_DIALECT, None)
    try:
        value = read(value) if read else value
    except (TypeError, ValueError):
        return False
    return isinstance(kind, sqlite.JSON) or isinstance(value, kind.python_type)


def _name(type: str) -> str:
    return re.split(r"\(| COLLATE ", type.upper())[0].strip()


def field_gap(table: str, old: Field, new: Field) -> str | None:
    """Why an older replica's column could not hold the new values. They then get a new key."""
    if not same_kind(old.type, new.type):
        return f"{table}.{new.name} changes its type from {old.type} to {new.type}"
    if old.required and not new.required:
        return f"{table}.{new.name} may now be None"
    return None


def reference_gap(table: str, old: Reference | None, new: Reference) -> str | None:
    """Why one side could not show the other's objects, in a model that both have."""
    if old is None:
        return f"{table}.{new.name} is a new required Ref" if new.required else None
    if old.required != new.required:
        return f"{table}.{new.name} becomes {'required' if new.required else 'optional'}"
    return None


def lifetime_gap(table: str, old: str, new: str) -> str | None:
    if old != new and "referenced" in (old, new):
        return f"{table} changes its lifetime from {old!r} to {new!r}"
    return None


def rewrite_gap(table: str, name: str) -> str:
    return f"the values of {table}.{name} are rewritten"
