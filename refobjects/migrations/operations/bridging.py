"""Which changes older replicas can live with. Autogenerate and the operations both ask here."""

from __future__ import annotations

import re

from refobjects.protocol.schema import Field, Reference

_KINDS = (
    {"VARCHAR", "NVARCHAR", "TEXT", "CLOB"},
    {"INTEGER", "INT", "BIGINT", "SMALLINT"},
    {"FLOAT", "DOUBLE", "DOUBLE PRECISION", "REAL"},
    {"NUMERIC", "DECIMAL"},
    {"DATETIME", "TIMESTAMP"},
)


def same_kind(one: str, other: str) -> bool:
    """Whether two SQL types hold the same values. SQLite enforces no length or precision."""
    names = {type_name(one), type_name(other)}
    return len(names) == 1 or any(names <= kind for kind in _KINDS)


def type_name(type: str) -> str:
    return re.split(r"\(| COLLATE ", type.upper())[0].strip()


def scale(type: str) -> int | None:
    """The places that a decimal type is read with."""
    found = re.match(r"(?:NUMERIC|DECIMAL)\(\d+, *(\d+)\)", type.upper())
    return int(found[1]) if found else None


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


def merging_gap(table: str, old: Field, new: Field) -> str | None:
    """A cell that has merged once does so for ever, so the column needs a new key to stop."""
    if old.merged and old.merged != new.merged:
        return f"{table}.{new.name} is no longer merged({old.merged!r})"
    return None


def link_gap(table: str, name: str) -> str:
    return f"{table}.{name} becomes a Ref"


def rewrite_gap(table: str, name: str) -> str:
    return f"the values of {table}.{name} are rewritten"
