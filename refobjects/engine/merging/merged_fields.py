"""Merged fields: the state is beside the field, and its value is where a plain one's would be.

`protocol/merging/cells.py` has the rules. A merged write stamps its field as any edit does, for
backfills and rejoins to see. But a plain write competes only with the state's base.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from refobjects.engine import deferred, marks, plain_fields
from refobjects.protocol import clocks, ids, limits
from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Merge, Value
from refobjects.protocol.entries import UNREADABLE, Origin, malformed
from refobjects.protocol.merging import cells
from refobjects.protocol.merging.cells import Base
from refobjects.protocol.schema import Merging
from refobjects.store import fields, objects
from refobjects.store.merging import states
from refobjects.store.merging.states import Merged
from refobjects.store.objects import ObjectCache
from refobjects.store.store import Store

_AT_ONCE = 256
"""The most states that are in memory together."""
_RANK = attrgetter("stamp", "origin.author", "origin.counter")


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


class _Change(NamedTuple):
    origin: Origin
    kind: Merging
    data: bytes
    stamp: int


class MergeBatch:
    """Changes, gathered across entries. So a text is loaded once for all its edits in a message."""

    def __init__(self, store: Store, cache: ObjectCache) -> None:
        self._store = store
        self._cache = cache
        self._changes: dict[int, dict[tuple[int, bytes], list[_Change]]] = {}
        """By field, and by the object's number and id."""
        self._size = 0

    def add(self, origin: Origin, merge: Merge, written: bool) -> None:
        """With `written`, the column has its author's value, and the field has a state already."""
        catalog, edited = self._store.catalog, ids.unpack(merge.ids)
        numbers = self._cache.numbers(catalog.number(merge.model), edited)
        some = self._changes.setdefault(catalog.number(merge.model, merge.field), {})
        stamps = plain_fields.stamps_of(origin, merge.stamps, len(edited))
        for number, id, data, stamp in zip(numbers, edited, merge.changes, stamps, strict=True):
            if number:
                some.setdefault((number, id), []).append(_Change(origin, merge.kind, data, stamp))
        self._size += sum(map(len, merge.changes))
        if written or self._size > limits.EFFECTOR_TARGET:
            self.flush(written)

    def flush_field(self, field: int) -> None:
        if field in self._changes:
            self.flush()

    def flush(self, written: bool = False) -> None:
        self._size = 0
        while self._changes:
            field, some = self._changes.popitem()
            named = list(some)
            for at in range(0, len(named), _AT_ONCE):
                self._apply(field, {one: some[one] for one in named[at : at + _AT_ONCE]}, written)

    def _apply(
        self, field: int, some: dict[tuple[int, bytes], list[_Change]], written: bool
    ) -> None:
        store, numbers = self._store, [number for number, _ in some]
        found = states.of_field(store, field, numbers)
        held = bases(store, field, _held(store, field, [n for n in numbers if n not in found]))
        values: dict[int, Value] = {}
        stamped: dict[Dot, tuple[Origin, dict[int, int]]] = {}
        for (number, _), changes in some.items():
            try:
                joined = _joined(found.get(number) or held[number], changes)
                in_doubt = joined.state.waiting or (joined.state.assumed and number in held)
                if in_doubt and _has_rival(store, number, joined):
                    deferred.add(store, restatements(store, field, {number: joined}))
                elif joined.state.waiting:
                    raise ValueError("a text update builds on text that is not here")
                values[number] = cells.value(joined.kind, joined.state)
            except UNREADABLE as error:
                if _is_retired(store, field):  # What they build on has been let go of.
                    continue
                raise malformed(error) from None
            found[number] = joined
            last, _, _, stamp = max(changes, key=_RANK)
            stamped.setdefault((last.author, last.counter), (last, {}))[1][number] = stamp
        states.put(store, field, found)
        for origin, stamps in stamped.values():
            plain_fields.stamp_winners(store, origin, field, [*stamps], [*stamps.values()])
        if written:
            present = _held(store, field, [*values])
            values = {
                number: values[number] for number in values if present[number] != values[number]
            }
        show(store, self._cache, field, numbers, [id for _, id in some], values)


def _joined(before: Merged | Base, changes: list[_Change]) -> Merged:
    decoded, kind = [cells.decode(change.data) for change in changes], changes[0].kind
    if isinstance(before, Base):
        before = Merged(kind, {}, cells.begun(kind, before, decoded[0]))
    for other in {change.kind for change in changes} - {before.kind}:
        raise ValueError(f"it merges by {other} a field that merges by {before.kind}")
    writers = before.writers | {one.origin.author: one.origin.counter for one in changes}
    return Merged(kind, writers, cells.join(kind, before.state, *decoded))


def _has_rival(store: Store, number: int, merged: Merged) -> bool:
    """Whether a field was written whole after its object's creation, or by a second one."""
    base = merged.state.base
    return bool((base and base.stamp) or marks.creation_times(store, [number]))


def restatements(store: Store, field: int, some: dict[int, Merged]) -> list[deferred.Write]:
    """For texts that have met a rival: the writes that log a seed which others may now lack."""
    (model, key), nothing = store.catalog.key(field), cells.encode(cells.State())
    weak = clocks.weak_stamp(0)
    assuming = (number for number, one in some.items() if one.state.assumed)
    return [deferred.Write(model, key, number, nothing, weak, "text") for number in assuming]


def _is_retired(store: Store, field: int) -> bool:
    key = tuple(store.catalog.key(field))
    return any((one.model, one.field) == key for one in store.catalog.schema.retired)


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
    deferred.add(store, restatements(store, field, found))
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
