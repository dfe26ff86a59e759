"""What a subclass declares and its shared table cannot enforce. It is checked on local writes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, select
from sqlalchemy.sql.util import ClauseAdapter

from refobjects.errors import RefTypeError
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.driver.capture import MissingValue
from refobjects.orm.sessions import instances
from refobjects.orm.sessions.base_session import BaseSession


def check(session: BaseSession) -> None:
    """Call it after the rows have been written, and before their effectors are made."""
    capture = session._db().capture
    for mapping in session._binding.family.mappings.values():
        table = mapping.table
        for column in (table.c[key] for key in mapping.required):
            written = capture.written(table.name, column.name)
            if id := _first(session, mapping, written, column.is_(None)):
                raise MissingValue(
                    f"NOT NULL constraint failed: {table.name}.{column.name}. A "
                    f"{mapping.cls.__name__} requires it: give it a value, or delete the object.",
                    [(table.name, id)],
                )
        for name, place in mapping.refs.items():
            target = mapping.targets[name]
            if name not in mapping.own or not target.parent:
                continue
            if not (written := capture.written(table.name, place)):
                continue
            # A target of a class that this app does not know may be of the right one.
            others = [one for one in target.root.tree() if target not in one.lineage()]
            alias = target.table.alias()
            wrong = ClauseAdapter(alias).traverse(_is_one_of(others))
            if id := _first(session, mapping, written, alias.c.id == table.c[place], wrong):
                raise RefTypeError(
                    f"{mapping.cls.__name__}.{name} takes {target.cls.__name__} objects, and "
                    f"{place} is the id of another {target.root.cls.__name__}.",
                    objects=[(table.name, id)],
                )


def _is_one_of(mappings: Sequence[Mapping]) -> ColumnElement[bool]:
    mappers = [mapping.cls.__mapper__ for mapping in mappings]
    identities = [one.polymorphic_identity for one in mappers if not one.polymorphic_abstract]
    found: ColumnElement[bool] = mappers[0].polymorphic_on.in_(identities)
    return found


def _first(session: BaseSession, mapping: Mapping, ids: list[str], *where: Any) -> UUID | None:
    """One of these rows that is of this class, and meets the conditions."""
    id = mapping.table.c.id
    if mapping.parent and ids:
        where += (_is_one_of(list(mapping.tree())),)
    for batch in instances.batches(ids):
        found: UUID | None = session._connection().scalar(
            select(id).where(id.in_(batch), *where).limit(1)
        )
        if found:
            return found
    return None
