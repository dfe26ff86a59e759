"""The Refs that were assigned concurrently or close a cycle, and the duplicated unique values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any
from uuid import UUID

from refobjects.engine.footprint import Footprint
from refobjects.protocol import ids
from refobjects.results import Conflict
from refobjects.store import objects, outrefs
from refobjects.store.merging import cycles
from refobjects.store.store import Store
from refobjects.tidying import duplicates

ModelOf = Callable[[str], Any]
"""From a table's name to its model class, or to None."""


def candidates(store: Store, source: int, field: int) -> list[bytes]:
    """The distinct targets of a Ref, the latest first. `ids.NIL` is None."""
    targets = [outref.target_id for outref in outrefs.of(store, [source], field)]
    return list(dict.fromkeys(reversed(targets))) or [ids.NIL]


def hidden_targets(store: Store) -> dict[tuple[int, int], int]:
    """By source and field, the targets that do not show, since each would close a cycle."""
    return {
        (source, field): outref.target
        for source, field in cycles.breaks(store)
        for outref in outrefs.of(store, [source], field)[-1:]
    }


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


def _cycles(
    store: Store, model_of: ModelOf, among: Iterable[outrefs.SourceField]
) -> Iterator[Conflict]:
    for number, field in sorted(among):
        for source in (one for one in objects.by_numbers(store, [number]) if one.shown):
            name, ref = store.catalog.models[source.model].name, store.catalog.references[field]
            own, target = UUID(bytes=source.id), UUID(bytes=candidates(store, number, field)[0])
            yield Conflict("cycle", name, (ref.name,), (own,), (target,), (), model_of(name))


def listed(store: Store, model_of: ModelOf, among: Footprint | None = None) -> Iterator[Conflict]:
    """The open conflicts of all kinds: all, or those that a transaction touched."""
    refs = among.conflicts if among else outrefs.conflicts(store)
    yield from _ref_conflicts(store, model_of, refs)
    breaks = cycles.breaks(store)
    yield from _cycles(store, model_of, breaks & among.conflicts if among else breaks)
    for same in duplicates.find(store, among):
        name, rows = same.table.name, tuple(map(UUID, same.ids))
        yield Conflict("unique", name, same.columns, rows, (), same.values, model_of(name))
