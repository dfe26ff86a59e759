"""Merged fields: the state is beside the field, and its value is where a plain one's would be.

`protocol/merging/cells.py` has the rules. A merged write stamps its field as any edit does, for
backfills and rejoins to see. But a plain write competes only with the state's base.
"""

from __future__ import annotations

from collections.abc import Sequence

from refobjects.engine import plain_fields
from refobjects.protocol import clocks, ids
from refobjects.protocol.effectors import Merge, Value
from refobjects.protocol.entries import UNREADABLE, Origin, malformed
from refobjects.protocol.merging import cells
from refobjects.protocol.merging.cells import Base
from refobjects.store import fields, objects
from refobjects.store.merging import states
from refobjects.store.merging.states import Merged
from refobjects.store.objects import ObjectCache
from refobjects.store.store import Store


def bases(store: Store, field: int, values: dict[int, Value]) -> dict[int, Base]:
    """By object, the plain values of a field with their ranks."""
    ranks = {n: s for n, s in fields.stamps(store, field, values).items() if s.stamp > 0}
    return {
        number: Base.of(value, ranks.get(number, (0, 0, 0))) for number, value in values.items()
    }


def _held(store: Store, field: int, numbers: Sequence[int]) -> dict[int, Value]:
    key = store.catalog.key(field).field
    found = plain_fields.read(store, objects.by_numbers(store, numbers)) if numbers else {}
    return {number: values.get(key) for number, values in found.items()}


def apply(store: Store, cache: ObjectCache, origin: Origin, merge: Merge, written: bool) -> None:
    """With `written`, the column has its author's value, and the field has a state already."""
    edited, field = ids.unpack(merge.ids), store.catalog.number(merge.model, merge.field)
    numbers = cache.numbers(store.catalog.number(merge.model), edited)
    found = states.of_field(store, field, numbers)
    held = bases(store, field, _held(store, field, [n for n in numbers if n and n not in found]))
    values: dict[int, Value] = {}
    for number, data in zip(numbers, merge.changes, strict=True):
        if not number:
            continue
        try:
            change = cells.decode(data)
            kind, writers, state = found.get(number) or Merged(
                merge.kind, {}, cells.begun(merge.kind, held[number], change)
            )
            if kind != merge.kind:
                raise ValueError(f"it merges by {merge.kind} a field that merges by {kind}")
            state = cells.join(kind, state, change)
            values[number] = cells.value(kind, state)
        except UNREADABLE as error:
            if _is_retired(store, merge):  # What it builds on has been let go of.
                continue
            raise malformed(error) from None
        found[number] = Merged(kind, writers | {origin.author: origin.counter}, state)
    states.put(store, field, found)
    stamps = [clocks.stamp(origin.time)] * len(values)
    plain_fields.stamp_winners(store, origin, field, list(values), stamps)
    if written:
        values = {
            n: values[n] for n, was in _held(store, field, [*values]).items() if was != values[n]
        }
    show(store, cache, field, numbers, edited, values)


def _is_retired(store: Store, merge: Merge) -> bool:
    return any(
        (r.model, r.field) == (merge.model, merge.field) for r in store.catalog.schema.retired
    )


def rebase(
    store: Store,
    cache: ObjectCache,
    field: int,
    numbers: Sequence[int],
    edited: Sequence[bytes],
    written: Sequence[Base],
    found: dict[int, Merged],
) -> None:
    """Gives the fields that have a state, `found`, the plain writes that beat their bases."""
    values = {}
    for number, base in zip(numbers, written, strict=True):
        one = found.get(number)
        if one and (one.state.base is None or base.rank >= one.state.base.rank):
            found[number] = one._replace(state=cells.based(one.kind, one.state, base))
            values[number] = cells.value(one.kind, found[number].state)
    states.put(store, field, found)
    show(store, cache, field, numbers, edited, values)


def show(
    store: Store,
    cache: ObjectCache,
    field: int,
    numbers: Sequence[int],
    edited: Sequence[bytes],
    values: dict[int, Value],
) -> None:
    rows = [row for row, number in enumerate(numbers) if number in values]
    plain_fields.write(store, cache, field, numbers, edited, list(map(values.get, numbers)), rows)
