"""Two concurrent creations of one id make one object. Field by field, the later one wins.

Release 1 takes the creation with the greater dot instead. So that every release agrees, a replica
that meets both does not settle the matter for itself: it logs the outcome, as writes that lose to
any edit.
"""

from __future__ import annotations

from msgspec.structs import replace

from refobjects.engine import deferred, marks, plain_fields
from refobjects.engine.merging import merged_fields
from refobjects.engine.revisions import Records
from refobjects.protocol import clocks
from refobjects.protocol.claims import Claim
from refobjects.protocol.effectors import Create, Value
from refobjects.protocol.entries import Origin
from refobjects.protocol.merging import cells
from refobjects.protocol.schema import Merging
from refobjects.store import fields, objects
from refobjects.store.merging import states
from refobjects.store.objects import Object
from refobjects.store.store import Store


def merge(store: Store, origin: Origin, create: Create, known: dict[int, Object]) -> None:
    """`known` has the objects that are here already, by their rows in the effector."""
    model, dot = create.model, (origin.author, origin.counter)
    writes = []
    records = Records(store)
    keys = [records.true_key(dot, model, column.field) for column in create.columns]
    for row, one in known.items():
        given = {key: column.values[row] for key, column in zip(keys, create.columns, strict=True)}
        writes += outcome(store, model, one, given, origin.time)
        if not marks.creation_times(store, [one.number]):
            marks.put(store, Claim.CREATED, model, [one.number], one.created, 0)
    deferred.add(store, writes)
    marks.put(store, Claim.CREATED, model, [one.number for one in known.values()], dot, origin.time)
    objects.set_created(store, [one.number for one in known.values() if dot > one.created], dot)


def outcome(
    store: Store, model: str, one: Object, given: dict[str, Value], time: int
) -> list[deferred.Write]:
    """The writes by which an object and another creation of it compete, where they differ."""
    held = plain_fields.read(store, [one])[one.number]
    table, key_of = store.catalog.tables.get(model), store.catalog.key
    kinds = {field.key: field.merged for field in table.fields} if table else {}
    edited = {key_of(f).field: s.stamp for _, f, s in fields.all_stamps(store, [one.number])}
    writes = []
    for _, field, merged in states.of_objects(store, [one.number]):
        writes += merged_fields.restatements(store, field, {one.number: merged})
        kinds[key := key_of(field).field] = merged.kind
        if merged.kind != "text" and (base := merged.state.base):
            held[key], edited[key] = base.value, base.stamp
    held = {key: value for key, value in held.items() if not edited.get(key)}
    records = Records(store)
    held = {records.true_key(one.created, model, key): value for key, value in held.items()}
    earlier = marks.creation_times(store, [one.number]).get(one.number, 0)
    for values, other, at in ((held, given, earlier), (given, held, time)):
        for key, value in values.items():
            if key not in other or other[key] != value:
                write = deferred.Write(model, key, one.number, value, clocks.creation_stamp(at))
                writes.append(as_merged(write, kinds.get(key)))
    return writes


def as_merged(write: deferred.Write, kind: Merging | None) -> deferred.Write:
    """Both texts stay, and the keys of both objects. Only what has neither competes as a whole."""
    change = cells.given(kind, write.value, write.stamp) if kind else None
    return replace(write, value=cells.encode(change), merging=kind) if change else write
