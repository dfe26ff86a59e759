"""The lines of a revision that make what the models' DDL events would, had they run.

A replica with revisions is made by those alone. What no event makes any more is left as it is,
since it cannot be told from what somebody wrote into a revision.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Collection
from typing import NamedTuple

from refobjects.migrations.authoring import cautions
from refobjects.migrations.authoring.revision_source import Code, call, literal
from refobjects.migrations.operations import ddl
from refobjects.orm.declaring.creation import Plan
from refobjects.store import app_tables, sql
from refobjects.store.app_tables import Definition
from refobjects.store.derived import feeds, virtual_tables
from refobjects.store.store import Store

_CREATE = re.compile(r"^CREATE (?:VIRTUAL |UNIQUE )?\w+ ")
"""SQLite stores each statement with its beginning spelled so."""


class Changes(NamedTuple):
    notes: list[str]
    first: list[str]
    """The lines before all others."""
    last: list[str]


def changes(
    store: Store,
    plan: Plan,
    wanted: sqlite3.Connection,
    managed: set[str],
    rebuilt: Collection[str],
) -> Changes:
    """`wanted` has the whole plan. `rebuilt` names the local tables that Alembic will copy anew."""
    stored = {one.name.lower(): one for one in app_tables.stored_definitions(store.db)}
    derived = feeds.derived(store.db, store.catalog.schema.managed)
    indexes = derived.intersection(virtual_tables.of(store.db))
    notes, stale, coming = [], [], []
    gone = {name.lower() for name in rebuilt}
    for one in plan.added:
        if one.kind == "index" and one.table in managed and not _is_on_a_ref(wanted, one):
            continue  # It is compared with the model's own.
        name, words = one.name.lower(), sql.words(one.statement)
        old = stored.get(name)
        in_the_way = one.kind != "table" and not gone.isdisjoint(words)
        if old is None:
            coming.append(one)
        elif sql.words(old.statement) == words and not in_the_way:
            continue
        elif old.kind != "table" or name in indexes:
            stale.append(old)
            coming.append(one)
            gone.add(name)
        else:
            notes.append(cautions.redefined(one.name))
    first = [f"DROP {one.kind.upper()} IF EXISTS {sql.quote(one.name)}" for one in stale[::-1]]
    seeded = (one.name for one in plan.declared if one.name.lower() not in stored)
    last = [row for name in seeded for row in plan.rows.get(name, ())]
    last += (_CREATE.sub(r"\g<0>IF NOT EXISTS ", one) for one in plan.statements(coming))
    known = virtual_tables.all_settings(store.db)
    last += [one for one in virtual_tables.all_settings(wanted) if one not in (*known, *last)]
    lines = [*map(_execute, last)]
    if outdated := feeds.outdated(wanted, managed, {one.name for one in coming}):
        lines.append(call("op.refill", *sorted(outdated)))
        notes += map(cautions.refilled, sorted((outdated - indexes) & stored.keys()))
    if coming and not store.catalog.schema.revision:
        notes.append(cautions.FIRST_EVENTS)
    return Changes([f"CHECK: {note}" for note in notes], [*map(_execute, first)], lines)


def _is_on_a_ref(db: sqlite3.Connection, index: Definition) -> bool:
    """Such a one passes for the index that each Ref brings along, and so does any of a RefSet."""
    query = 'SELECT "from" FROM pragma_foreign_key_list(?)'
    refs = {(name,) for (name,) in db.execute(query, (index.table,))}
    is_link = "id" not in app_tables.stored_columns(db, index.table)
    return is_link or ddl.indexes(db, index.table)[index.name].columns in refs


def _execute(statement: str) -> str:
    lines = ddl.escaped(statement).splitlines(keepends=True)
    return call("op.execute", Code("\n".join(map(literal, lines))))
