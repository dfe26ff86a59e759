"""A family of models bound to one replica's file."""

from __future__ import annotations

from typing import Any

from refobjects.errors import SchemaMismatch
from refobjects.orm import compat, conflicts, describe
from refobjects.orm.declaration import Family
from refobjects.orm.engine import Conflicts, make_engine
from refobjects.orm.fields import RefOptions
from refobjects.protocol.schema import Schema, differences
from refobjects.store.database import Database


class Binding:
    def __init__(self, database: Database, family: Family) -> None:
        self.database = database
        self.family = family
        self.declared = describe.schema(family)
        self.engine = make_engine(database, self.verify, self._watch)
        self.sets: dict[type, list[str]] = {
            mapping.cls: names
            for mapping in family.mappings.values()
            if (names := mapping.named("RefSet"))
        }

    def verify(self, stored: Schema) -> None:
        if found := differences(stored, self.declared):
            path = self.database.path
            at = f" (at revision {stored.revision})" if stored.revision else ""
            raise SchemaMismatch(
                f"The models do not fit {path}{at}: {'; '.join(found)}. Run `alembic upgrade head` "
                f"on it, or Replica.open(path).upgrade(config). If no revision has the change yet, "
                "write one with `alembic revision --autogenerate` (after `refobjects init`)."
            )

    def model(self, table: str) -> Any:
        mapping = self.family.by_table.get(table)
        return mapping and mapping.cls

    def _watch(self, found: Conflicts) -> None:
        """Reads of a Ref are checked only once it has been in conflict somewhere."""
        for table, name in found:
            mapping = self.family.by_table.get(table)
            declared = mapping.fields.get(name) if mapping else None
            if mapping and declared:
                options = declared.options
                if isinstance(options, RefOptions) and options.on_conflict == "raise":
                    compat.check_reads(getattr(mapping.cls, name), conflicts.check_read)
