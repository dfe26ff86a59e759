"""The application's tables while one revision runs.

They also hold the parked objects, so that a backfill covers those. What the revision writes is
recorded and then taken back: it reaches the tables for good only as effectors, like any write.
"""

from __future__ import annotations

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from typing import Any
from uuid import UUID

from refobjects.engine import deferred
from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.evolution import stand_ins
from refobjects.migrations.backfills.dataflow import Dataflow, Key
from refobjects.protocol import ids
from refobjects.protocol.effectors import Value
from refobjects.protocol.merging import cells
from refobjects.protocol.merging.cells import Base
from refobjects.protocol.schema import Field, Reference, Table
from refobjects.store import (
    app_tables,
    deletions,
    fields,
    local_sql,
    objects,
    outrefs,
    sql,
    triggers,
)
from refobjects.store.connecting import placeholders
from refobjects.store.file_format import PREFIX
from refobjects.store.lacking import set_aside
from refobjects.store.merging import cycles, states
from refobjects.store.objects import Object
from refobjects.store.sql import SOURCE, TARGET, quote
from refobjects.store.triggers import Trigger

UNSET = ids.NIL.hex()
"""Stands in a required Ref's column until a backfill gives it a target."""
_DML = ("insert", "replace", "update", "with", "select")
_WRITES = (sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE)


@dataclass
class Written:
    """What a revision wrote, by model and field key, and then by the id as SQL holds it."""

    rows: dict[str, dict[str, dict[str, Value]]] = field(default_factory=dict)
    values: dict[Key, dict[str, tuple[Value, Value]]] = field(default_factory=dict)
    """Each Ref's value before and after. Of a new one that it sets, the whole column."""
    elements: dict[Key, list[tuple[str, str]]] = field(default_factory=dict)
    results: dict[Key, dict[str, Value]] = field(default_factory=dict)
    """For each plain field that it gives values, its whole column."""


class Workspace:
    def __init__(self, writer: Writer, revision: str) -> None:
        self.db = writer.store.db
        self.schema = writer.store.catalog.schema
        self.refused: SchemaMismatch | None = None
        """Why SQLite was last told to deny a statement."""
        self.existing = {(t.key, key) for t in self.schema.tables for key in _columns(t)}
        """The plain fields and Refs from before the revision."""
        self.flow = Dataflow(self.existing)
        key = writer.store.catalog.key
        self.stand_ins: dict[Key, list[Object]] = {
            key(n): some for n, some in stand_ins.of(writer.store).items()
        }
        self.seeds: set[str] = set()
        """The inserted rows that were not made from any data."""
        self.inputs: defaultdict[str, set[Key]] = defaultdict(set)
        """By model, the fields that its other inserted rows were made from."""
        self.only_reads = True
        """No statement of the revision's own has written or defined anything."""
        self.hidden: set[str] = set()
        """The ids of the objects that a pending deletion hides."""
        self.unconverted: dict[Key, dict[str, Value]] = {}
        """By field and id, the values that a conversion has left, and no UPDATE has set since."""
        self.writer = writer
        self.store = writer.store
        self._revision = revision
        self._lent: defaultdict[str, list[str]] = defaultdict(list)
        self._inserted: defaultdict[str, set[str]] = defaultdict(set)
        self._hidden_inserts: defaultdict[str, set[str]] = defaultdict(set)
        """The hidden rows that the revision tried to insert."""
        self._old: defaultdict[Key, dict[str, Value]] = defaultdict(dict)
        self._elements: defaultdict[Key, list[tuple[str, str]]] = defaultdict(list)
        self._triggers: list[Trigger] = []
        self._suspended: list[Trigger] = []
        self._hooks: list[Any] = []
        self._managed: set[str] = set()
        self._keys: dict[tuple[str, str], Key] = {}
        self._computed: dict[tuple[str, str], list[Key]] = {}
        """The fields that each computed column is made from."""
        self._set_aside: set[tuple[str | None, str | None]] = set()
        """The computed columns that have rows, and that this connection cannot compute."""
        self._watching = self._on_rows = self._inserting = False
        self._compiled: set[str] = set()

    def refusal(self, reason: str) -> SchemaMismatch:
        return SchemaMismatch(f"Revision {self._revision} cannot run: {reason}. Nothing changed.")

    def refusal_for_lack(self, reason: str) -> SchemaMismatch:
        return self.refusal(
            f"{reason}. {placeholders.REMEDY}: to Replica.open(), or to run() in env.py"
        )

    def open(self, unread: Collection[Key]) -> None:
        """The objects that have a stand-in in one of the `unread` fields stay out of the tables."""
        self.db.create_function("stable_id", -1, stable_id, deterministic=True)
        self.db.create_function("is_deleted", 1, self.hidden.__contains__)
        self.db.create_function("_ro_record", 3, lambda at, a, b: self._hooks[at](a, b))
        withheld = {o.number: o for key in unread for o in self.stand_ins.get(key, ())}
        self.writer.applier.projection.park(one for one in withheld.values() if one.shown)
        parked = defaultdict(list)
        for found in objects.parked(self.store):
            if found.number not in withheld:
                parked[found.model].append(found)
        for model, table in self.store.catalog.models.items():
            if parked[model]:
                self._lend(table, {o.number: o.id.hex() for o in parked[model]})

    def _lend(self, table: Table, hexes: dict[int, str]) -> None:
        store, number = self.store, partial(self.store.catalog.number, table.key)
        values, targets = fields.parked(store, hexes), defaultdict(list)
        for key, some in deferred.winning(store, deferred.load(store)).items():
            at = store.catalog.number(*key)
            values |= {(n, at): write.value for n, write in some.items()}
            for n, (kind, _, state) in states.of_field(store, at, some).items():
                values[n, at] = cells.value(kind, cells.based(kind, state, Base.of(some[n].value)))
        for outref in outrefs.of(store, hexes):
            target = outref.target_id.hex() if outref.target else None
            values[outref.source, outref.field] = target
            targets[outref.field].append((hexes[outref.source], outref.target_id.hex()))
        values.update(dict.fromkeys(cycles.breaks(store)))
        rows = []
        for source, id in hexes.items():
            row: list[Value] = [id]
            for one in table.fields:
                value = values.get((source, number(one.key)), one.fill)
                row.append(one.fill if value is None and one.required else value)
            for ref in table.refs:
                row.append(values.get((source, number(ref.key))) or ref.required * UNSET or None)
            rows.append(row)
        app_tables.insert(self.store, table, rows)
        for elements in table.sets:
            app_tables.link(self.store, elements, targets[number(elements.key)])
        self._lent[table.key] += hexes.values()
        self.hidden.update(hexes[source] for source in deletions.hidden(store, hexes))

    def watch(self, statement: str) -> None:
        """Call it before each statement of the revision's own."""
        verb = next((term.text.lower() for term in sql.terms(statement)), "")
        on_rows, self._inserting = verb in _DML, verb in ("insert", "replace")
        self.only_reads &= verb == "select" or app_tables.VERSION_TABLE in statement
        if self._watching and on_rows == self._on_rows:
            self.flow.end_statement()
            if statement not in self._compiled:
                self.db.set_authorizer(self._authorize)  # It has the statement compiled again.
                self._compiled.add(statement)
            return
        self.unwatch()
        self._watching, self._on_rows, self._hooks = True, on_rows, []
        self._compiled = {statement}
        self._triggers = triggers.survey(self.db, self.schema.managed)
        self._suspended = [t for t in self._triggers if on_rows and (t.alters or t.rejects)]
        triggers.suspend(self.db, self._suspended)
        for table in self.schema.tables:
            self._watch_table(table)
        self._managed = {name.lower() for name in self.schema.managed}
        self._keys = {
            (table.name, name): (table.key, key)
            for table in self.schema.tables
            for key, name in _columns(table).items()
        }
        self._keys |= {
            (elements.place, column): (table.key, elements.key)
            for table in self.schema.tables
            for elements in table.sets
            for column in (SOURCE, TARGET)
        }
        self._computed = {
            (table.name, name): [
                key
                for (of, column), key in self._keys.items()
                if of == table.name
                and sql.mentions(local_sql.expression_of(self.db, of, name).text, column)
            ]
            for table in self.schema.tables
            for name in local_sql.computed_columns(self.db, table.name)
        }
        self._set_aside = {
            (table, name)
            for table, name in (self._computed if on_rows else ())
            if name in set_aside.needy_columns(self.db, table)
            and self.db.execute(f"SELECT 1 FROM {quote(table)} LIMIT 1").fetchall()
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

        def skip(on: str, same: str, also: str = "", hook: Any = None) -> None:
            exists = f"EXISTS (SELECT 1 FROM main.{quote(on)} WHERE {same})"
            when = exists + also.replace("@@", str(len(self._hooks)))
            trigger("BEFORE INSERT", on, "RAISE(IGNORE)", hook, when)

        name = table.name
        advice = "Every replica runs a revision: delete in the app, through a session"
        skip(name, "id = NEW.id", " AND _ro_record(@@, NEW.id, 0)", self._noting_deleted(table))
        no_id = f"it inserts into {name} without an id. Give each row one from stable_id(...)"
        refuse("BEFORE INSERT", name, no_id, "NEW.id IS NULL")
        trigger(
            "AFTER INSERT", name, "_ro_record(@@, NEW.id, 0)", partial(self._note_inserted, table)
        )
        refuse("BEFORE DELETE", name, f"it deletes from {name}. {advice}")
        refuse("BEFORE UPDATE OF id", name, f"it changes an id in {name}", "NEW.id IS NOT OLD.id")
        for key, column in _columns(table).items():
            action = f"_ro_record(@@, OLD.id, OLD.{quote(column)})"
            note = partial(self._note_updated, (table.key, key))
            trigger(f"BEFORE UPDATE OF {quote(column)}", name, action, note)
        for elements in table.sets:
            link, added = elements.place, self._elements[table.key, elements.key]
            skip(link, f"{SOURCE} = NEW.{SOURCE} AND {TARGET} = NEW.{TARGET}")
            action = f"_ro_record(@@, NEW.{SOURCE}, NEW.{TARGET})"
            trigger("AFTER INSERT", link, action, lambda *pair, added=added: added.append(pair))
            for event in ("BEFORE DELETE", "BEFORE UPDATE"):
                refuse(event, link, f"it removes from {link}. {advice}")

    def _note_updated(self, key: Key, id: str, old: Value) -> None:
        self._old[key].setdefault(id, old)
        if key in self.unconverted:
            self.unconverted[key].pop(id, None)

    def _note_inserted(self, table: Table, id: str, _: object) -> None:
        self._inserted[table.key].add(id)
        if not self.flow.has_input():
            self.seeds.add(id)
        self.inputs[table.key] |= self.flow.inputs()

    def has_derived_rows(self) -> bool:
        return any(not self.seeds.issuperset(some) for some in self._inserted.values())

    def _noting_deleted(self, table: Table) -> Callable[[str, object], bool]:
        def note(id: str, _: object) -> bool:
            if id in self.hidden:
                self._hidden_inserts[table.key].add(id)
            return True

        return note

    def _authorize(
        self, action: int, first: str | None, second: str | None, _: object, within: str | None
    ) -> int:
        table = ((second if action == sqlite3.SQLITE_ALTER_TABLE else first) or "").lower()
        reshapes = action in (sqlite3.SQLITE_ALTER_TABLE, sqlite3.SQLITE_DROP_TABLE)
        if action == sqlite3.SQLITE_TRANSACTION or action == sqlite3.SQLITE_SAVEPOINT:
            reason = "it has transaction control of its own, and a migration is one transaction"
        elif table.startswith(PREFIX) and (reshapes or action in _WRITES):
            reason = f"it changes {table}, which belongs to refobjects"
        elif reshapes and table in self._managed:
            reason = f"it alters or drops {table} in raw SQL. Use the operations of `op`"
        else:
            key = self._keys.get((first or "", second or ""))
            in_trigger = within and (
                within.startswith(PREFIX) or any(within == one.name for one in self._triggers)
            )
            if key and action == sqlite3.SQLITE_UPDATE and not self._inserting:  # No upsert does.
                self.flow.assign(key)
            elif action == sqlite3.SQLITE_READ and not in_trigger:
                if (first, second) in self._set_aside:
                    self.refused = self.refusal_for_lack(
                        f"it reads {first}.{second}, and this program lacks {self.db.placeholders}"
                    )
                    return sqlite3.SQLITE_DENY
                for read in [key] if key else self._computed.get((first or "", second or ""), ()):
                    self.flow.read(read)
            return sqlite3.SQLITE_OK
        self.refused = self.refusal(reason)
        return sqlite3.SQLITE_DENY

    def unwatch(self) -> None:
        """Call it before the library's own statements, which go through unrecorded."""
        if self._watching:
            self._watching = False
            self.flow.end_statement()
            self.db.set_authorizer(None)
            for at in range(len(self._hooks)):
                self.db.execute(f"DROP TRIGGER temp._ro_backfill_{at}")
            triggers.resume(self.db, self._suspended)

    def put_aside(self, table: Table, old: Field) -> None:
        """Parks a column's values from before this revision, for the members that use it."""
        catalog, key = self.store.catalog, (table.key, old.key)
        before = self._old.pop(key, {})
        if catalog.find(*key) not in catalog.fields:
            return
        inserted = self._inserted[table.key]
        edited = {bytes.fromhex(id): value for id, value in before.items() if id not in inserted}
        fields.park_column(self.store, table, old, instead=edited)

    def hand_over(self, table: Table, old: Field, new: Field) -> None:
        """Notes that a column keeps its values under a new key. They are written as a backfill."""
        self.put_aside(table, old)
        self.flow.hand_over(table.key, old.key, new.key)
        if left := self.unconverted.pop((table.key, old.key), None):
            self.unconverted[table.key, new.key] = left

    def put_away(self, table: Table) -> None:
        """Parks a model's objects."""
        for one in table.fields:
            self.put_aside(table, one)
        self.writer.applier.objects.park_model(self.store.catalog.find(table.key))

    def close(self) -> Written:
        """Leaves the tables with the visible objects alone, and without the revision's references.

        Its plain values stay in their columns, which are all new, for the backfill to replace.
        """
        self.unwatch()
        written = Written()
        for table in self.schema.tables:
            new, columns = self._inserted[table.key], _columns(table)
            rows = self._read(table, list(columns.values()), new | self._hidden_inserts[table.key])
            if rows:
                written.rows[table.key] = {
                    id: dict(zip(columns, row, strict=True)) for id, row in rows.items()
                }
            for one in table.fields:
                if (table.key, one.key) in self.flow.sources:
                    column = self.db.execute(
                        f"SELECT id, {quote(one.name)} FROM {quote(table.name)}"
                    )
                    written.results[table.key, one.key] = {k: v for k, v in column if k not in new}
            for ref in table.refs:
                key = (table.key, ref.key)
                old = self._old[key]
                if key in self.flow.sources and key not in self.existing:
                    column = self.db.execute(f"SELECT id, NULL FROM {quote(table.name)}")
                    old = dict(column) | old
                if old := {id: value for id, value in old.items() if id not in new}:
                    written.values[key] = self._take_back(table, ref, old)
            for elements in table.sets:
                if added := self._elements[table.key, elements.key]:
                    written.elements[table.key, elements.key] = added
                    app_tables.unlink(self.store, elements, added)
            app_tables.delete(self.store, table, [*new, *self._lent[table.key]])
        return written

    def _read(self, table: Table, columns: list[str], some: Any) -> dict[str, list[Value]]:
        query = (
            f"SELECT {sql.names(['id', *columns])} FROM {quote(table.name)} WHERE id IN {sql.EACH}"
        )
        if not all(isinstance(id, str) for id in some):
            raise self.refusal(f"it gives a row of {table.name} an id that is not text")
        return {id: row for id, *row in self.db.execute(query, (sql.listed(some),))}

    def _take_back(
        self, table: Table, ref: Reference, old: dict[str, Value]
    ) -> dict[str, tuple[Value, Value]]:
        blank = ref.required * UNSET or None
        old = {id: blank if value in (None, UNSET) else value for id, value in old.items()}
        pairs = {id: (old[id], now) for id, (now,) in self._read(table, [ref.place], old).items()}
        app_tables.update(self.store, table, ref.place, [(value, id) for id, value in old.items()])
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
