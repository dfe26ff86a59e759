"""The objects and references that a backfill makes.

No logged reference may come from or go to a hidden object, which another replica may have purged.
Such a reference waits in this file until the deletion is cancelled, and is forgotten if it is done.
But what the trash holds gets a new reference at once, so that any device can restore it whole, if
its target shows or goes along with it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from enum import IntEnum

import msgspec
from msgspec import Struct

from refobjects.engine import deferred, revisions
from refobjects.engine.merging import finishing
from refobjects.engine.writer import Writer
from refobjects.evolution import passed_over, ranking, retiring
from refobjects.generators import edits
from refobjects.generators.chunks import chunks
from refobjects.protocol import clocks, ids
from refobjects.protocol.effectors import Column, Create, Value
from refobjects.protocol.schema import Reference, result_key
from refobjects.store import deletions, local_values, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.store import Store

KEY = "backfill"
_MOST_OWED = 10_000
_PURGED = b"\xff" * ids.SIZE
"""In place of the id of an object that is gone."""
Named = tuple[str, bytes]
"""An object's model and id."""


class NewObject(Struct, array_like=True):
    model: str
    id: bytes
    values: dict[str, object]
    stamp: int = 0
    """Of its values, if they stem from an edit."""


class Pointer(Struct, array_like=True):
    """An element of a RefSet, or the value of a Ref."""

    model: str
    field: str
    source: bytes
    target: bytes
    replaces: list[tuple[int, int]] = []
    """The dots of the Ref's values that the backfill saw. It gives way to a user's other value."""
    stamp: int = 0
    """Its rank among backfills, if it stems from an edit."""
    numbers: tuple[int, int] = (0, 0)
    """Those of its source and its target while it waits, since their ids may be used again."""


class Work(Struct):
    objects: list[NewObject] = []
    pointers: list[Pointer] = []

    def __bool__(self) -> bool:
        return bool(self.objects or self.pointers)


class _State(IntEnum):
    READY = 0
    HIDDEN = 1
    GONE = 2


def perform(writer: Writer, work: Work) -> bool:
    """Writes what can be written of this work and of the earlier. Returns whether any could."""
    store, earlier = writer.store, _load(writer.store)
    whole = Work(earlier.objects + work.objects, earlier.pointers + work.pointers)
    ready, waiting = _sort(store, whole)
    _save(store, waiting)
    new = defaultdict(list)
    for one in ready.objects:
        # Values given at creation would be ranked against another run's by the upgrades' times.
        new[one.model, () if one.stamp else tuple(one.values)].append(one)
    for (model, keys), some in new.items():
        columns: list[list[Value]] = [[one.values[key] for one in some] for key in keys]  # type: ignore[misc]
        for part in chunks(len(some), columns):
            values = [Column(key, column[part]) for key, column in zip(keys, columns, strict=True)]
            writer.emit(Create(model, b"".join(one.id for one in some[part]), values, []))
    writer.applier.flush()
    writes = list(_stamped(store, whole.objects))
    by_field = defaultdict(list)
    for pointer in ready.pointers:
        by_field[pointer.model, pointer.field].append(pointer)
    for (model, field), pointers in by_field.items():
        sources = edits.require_objects(writer, model, [one.source for one in pointers], False)
        writes += [
            deferred.Write(model, result_key(field), n, None, one.stamp)
            for n, one in zip(sources, pointers, strict=True)
            if one.stamp
        ]
        if edits.reference(writer, model, field).many:
            pairs = sorted({(one.source, one.target) for one in pointers})
            edits.add(writer, model, field, pairs, checked=False)
        else:
            _assign(writer, model, field, dict(zip(sources, pointers, strict=True)))
    if writes:
        edits.update_stamped(writer, writes)
    return bool(ready)


def _stamped(store: Store, rows: list[NewObject]) -> Iterator[deferred.Write]:
    """The values of the rows that exist by now, whichever run has made them."""
    for row in rows:
        if row.stamp and (found := objects.one(store, row.model, row.id)):
            for key, value in row.values.items():
                yield deferred.Write(row.model, key, found.number, value, row.stamp)


def take_over(
    old: Store, new: Store, pointers: list[Pointer], is_gone: Callable[[Object], bool]
) -> None:
    """Gives a rejoined member the work that waited in its old file, and these pointers too."""
    work = _load(old, is_gone)
    work.pointers += pointers
    _save(new, work)


def owed(store: Store) -> list[bytes]:
    """The objects whose results wait in this file. Others must not count on it: it can be lost."""
    work = _load(store)
    made = {one.id for one in work.objects}
    named = {one.target if one.source in made else one.source for one in work.pointers}
    numbers = {write.object for write in deferred.load(store)} | passed_over.numbers(store)
    named |= {one.id for one in objects.by_numbers(store, numbers)}
    return sorted(named)[:_MOST_OWED]


def is_due(store: Store) -> bool:
    """Whether the deletion that some work waits for has ended."""
    if passed_over.is_stale(store):
        return True
    work = _load(store)
    if not work:
        return False
    _, waiting = _sort(store, work)
    return waiting != work


def _load(store: Store, is_gone: Callable[[Object], bool] = lambda _: False) -> Work:
    data = local_values.get(store, KEY)
    if not data:
        return Work()
    work = msgspec.msgpack.decode(data, type=Work)
    named = objects.by_numbers(store, {number for one in work.pointers for number in one.numbers})
    there = {0, *(one.number for one in named if not is_gone(one))}
    for one in work.pointers:
        one.source = one.source if one.numbers[0] in there else _PURGED
        one.target = one.target if one.numbers[1] in there else _PURGED
    return work


def _save(store: Store, work: Work) -> None:
    named = list({id for one in work.pointers for id in (one.source, one.target)})
    found = objects.by_ids(store, named) if named else []
    numbers = {(store.catalog.key(one.model).model, one.id): one.number for one in found}
    for one in work.pointers:
        if reference := _reference(store, one):
            ends = (one.model, one.source), (reference.target, one.target)
            one.numbers = numbers.get(ends[0], 0), numbers.get(ends[1], 0)
    local_values.put(store, KEY, msgspec.msgpack.encode(work) if work else None)


def _reference(store: Store, pointer: Pointer) -> Reference | None:
    return store.catalog.references.get(store.catalog.find(pointer.model, pointer.field) or 0)


def _sort(store: Store, work: Work) -> tuple[Work, Work]:
    """The work that can be done now, and that which must wait. The rest is past doing."""
    pointers = [
        (one, (one.model, one.source), (reference.target, one.target), reference.required)
        for one in work.pointers
        if (reference := _reference(store, one))
    ]
    named = {id for _, source, target, _ in pointers for _, id in (source, target)}
    named.update(one.id for one in work.objects)
    found = objects.by_ids(store, list(named)) if named else []
    hidden = deletions.hidden(store, (one.number for one in found))
    states: defaultdict[Named, _State] = defaultdict(lambda: _State.GONE)
    numbers = {(store.catalog.key(one.model).model, one.id): one.number for one in found}
    states.update({name: _State(number in hidden) for name, number in numbers.items()})
    new = {
        (one.model, one.id): one
        for one in work.objects
        if (one.model, one.id) not in states and one.model in store.catalog.tables
    }
    states.update(dict.fromkeys(new, _State.READY))
    states.update({target: _State.READY for one, _, target, _ in pointers if one.target == ids.NIL})

    dependants = defaultdict(list)
    for _, source, target, required in pointers:
        if required and source in new:
            dependants[target].append(source)
    level = [target for target in dependants if states[target]]
    while level:
        target = level.pop()
        for source in dependants[target]:
            if states[source] < states[target]:
                states[source] = states[target]
                level.append(source)

    sorted_work = (Work(), Work(), Work())
    for name, created in new.items():
        sorted_work[states[name]].objects.append(created)
    trashed, hiding = finishing.held_by_trash(store, hidden), defaultdict(set)
    for by in deletions.hidings(store, hidden if trashed else ()):
        hiding[by.object].add(by.deletion)
    for pointer, source, target, _ in pointers:
        state = max(states[source], states[target])
        if numbers.get(source) in trashed and not pointer.replaces:
            along = target in numbers and hiding[numbers[target]] <= hiding[numbers[source]]
            state = _State.READY if along else states[target]
        sorted_work[state].pointers.append(pointer)
    return sorted_work[_State.READY], sorted_work[_State.HIDDEN]


def _assign(writer: Writer, model: str, field: str, pointers: dict[int, Pointer]) -> None:
    """Where a Ref holds only what the backfill saw, or outranks. `pointers` is by source."""
    store, records = writer.store, revisions.Records(writer.store)
    standing = ranking.stamps(store, model, field, pointers)
    best = {number for number, one in pointers.items() if one.stamp > standing.get(number, 0)}
    for outref in outrefs.of(store, pointers, store.catalog.number(model, field)):
        outranked = outref.source in best and records.is_backfill(outref.dot)
        if (one := pointers.get(outref.source)) and not (outranked or outref.dot in one.replaces):
            del pointers[outref.source]
    for anew in (False, True):  # The best value is known by having the dot of its stamp.
        pairs = [(o.source, o.target) for number, o in pointers.items() if (number in best) is anew]
        edits.assign(writer, model, field, pairs, checked=False, anew=anew)


def catch_up(writer: Writer, more: Work | None = None) -> None:
    """Does the work whose turn has come, and settles the conflicts that backfills have made."""
    store, linked = writer.store, perform(writer, more or Work())
    lost, restated = ranking.verdict(store)
    if restated:
        linked |= perform(writer, Work(pointers=[_again(store, *one) for one in restated]))
    passed_over.prune(store)
    record = revisions.own(store)
    still = sorted({*record.owed}.intersection(record.owed and owed(store)))
    if linked or record.owed != still:
        record.backfills += [writer.next_counter()] * linked
        record.owed = still
        writer.emit(revisions.note(record))
    retiring.drop(writer, lost)


def _again(store: Store, winner: outrefs.Outref, stamp: int) -> Pointer:
    (source,), key = objects.by_numbers(store, [winner.source]), store.catalog.key(winner.field)
    return Pointer(*key, source.id, winner.target_id, stamp=clocks.moved_stamp(stamp))
