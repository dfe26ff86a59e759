"""A family of models bound to one replica's file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Engine

from refobjects.engine.database import Database
from refobjects.errors import SchemaMismatch
from refobjects.orm.declaring import describe
from refobjects.orm.declaring.family import Family
from refobjects.orm.driver.dialect import make_engine
from refobjects.orm.driver.session_connection import Conflicts
from refobjects.protocol.schema import Schema, differences
from refobjects.store.connecting import forking

_OPTION = "refobjects_binding"
"""The execution option by which an engine, its copies and its connections lead back here."""


class Binding:
    def __init__(self, database: Database, family: Family, on_session: Callable[[], None]) -> None:
        self.database = database
        self.on_session = on_session
        self.family = family
        self.declared = describe.schema(family)
        tables = [mapping.table for mapping in family.by_table.values()]
        self.engine = make_engine(
            database, self.verify, self._watch, describe.composites(family), tables
        )
        self.engine.update_execution_options(**{_OPTION: self})
        with database.read() as store:
            self.group = store.group.id
        self.has_sets = any(mapping.sets for mapping in family.mappings.values())
        self.has_orphans = any(mapping.orphaning for mapping in family.mappings.values())
        self.ordered = [
            (root, name)
            for root in family.by_table.values()
            for name, owner in root.stored().items()
            if name in owner.positions
        ]
        """Each ordered Ref, after the root of its model."""
        self.has_subclasses = any(mapping.parent for mapping in family.mappings.values())
        with forking.gate:
            forking.pools.add(self)

    def close_idle(self) -> None:
        self.engine.pool.dispose()  # The pool itself stays, for the connections now in use.

    def verify(self, stored: Schema) -> None:
        if found := differences(stored, self.declared):
            path = self.database.path
            at = f" (at revision {stored.revision})" if stored.revision else ""
            raise SchemaMismatch(
                f"The models do not fit {path}{at}: {'; '.join(found)}. Run `alembic upgrade head` "
                "(with `-x db=PATH` before `upgrade` unless alembic.ini names this file), or call "
                "Replica.open(path).upgrade(config). If no revision has the change yet, write one "
                "with `alembic revision --autogenerate` (after `refobjects init`). If the file "
                "is newer than the models, update the app."
            )

    def model(self, table: str) -> Any:
        mapping = self.family.by_table.get(table)
        return mapping and mapping.cls

    def _watch(self, found: Conflicts) -> None:
        for table, name in found:
            if mapping := self.family.by_table.get(table):
                mapping.conflicted.add(name)


def binding_of(bind: object) -> Binding | None:
    """None unless it is a replica's engine, or a connection of that."""
    if not isinstance(bind, Engine | Connection):
        return None
    found: Binding | None = bind.get_execution_options().get(_OPTION)
    return found
