"""The objects and references that a backfill makes.

No logged reference may come from or go to a hidden object, which another replica may have purged.
Such a reference waits in this file until the deletion is cancelled, and is forgotten if it is done.

Plain fields lose to a user's edit by their weak stamps. References have no stamps, so a backfill's
is dropped when it turns out to be in conflict with any other.
"""

from __future__ import annotations

from collections import defaultdict
from enum import IntEnum

import msgspec
from msgspec import Struct

from refobjects.engine import revisions
from refobjects.engine.writer import Writer
from refobjects.evolution import retiring
from refobjects.generators import edits
from refobjects.protocol import ids
from refobjects.protocol.effectors import Column, Create, Value
from refobjects.protocol.schema import Reference
from refobjects.store import deletions, local_values, objects, outrefs
from refobjects.store.store import Store

KEY = "backfill"
Named = tuple[str, bytes]
"""An object's model and id."""


class NewObject(Struct, array_like=True):
    model: str
    id: bytes
    values: dict[str, object]


class Pointer(Struct, array_like=True):
    """An element of a RefSet, or the value of a Ref."""

    model: str
    field: str
    source: bytes
    target: bytes
    replaces: list[tuple[int, int]] = []
    """The dots of the Ref's values that the backfill saw. It gives way to any other."""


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
    ready, waiting = _sort(
        store, Work(earlier.objects + work.objects, earlier.pointers + work.pointers)
    )
    local_values.put(store, KEY, msgspec.msgpack.encode(waiting) if waiting else None)
    new = defaultdict(list)
    for one in ready.objects:
        new[one.model, tuple(one.values)].append(one)
    for (model, keys), some in new.items():
        columns: list[list[Value]] = [[one.values[key] for one in some] for key in keys]  # type: ignore[misc]
        for part in edits.chunks(len(some), columns):
            values = [Column(key, column[part]) for key, column in zip(keys, columns, strict=True)]
            writer.emit(Create(model, b"".join(one.id for one in some[part]), values, []))
    writer.applier.flush()
    by_field = defaultdict(list)
    for pointer in ready.pointers:
        by_field[pointer.model, pointer.field].append(pointer)
    for (model, field), pointers in by_field.items():
        if edits.reference(writer, model, field).many:
            pairs = sorted({(one.source, one.target) for one in pointers})
            edits.add(writer, model, field, pairs, checked=False)
        else:
            edits.assign(writer, model, field, _untouched(writer, pointers), checked=False)
    return bool(ready)


def take_over(old: Store, new: Store, pointers: list[Pointer]) -> None:
    """Gives a rejoined member the work that waited in its old file, and these pointers too."""
    work = _load(old)
    work.pointers += pointers
    local_values.put(new, KEY, msgspec.msgpack.encode(work) if work else None)


def is_due(store: Store) -> bool:
    """Whether the deletion that some work waits for has ended."""
    work = _load(store)
    if not work:
        return False
    _, waiting = _sort(store, work)
    return waiting != work


def _load(store: Store) -> Work:
    data = local_values.get(store, KEY)
    return msgspec.msgpack.decode(data, type=Work) if data else Work()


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
    for one in found:
        states[store.catalog.key(one.model).model, one.id] = _State(one.number in hidden)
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
    for pointer, source, target, _ in pointers:
        sorted_work[max(states[source], states[target])].pointers.append(pointer)
    return sorted_work[_State.READY], sorted_work[_State.HIDDEN]


def _untouched(writer: Writer, pointers: list[Pointer]) -> list[edits.Pair]:
    """The assignments of one Ref whose value is still the one that the backfill saw."""
    model, field = pointers[0].model, pointers[0].field
    sources = edits.require_objects(writer, model, [one.source for one in pointers], False)
    latest = dict(zip(sources, pointers, strict=True))
    for outref in outrefs.of(writer.store, latest, writer.store.catalog.number(model, field)):
        pointer = latest.get(outref.source)
        if pointer and outref.dot not in pointer.replaces:
            del latest[outref.source]
    return [(one.source, one.target) for one in latest.values()]


def outvoted(store: Store) -> list[outrefs.Outref]:
    """The references of backfills that conflict with a user's, or with a later backfill's."""
    known = [one for one in outrefs.conflicts(store) if one.field in store.catalog.references]
    if not known:
        return []
    records, lost = revisions.Records(store), []
    for source, field in known:
        values = outrefs.of(store, [source], field)
        weak = [
            value
            for value in values
            if (record := records.of(value.author)) and value.counter in record.backfills
        ]
        lost += weak[:-1] if len(weak) == len(values) else weak
    return lost


def catch_up(writer: Writer) -> None:
    """Does the work whose turn has come, and drops the references that have lost."""
    if perform(writer, Work()):
        record = revisions.own(writer.store)
        record.backfills.append(writer.next_counter())
        revisions.tell(writer, record)
    retiring.drop(writer, outvoted(writer.store))
