"""The Refs that were assigned concurrently, and the unique values that several objects hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from uuid import UUID

from refobjects.engine.footprint import Footprint
from refobjects.protocol import ids
from refobjects.protocol.schema import Table
from refobjects.results import Conflict
from refobjects.store import app_tables, objects, outrefs
from refobjects.store.lacking import set_aside
from refobjects.store.store import Store

ModelOf = Callable[[str], Any]
"""From a table's name to its model class, or to None."""


class DuplicateRow(NamedTuple):
    table: Table
    columns: tuple[str, ...]
    values: tuple[Any, ...]
    ids: list[str]


def candidates(store: Store, source: int, field: int) -> list[bytes]:
    """The distinct targets of a Ref, the latest first. `ids.NIL` is None."""
    targets = [outref.target_id for outref in outrefs.of(store, [source], field)]
    return list(dict.fromkeys(reversed(targets))) or [ids.NIL]


def _ref_conflicts(
    store: Store, model_of: ModelOf, among: Iterable[outrefs.SourceField]
) -> Iterator[Conflict]:
    """Those of these Refs that belong to visible objects, and are in conflict."""
    for number, field in sorted(among):
        reference = store.catalog.references.get(field)
        for source in objects.by_numbers(store, [number]):
            if reference and source.shown and len(found := candidates(store, number, field)) > 1:
                name, own = store.catalog.models[source.model].name, (UUID(bytes=source.id),)
                targets = tuple(None if id == ids.NIL else UUID(bytes=id) for id in found)
                yield Conflict(
                    "reference", name, (reference.name,), own, targets, (), model_of(name)
                )


def duplicates(store: Store, footprint: Footprint | None = None) -> Iterator[DuplicateRow]:
    """The broken unique constraints: all, or those that a transaction touched."""
    for table in store.catalog.schema.tables:
        rows = None if footprint is None else footprint.duplicates.get(table.key, set())
        for unique in table.uniques if rows is None or rows else ():
            for values, found in _same(store, table, unique, rows):
                yield DuplicateRow(table, unique, values, found)


def _same(
    store: Store, table: Table, unique: tuple[str, ...], rows: set[str] | None
) -> list[tuple[tuple[Any, ...], list[str]]]:
    """Without the application's collation or function, only what is certain."""
    needy = set_aside.needy_columns(store.db, table.name)
    if needy.keys().isdisjoint(unique):
        return app_tables.duplicates(store.db, table, unique, rows)
    if any(map(needy.get, unique)):
        return []
    return set_aside.exact_duplicates(store.db, table.name, unique, rows)


def listed(store: Store, model_of: ModelOf, among: Footprint | None = None) -> Iterator[Conflict]:
    """The open conflicts of both kinds: all, or those that a transaction touched."""
    refs = among.conflicts if among else outrefs.conflicts(store)
    yield from _ref_conflicts(store, model_of, refs)
    for same in duplicates(store, among):
        name, rows = same.table.name, tuple(map(UUID, same.ids))
        yield Conflict("unique", name, same.columns, rows, (), same.values, model_of(name))
