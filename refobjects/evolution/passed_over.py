"""The hidden objects whose value a revision could not convert, or make a reference of.

Its run has seen them, and yet has not done them. So they are told as owed, for as long as that
value is kept. If the deletion is cancelled, the next run then takes them up, wherever it is.
"""

from __future__ import annotations

from collections.abc import Iterable

import msgspec

from refobjects.store import deletions, fields, local_values
from refobjects.store.store import Store

KEY = "passed over"
_Cell = tuple[int, int]
"""The numbers of an object, and of the field that has its value."""


def add(store: Store, model: str, field: str, some: Iterable[int]) -> None:
    if new := {(number, store.catalog.number(model, field)) for number in some}:
        _save(store, _load(store) | new)


def numbers(store: Store) -> set[int]:
    return {number for number, _ in _kept(store)}


def is_stale(store: Store) -> bool:
    """Whether one has been purged, or its value let go of."""
    return _kept(store) != _load(store)


def prune(store: Store) -> None:
    if is_stale(store):
        _save(store, _kept(store))


def _kept(store: Store) -> set[_Cell]:
    cells = _load(store)
    if not (some := {number for number, _ in cells}):
        return cells
    hidden, parked = deletions.hidden(store, some), fields.parked(store, some)
    return {cell for cell in cells if cell[0] in hidden or cell in parked}


def _load(store: Store) -> set[_Cell]:
    data = local_values.get(store, KEY)
    return msgspec.msgpack.decode(data, type=set[_Cell]) if data else set()


def _save(store: Store, cells: set[_Cell]) -> None:
    local_values.put(store, KEY, msgspec.msgpack.encode(sorted(cells)) if cells else None)
