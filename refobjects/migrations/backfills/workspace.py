"""The application's tables while one revision runs.

They also hold the parked objects, so that a backfill covers those. What the revision writes is
recorded and then taken back: it reaches the tables for good only as effectors, like any write.
"""

from __future__ import annotations

import sqlite3
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from typing import Any
from uuid import UUID

from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.protocol import ids
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Field, Reference, Table
from refobjects.store import app_tables, deletions, fields, objects, outrefs, sql
from refobjects.store.file_format import PREFIX
from refobjects.store.sql import SOURCE, TARGET, quote

UNSET = ids.NIL.hex()
"""Stands in a required Ref's column until a backfill gives it a target."""
Key = tuple[str, str]

_WRITES = (sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE)


@dataclass
class Written:
    """What a revision wrote, by model and field key, and then by the id as SQL holds it."""

    rows: dict[str, dict[str, dict[str, Value]]] = field(default_factory=dict)
    values: dict[Key, dict[str, tuple[Value, Value]]] = field(default_factory=dict)
    """Each value before and after."""
    elements: dict[Key, list[tuple[str, str]]] = field(default_factory=dict)
    heirs: dict[Key, str] = field(default_factory=dict)
    """The fields that changed their type, each with its former key."""


class Workspace:
    def __init__(self, writer: Writer, revision: str) -> None:
        self.db = writer.store.db
        self.schema = writer.store.catalog.schema
        self.refused: SchemaMismatch | None = None
        """Why SQLite was last told to deny a statement."""
        self.updated: set[Key] = set()
        """The fields that a statement sets, whether or not any row matches it."""
        self._writer = writer
        self._store = writer.store
        self._revision = revision
        self._lent: defaultdict[str, list[str]] = defaultdict(list)
        self._hidden: set[str] = set()
        self._inserted: defaultdict[str, set[str]] = defaultdict(set)
        self._old: defaultdict[Key, dict[str, Value]] = defaultdict(dict)
        self._elements: defaultdict[Key, list[tuple[str, str]]] = defaultdict(list)
        self._heirs: dict[Key, str] = {}
        self._hooks: list[Any] = []
        self._managed: set[str] = set()
        self._keys: dict[tuple[str, str], Key] = {}
        self._watching = False

    def refusal(self, reason: str) -> SchemaMismatch:
        return SchemaMismatch(f"Revision {self._revision} cannot run: {reason}. Nothing changed.")

    def open(self) -> None:
        self.db.create_function("stable_id", -1, stable_id, deterministic=True)
        self.db.create_function("is_deleted", 1, self._hidden.__contains__)
        self.db.create_function("_ro_record", 3, lambda at, a, b: self._hooks[at](a, b))
        parked = defaultdict(list)
        for found in objects.parked(self._store):
            parked[found.model].append(found)
        for model, table in self._store.catalog.models.items():
            if parked[model]:
                self._lend(table, {o.number: o.id.hex() for o in parked[model]})

    def _lend(self, table: Table, hexes: dict[int, str]) -> None:
        store, number = self._store, partial(self._store.catalog.number, table.key)
        values, targets = fields.parked(store, hexes), defaultdict(list)
        for outref in outrefs.of(store, hexes):
            target = outref.target_id.hex() if outref.target else None
            values[outref.source, outref.field] = target
            targets[outref.field].append((hexes[outref.source], outref.target_id.hex()))
        rows = []
        for source, id in hexes.items():
            row: list[Value] = [id]
            for one in table.fields:
                value = values.get((source, number(one.key)), one.fill)
                row.append(one.fill if value is None and one.required else value)
            for ref in table.refs:
                row.append(values.get((source, number(ref.key))) or ref.required * UNSET or None)
            rows.append(row)
        app_tables.insert(self.db, table, rows)
        for elements in table.sets:
            app_tables.link(self.db, elements, targets[number(elements.key)])
        self._lent[table.key] += hexes.values()
        self._hidden.update(hexes[source] for source in deletions.hidden(store, hexes))

    def watch(self) -> None:
        """Call it before each statement of the revision's own."""
        if self._watching:
            return
        self._watching, self._hooks = True, []
        for table in self.schema.tables:
            self._watch_table(table)
        self._managed = {name.lower() for name in app_tables.managed(self.schema)}
        self._keys = {
            (t.name, f.name): (t.key, f.key) for t in self.schema.tables for f in t.fields
        }
        self.db.set_authorizer(self._authorize)

    def _watch_table(self, table: Table) -> None:
        def trigger(event: str, on: str, action: str, hook: Any = None, when: str = "1") -> None:
            self.db.execute(
                f"CREATE TEMP TRIGGER _ro_backfill_{len(self._hooks)} {event} ON main.{quote(on)} "
                f"WHEN {when} BEGIN SELECT {action.replace('@@', str(len(self._hooks)), 1)}; END"
            )
            self._hooks.append(hook)

        def refuse(event: str, on: str, reason: str, when: str = "1") -> None:
            message = sql.literal(str(self.refusal(reason)))
            trigger(event, on, f"RAISE(ABORT, {message})", when=when)

        def skip(on: str, same: str) -> None:
            exists = f"EXISTS (SELECT 1 FROM main.{quote(on)} WHERE {same})"
            trigger("BEFORE INSERT", on, "RAISE(IGNORE)", when=exists)

        name, inserted = table.name, self._inserted[table.key]
        advice = "Every replica runs a revision: delete in the app, through a session"
        skip(name, "id = NEW.id")
        no_id = f"it inserts into {name} without an id. Give each row one from stable_id(...)"
        refuse("BEFORE INSERT", name, no_id, "NEW.id IS NULL")
        trigger("AFTER INSERT", name, "_ro_record(@@, NEW.id, 0)", lambda id, _: inserted.add(id))
        refuse("BEFORE DELETE", name, f"it deletes from {name}. {advice}")
        refuse("BEFORE UPDATE OF id", name, f"it changes an id in {name}", "NEW.id IS NOT OLD.id")
        for key, column in _columns(table).items():
            action, old = f"_ro_record(@@, OLD.id, OLD.{quote(column)})", self._old[table.key, key]
            trigger(f"BEFORE UPDATE OF {quote(column)}", name, action, old.setdefault)
        for elements in table.sets:
            link, added = elements.place, self._elements[table.key, elements.key]
            skip(link, f"{SOURCE} = NEW.{SOURCE} AND {TARGET} = NEW.{TARGET}")
            action = f"_ro_record(@@, NEW.{SOURCE}, NEW.{TARGET})"
            trigger("AFTER INSERT", link, action, lambda *pair, added=added: added.append(pair))
            for event in ("BEFORE DELETE", "BEFORE UPDATE"):
                refuse(event, link, f"it removes from {link}. {advice}")

    def _authorize(self, action: int, first: str | None, second: str | None, *_: object) -> int:
        table = ((second if action == sqlite3.SQLITE_ALTER_TABLE else first) or "").lower()
        reshapes = action in (sqlite3.SQLITE_ALTER_TABLE, sqlite3.SQLITE_DROP_TABLE)
        if action == sqlite3.SQLITE_TRANSACTION or action == sqlite3.SQLITE_SAVEPOINT:
            reason = "it has transaction control of its own, and a migration is one transaction"
        elif table.startswith(PREFIX) and (reshapes or action in _WRITES):
            reason = f"it changes {table}, which belongs to refobjects"
        elif reshapes and table in self._managed:
            reason = f"it alters or drops {table} in raw SQL. Use the operations of `op`"
        else:
            if action == sqlite3.SQLITE_UPDATE and (first, second) in self._keys:
                self.updated.add(self._keys[str(first), str(second)])
            return sqlite3.SQLITE_OK
        self.refused = self.refusal(reason)
        return sqlite3.SQLITE_DENY

    def unwatch(self) -> None:
        """Call it before the library's own statements, which go through unrecorded."""
        if self._watching:
            self._watching = False
            self.db.set_authorizer(None)
            for at in range(len(self._hooks)):
                self.db.execute(f"DROP TRIGGER temp._ro_backfill_{at}")

    def put_aside(self, table: Table, old: Field) -> None:
        """Parks a column's values from before this revision, for the members that use it."""
        catalog, key = self._store.catalog, (table.key, old.key)
        before = self._old.pop(key, {})
        self._heirs.pop(key, None)
        if catalog.find(*key) not in catalog.fields:
            return
        inserted = self._inserted[table.key]
        edited = {bytes.fromhex(id): value for id, value in before.items() if id not in inserted}
        fields.park_column(self._store, table, old, instead=edited)

    def hand_over(self, table: Table, old: Field, new: Field) -> None:
        """Notes that a column keeps its values under a new key. They are written as a backfill."""
        former = self._heirs.get((table.key, old.key), old.key)
        self.put_aside(table, old)
        self._heirs[table.key, new.key] = former
        rows = self.db.execute(f"SELECT id FROM {quote(table.name)}")
        self._old[table.key, new.key] = {id: new.fill for (id,) in rows}

    def put_away(self, table: Table) -> None:
        """Parks a model's objects."""
        for one in table.fields:
            self.put_aside(table, one)
        self._writer.applier.objects.park_model(self._store.catalog.find(table.key))

    def close(self) -> Written:
        """Leaves the tables with the visible objects alone, and without the revision's writes."""
        self.unwatch()
        written = Written(heirs=self._heirs)
        for table in self.schema.tables:
            new, columns = self._inserted[table.key], _columns(table)
            rows = self._read(table, list(columns.values()), new)
            if rows:
                written.rows[table.key] = {
                    id: dict(zip(columns, row, strict=True)) for id, row in rows.items()
                }
            parts: list[Field | Reference] = [*table.fields, *table.refs]
            for part in parts:
                old = {id: v for id, v in self._old[table.key, part.key].items() if id not in new}
                if old:
                    written.values[table.key, part.key] = self._take_back(table, part, old)
            for elements in table.sets:
                if added := self._elements[table.key, elements.key]:
                    written.elements[table.key, elements.key] = added
                    app_tables.unlink(self.db, elements, added)
            app_tables.delete(self.db, table, [*new, *self._lent[table.key]])
        return written

    def _read(self, table: Table, columns: list[str], some: Any) -> dict[str, list[Value]]:
        query = (
            f"SELECT {sql.names(['id', *columns])} FROM {quote(table.name)} WHERE id IN {sql.EACH}"
        )
        if not all(isinstance(id, str) for id in some):
            raise self.refusal(f"it gives a row of {table.name} an id that is not text")
        return {id: row for id, *row in self.db.execute(query, (sql.listed(some),))}

    def _take_back(
        self, table: Table, part: Field | Reference, old: dict[str, Value]
    ) -> dict[str, tuple[Value, Value]]:
        if isinstance(part, Field):
            column, blank = part.name, part.fill if part.required else None
        else:
            column, blank = part.place, part.required * UNSET or None
            old = {id: None if value == UNSET else value for id, value in old.items()}
        old = {id: blank if value is None else value for id, value in old.items()}
        pairs = {id: (old[id], now) for id, (now,) in self._read(table, [column], old).items()}
        app_tables.update(self.db, table, column, [(value, id) for id, value in old.items()])
        return pairs


def detach(db: sqlite3.Connection) -> None:
    """Makes a connection forget its last workspace, and all that it recorded."""
    db.set_authorizer(None)
    db.create_function("is_deleted", 1, None)
    db.create_function("_ro_record", 3, None)


def _columns(table: Table) -> dict[str, str]:
    """The names of a table's replicated columns, by key."""
    return {f.key: f.name for f in table.fields} | {ref.key: ref.place for ref in table.refs}


def stable_id(*parts: Value) -> str:
    """A version 8 UUID that every replica derives alike from the same values."""
    number = int.from_bytes(blake2b(repr(parts).encode(), digest_size=ids.SIZE).digest())
    return UUID(int=number & ~(0xF << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62).hex
