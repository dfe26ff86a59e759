"""A replica's schema, indexed for look-up, and `_ro_key`: the local numbers of its keys."""

from __future__ import annotations

import sqlite3
from typing import NamedTuple
from uuid import UUID

from refobjects.protocol.schema import Field, Reference, Schema, Table


class QualifiedKey(NamedTuple):
    model: str
    field: str
    """Empty for the model itself."""


class Catalog:
    def __init__(self, db: sqlite3.Connection, schema: Schema) -> None:
        self._db = db
        self.schema = schema
        self.needs = schema.stated_needs()
        self._numbers: dict[tuple[str, str], int] = {}
        self._keys: dict[int, QualifiedKey] = {}
        self.reload_numbers()
        self.tables: dict[str, Table] = {table.key: table for table in schema.tables}
        self.named: dict[str, Table] = {table.name: table for table in schema.tables}
        self.models: dict[int, Table] = {}
        self.fields: dict[int, Field] = {}
        self.references: dict[int, Reference] = {}
        for table in schema.tables:
            self.models[self.number(table.key)] = table
            for field in table.fields:
                self.fields[self.number(table.key, field.key)] = field
            for reference in table.references:
                self.references[self.number(table.key, reference.key, reference.many)] = reference

    def reload_numbers(self) -> None:
        """Reads the numbers afresh: a rollback may have taken back the newest."""
        rows = self._db.execute("SELECT number, model, field FROM _ro_key")
        self._keys = {number: QualifiedKey(model, field) for number, model, field in rows}
        self._numbers = {key: number for number, key in self._keys.items()}

    def find(self, model: str, field: str = "") -> int | None:
        if (model, field) not in self._numbers:
            self.reload_numbers()
        return self._numbers.get((model, field))

    def number(self, model: str, field: str = "", many: bool = False) -> int:
        """The number of a key. A key met for the first time gets one."""
        number = self._numbers.get((model, field))
        if number is None:
            key = QualifiedKey(model, field)
            row = self._db.execute(
                "SELECT number FROM _ro_key WHERE model = ? AND field = ?", key
            ).fetchone()
            number = row[0] if row else self._add(key, many)
            self._numbers[key], self._keys[number] = number, key
        return number

    def _add(self, key: QualifiedKey, many: bool) -> int:
        added = self._db.execute("INSERT INTO _ro_key VALUES (NULL, ?, ?, ?)", (*key, many))
        return added.lastrowid or 0

    def is_many(self, field: int) -> bool:
        """Whether a field is a RefSet, known to this revision or not."""
        query = "SELECT many FROM _ro_key WHERE number = ?"
        return bool(self._db.execute(query, (field,)).fetchone()[0])

    def all_keys(self) -> dict[int, QualifiedKey]:
        """Every key that has a number, known to this revision or not."""
        self.reload_numbers()
        return dict(self._keys)

    @property
    def cascading(self) -> list[int]:
        """The numbers of the references that a deletion follows."""
        return [number for number, ref in self.references.items() if ref.on_delete == "cascade"]

    def key(self, number: int) -> QualifiedKey:
        if number not in self._keys:
            self.reload_numbers()
        return self._keys[number]

    def table_name(self, model: str) -> str:
        """What the user calls a model. One that this revision lacks goes by its key."""
        table = self.tables.get(model)
        return table.name if table else model

    def field_name(self, model: str, field: str) -> str:
        number = self._numbers.get((model, field), 0)
        known = self.references.get(number) or self.fields.get(number)
        return known.name if known else field

    def label(self, model: str, id: bytes) -> tuple[str, UUID]:
        return self.table_name(model), UUID(bytes=id)

    def describe(self, model: str, id: bytes) -> str:
        return f"{self.table_name(model)} {UUID(bytes=id)}"
