"""From models to the SQL that creates their tables, and whatever their DDL events add.

The events run on a scratch database, and a replica gets what they leave there.
"""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite
from sqlalchemy.schema import CreateIndex, CreateTable

from refobjects.orm import compat
from refobjects.orm.declaring import listeners
from refobjects.orm.declaring.family import Family
from refobjects.store import app_tables, file_format
from refobjects.store.app_tables import Definition
from refobjects.store.connecting import hooks
from refobjects.store.derived import virtual_tables

log = logging.getLogger("refobjects")
DEFERRING = "PRAGMA defer_foreign_keys = ON"
"""Lets the rows that events have put in local tables come in any order."""
_DIALECT = sqlite.dialect()
_EVENTS = ("before_create", "after_create")


@dataclass
class Plan:
    """What a new replica has."""

    declared: list[Definition]
    """The metadata's tables and indexes."""
    added: list[Definition] = field(default_factory=list)
    """What the events make. A local table that they redefine is here too, and not declared."""
    rows: dict[str, list[str]] = field(default_factory=dict)
    """By local table, the statements that insert what the events put in it."""
    settings: dict[str, list[str]] = field(default_factory=dict)
    """By full-text index, those that configure it."""

    def statements(self, some: list[Definition] | None = None) -> list[str]:
        """Those that make everything, or a part. The rows come before the triggers."""
        some = [*self.declared, *self.added] if some is None else some
        rows = [row for one in some for row in self.rows.get(one.name, ())]
        return [
            *(one.statement for one in some if one.kind == "table"),
            *(one.statement for one in some if one.kind in ("index", "view")),
            *(setting for one in some for setting in self.settings.get(one.name, ())),
            *rows,
            *(one.statement for one in some if one.kind == "trigger"),
        ]


def definitions(family: Family) -> list[str]:
    """The statements that create all the models' tables, unmanaged ones too, at no revision."""
    made = plan(family)
    for table in made.rows:
        log.warning(
            "A DDL event puts rows in the local table %r. Those stay on this device: a clone gets "
            "the table empty. If each device needs them, add them when the app starts.",
            table,
        )
    first = [DEFERRING] if made.rows else []
    return first + made.statements() + file_format.stamp([file_format.NO_REVISION])


def plan(family: Family) -> Plan:
    """Runs the events, if there are any."""
    declared = {part: _declare(part) for part in _parts(family)}
    if not has_events(family):
        return Plan(list(declared.values()))
    with closing(hooks.scratch(None, hooks.for_rehearsals.get())) as db:
        listeners.create_all(db, family.metadata, declared)
        return _read(db, list(declared.values()))


def has_events(family: Family) -> bool:
    targets = [family.metadata, *_parts(family)]
    return any(compat.ddl_listeners(target, event) for target in targets for event in _EVENTS)


def _parts(family: Family) -> Iterator[sa.Table | sa.Index]:
    for table in family.metadata.tables.values():
        yield table
        yield from sorted(table.indexes, key=lambda index: index.name or "")


def _declare(part: sa.Table | sa.Index) -> Definition:
    if isinstance(part, sa.Table):
        statement = CreateTable(part).compile(dialect=_DIALECT)
        return Definition("table", str(part.name), str(part.name), str(statement).strip())
    table = "" if part.table is None else str(part.table.name)
    statement = CreateIndex(part).compile(dialect=_DIALECT)
    return Definition("index", str(part.name), table, str(statement).strip())


def _read(db: sqlite3.Connection, declared: list[Definition]) -> Plan:
    stored, virtual = app_tables.stored_definitions(db), virtual_tables.of(db)
    made = Plan(
        [one for one in stored if one in declared], [o for o in stored if o not in declared]
    )
    for name in (one.name for one in stored if one.kind == "table"):
        table = virtual.get(name.lower())
        if table and (settings := virtual_tables.settings(db, table)):
            made.settings[name] = settings
        if (not table or table.holds_rows) and (rows := app_tables.insertions(db, name)):
            made.rows[name] = rows
    return made
