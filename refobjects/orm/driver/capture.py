"""Turning what the ORM wrote into effectors.

Temporary triggers report each write to a managed table. So the values captured are the ones that
SQLite stored, after type processing, defaults and SQL expressions, whichever statement wrote them.
"""

from __future__ import annotations

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from enum import Enum, auto
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy.exc import IntegrityError

from refobjects.engine.writer import Writer
from refobjects.errors import RefObjectsError, RefTypeError, WriteRefused
from refobjects.generators import edits
from refobjects.generators.edits import NewRows
from refobjects.generators.merged_edits import Before
from refobjects.orm.driver.spelling import Spellings
from refobjects.protocol import ids
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Field, Reference, Schema, Table
from refobjects.store import app_tables, sql
from refobjects.store.sql import quote

_NO_REPLACE = f"{app_tables.REFUSAL} For an OR REPLACE, which deletes too, use an upsert."
_NIL = ids.NIL.hex()
ID_IS_FIXED = "is managed by refobjects, and an object's id never changes. Create a new object."
Composites = dict[tuple[str, str], set[str]]
"""By table and column, the columns that are written along with it."""


class _BrokenConstraint(RefObjectsError, IntegrityError):
    def __init__(self, message: str, objects: list[tuple[str, UUID]]) -> None:
        IntegrityError.__init__(self, None, None, sqlite3.IntegrityError(message))
        self.objects = objects

    def __str__(self) -> str:
        return str(self.orig)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.objects)


class DuplicateValue(_BrokenConstraint):
    """A local write breaks a unique constraint. It is also SQLAlchemy's `IntegrityError`."""


class MissingValue(_BrokenConstraint, WriteRefused):
    """A local write leaves a required field empty."""


class Mode(Enum):
    REFUSE = auto()
    """Raw SQL."""
    CAPTURE = auto()
    """A flush, or a bulk insert or update."""
    CAPTURE_DELETES = auto()
    """A bulk delete, run to see what it matches."""
    PASS = auto()
    """The store's own writes."""


class Capture:
    """One connection's triggers, and what they have reported."""

    def __init__(
        self, db: sqlite3.Connection, composites: Composites, spellings: Spellings
    ) -> None:
        self._db = db
        self._composites = composites
        self._spellings = spellings
        self._tables: tuple[Table, ...] = ()
        self._columns: list[tuple[int, Field | Reference]] = []
        self.mode = Mode.REFUSE
        self._inserted: defaultdict[int, list[str]] = defaultdict(list)
        self._updated: defaultdict[int, dict[str, Any]] = defaultdict(dict)
        self._held: defaultdict[int, dict[str, Any]] = defaultdict(dict)
        """What the merged columns held before."""
        self.loaded: defaultdict[tuple[str, str], dict[bytes, Value]] = defaultdict(dict)
        """By table, merged column and id, the stored value that a coming write is a change of."""
        self.merged: defaultdict[tuple[str, str], dict[str, Value]] = defaultdict(dict)
        """Likewise what was written and has been merged, until the session has followed."""
        self._unchecked: defaultdict[tuple[int, int], list[str]] = defaultdict(list)
        """By table and unique constraint, the rows whose values in it have changed."""
        self.deleted: list[tuple[str, bytes]] = []
        self.postponed: list[Callable[[], None]] | None = None
        """While this is a list, the checks of unique constraints go there, and are not run."""
        db.create_function("_ro_inserted", 2, self._on_insert)
        db.create_function("_ro_updated", 3, self._on_update)
        db.create_function("_ro_replaced", 3, self._on_replace)
        db.create_function("_ro_unchecked", 3, self._on_unique)
        db.create_function("_ro_deleted", 2, self._on_delete)
        db.create_function("_ro_linked", 0, lambda: self.mode is not Mode.PASS)

    # Each returns whether the write is refused.

    def _on_insert(self, table: int, id: str) -> bool:
        if self.mode is Mode.CAPTURE:
            self._inserted[table].append(id)
            return False
        return self.mode is not Mode.PASS

    def _on_update(self, column: int, id: str, value: Any) -> bool:
        if self.mode is Mode.CAPTURE:
            self._updated[column][id] = value
            return False
        return self.mode is not Mode.PASS

    def _on_replace(self, column: int, id: str, value: Any) -> bool:
        if self.mode is Mode.CAPTURE:
            self._held[column].setdefault(id, value)
        return False

    def _on_unique(self, table: int, unique: int, id: str) -> bool:
        if self.mode is Mode.CAPTURE:
            self._unchecked[table, unique].append(id)
        return False

    def _on_delete(self, table: int, id: str) -> bool:
        if self.mode is Mode.CAPTURE_DELETES:
            self.deleted.append((self._tables[table].key, bytes.fromhex(id)))
            return False
        return self.mode is not Mode.PASS

    def install(self, schema: Schema) -> None:
        """Creates the triggers. Call it outside a transaction, so that no rollback removes them."""
        old = self._db.execute(
            "SELECT name FROM temp.sqlite_master WHERE name GLOB '_ro_capture_*'"
        )
        script = [f"DROP TRIGGER temp.{name}" for (name,) in old.fetchall()]
        self._tables, self._columns = schema.tables, []

        def trigger(event: str, table: str, refused: str, reason: str = app_tables.REFUSAL) -> None:
            script.append(
                f"CREATE TEMP TRIGGER _ro_capture_{len(script)} AFTER {event} "
                f"ON main.{quote(table)} WHEN {refused} "
                f"BEGIN SELECT RAISE(ABORT, {sql.literal(f'Table {table} {reason}')}); END"
            )

        for index, table in enumerate(schema.tables):
            trigger("INSERT", table.name, f"_ro_inserted({index}, NEW.id)")
            trigger("DELETE", table.name, f"_ro_deleted({index}, OLD.id)", _NO_REPLACE)
            trigger("UPDATE OF id", table.name, "NEW.id IS NOT OLD.id", ID_IS_FIXED)
            parts: list[Field | Reference] = [*table.fields, *table.refs]
            columns = app_tables.columns(table)
            for part, name in zip(parts, columns[1:], strict=True):
                # A composite is written whole, or two edits could each win a part of it.
                causes = sql.names(sorted(self._composites.get((table.name, name), [name])))
                reported = f"_ro_updated({len(self._columns)}, NEW.id, NEW.{quote(name)})"
                if isinstance(part, Field) and part.merged:
                    reported += f" OR _ro_replaced({len(self._columns)}, NEW.id, OLD.{quote(name)})"
                trigger(f"UPDATE OF {causes}", table.name, reported)
                self._columns.append((index, part))
            for at, unique in enumerate(table.uniques):
                # A generated column, which the schema does not list, may follow any other.
                event = f"UPDATE OF {sql.names(unique)}" if {*unique} <= {*columns} else "UPDATE"
                changed = " OR ".join(f"NEW.{c} IS NOT OLD.{c}" for c in map(quote, unique))
                trigger(event, table.name, f"({changed}) AND _ro_unchecked({index}, {at}, NEW.id)")
            for elements in table.sets:
                for event in ("INSERT", "UPDATE", "DELETE"):
                    trigger(event, elements.place, "_ro_linked()")
        self._db.executescript(f"BEGIN; {';'.join(script)}; COMMIT")

    def __bool__(self) -> bool:
        return bool(self._inserted or self._updated)

    def assigned(self) -> set[tuple[str, str]]:
        """The (table, Ref) names that have been updated."""
        parts = (self._columns[column] for column in self._updated)
        return {
            (self._tables[at].name, one.name) for at, one in parts if isinstance(one, Reference)
        }

    def written(self, table: str, column: str) -> list[str]:
        """The ids of the rows that were inserted, or had this column updated."""
        rows = [
            id for at, new in self._inserted.items() if self._tables[at].name == table for id in new
        ]
        for number, values in self._updated.items():
            at, part = self._columns[number]
            place = part.place if isinstance(part, Reference) else part.name
            if (self._tables[at].name, place) == (table, column):
                rows += values
        return rows

    def clear(self) -> None:
        self._inserted.clear()
        self._updated.clear()
        self._unchecked.clear()
        self._held.clear()
        self.loaded.clear()
        self.merged.clear()
        self.deleted, self.postponed = [], None

    def generate(self, writer: Writer) -> None:
        """Runs the generators on all that was captured."""
        updated = (self._tables[self._columns[column][0]] for column in self._updated)
        # Another replica would merge the duplicates that half of a swap makes, or delete between
        # an edit's claim and the edit.
        whole = any(t.merge_duplicates or not t.delete_wins for t in updated)
        # A new parent and the position under it must win or lose by one stamp.
        whole |= any(getattr(self._columns[at][1], "ordered", False) for at in self._updated)
        with writer.together() if whole else nullcontext():
            self._generate(writer)

    def _generate(self, writer: Writer) -> None:
        held, self._held = self._held, defaultdict(dict)
        loaded, self.loaded = self.loaded, defaultdict(dict)
        inserted, self._inserted = self._inserted, defaultdict(list)
        updated, self._updated = self._updated, defaultdict(dict)
        unchecked, self._unchecked = self._unchecked, defaultdict(list)
        if inserted:
            batches = [
                self._new_rows(writer, self._tables[at], new) for at, new in inserted.items()
            ]
            edits.create(writer, batches, written=True)
        for at, new in inserted.items():
            for unique in self._tables[at].uniques:
                self._require_unique(self._tables[at], unique, new)
        together: defaultdict[tuple[int, frozenset[str]], dict[str, dict[str, Any]]] = defaultdict(
            dict
        )
        for column, values in updated.items():
            at, part = self._columns[column]
            table = self._tables[at]
            if isinstance(part, Field) and part.merged:
                made = set(inserted.get(at, ()))  # Their creation has had the last value.
                if rows := {id: value for id, value in values.items() if id not in made}:
                    was = dict(zip(_ids(held[column]), held[column].values(), strict=True))
                    before = Before(was, loaded[table.name, part.name])
                    edits.update(
                        writer, table.key, _ids(rows), {part.key: [*rows.values()]}, before
                    )
                    self.merged[table.name, part.name].update(rows)
            elif isinstance(part, Field):
                names = self._composites.get((table.name, part.name), [part.name])
                spelled = self._respell(writer, table, part, list(values), list(values.values()))
                together[at, frozenset(names)][part.key] = dict(zip(values, spelled, strict=True))
            else:
                pairs = list(zip(_ids(values), _ids(values.values()), strict=True))
                edits.assign(writer, table.key, part.key, pairs, written=True)
        for (at, _), parts in together.items():
            rows = next(iter(parts.values()))
            columns = {key: list(map(some.__getitem__, rows)) for key, some in parts.items()}
            edits.update(writer, self._tables[at].key, _ids(rows), columns, Before({}, {}))
        for (at, which), changed in unchecked.items():
            self._require_unique(self._tables[at], self._tables[at].uniques[which], changed)

    def _require_unique(self, table: Table, unique: Sequence[str], rows: list[str]) -> None:
        if self.postponed is None:
            require_unique(self._db, table, unique, rows)
        else:
            self.postponed.append(partial(require_unique, self._db, table, unique, rows))

    def _respell(
        self, writer: Writer, table: Table, field: Field, rows: Sequence[str], values: Sequence[Any]
    ) -> Sequence[Any]:
        """The values as the models spell them. Corrects the rows that had them otherwise."""
        respell = self._spellings.get((table.name, field.name))
        if respell is None:
            return values
        spelled = list(map(respell, values))
        changed = [(b, id) for id, a, b in zip(rows, values, spelled, strict=True) if a != b]
        app_tables.update(writer.store, table, field.name, changed)
        return spelled

    def _new_rows(self, writer: Writer, table: Table, new: list[str]) -> NewRows:
        created, *columns = zip(*app_tables.select(self._db, table, new), strict=True)
        return NewRows(
            table.key,
            _ids(created),
            {
                field.key: self._respell(writer, table, field, created, column)
                for field, column in zip(table.fields, columns, strict=False)
            },
            {
                ref.key: _ids(column)
                for ref, column in zip(table.refs, columns[len(table.fields) :], strict=True)
            },
        )


def _ids(stored: Iterable[Any]) -> list[bytes]:
    stored = list(stored)
    try:
        found = [ids.NIL if text is None else bytes.fromhex(text) for text in stored]
    except (TypeError, ValueError):
        found = [b""]
    # Another spelling of an id would be stored here, and its usual one on the other replicas.
    if set(map(len, found)) != {ids.SIZE} or b"".join(found).hex() != "".join(
        _NIL if text is None else text for text in stored
    ):
        raise RefTypeError(
            "An id or a reference was set to something that is no UUID. Pass a uuid.UUID; in SQL, "
            "write 32 lower-case hexadecimal digits."
        )
    if _NIL in stored:
        raise RefTypeError("The nil UUID is no object's id. For no object, write None.")
    return found


def require_unique(
    db: sqlite3.Connection, table: Table, unique: Sequence[str], written: Iterable[str]
) -> None:
    for values, rows in app_tables.duplicates(db, table, unique, written):
        raise DuplicateValue(
            f"UNIQUE constraint failed: {', '.join(f'{table.name}.{c}' for c in unique)}. "
            f"Another {table.name} has {', '.join(map(repr, values))}: use that one, or "
            "choose another value.",
            [(table.name, UUID(row)) for row in rows],
        )
