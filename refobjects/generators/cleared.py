"""The record of the references that a deletion's "set_null" rules have cleared.

Each target carries it, as the value of a field that no model has, one for each deleting member. So
it travels like any value, through release 1 too, and goes with its target. If the target shows
again, `tidying/put_back.py` makes the references anew.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import msgspec
from msgspec import Struct

from refobjects.engine import deferred
from refobjects.engine.writer import Writer
from refobjects.generators import edits
from refobjects.protocol import clocks
from refobjects.protocol.claims import CLEARED
from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Value
from refobjects.store import fields
from refobjects.store.inrefs import Inref
from refobjects.store.objects import Object


class Sources(Struct, array_like=True):
    model: str
    field: str
    created: Dot
    """Their creation, which tells them from later objects of the same ids."""
    ids: bytes


def decode(value: Value) -> list[Sources]:
    try:
        return msgspec.msgpack.decode(value, type=list[Sources]) if type(value) is bytes else []
    except msgspec.DecodeError:
        return []


def encode(record: list[Sources]) -> bytes | None:
    return msgspec.msgpack.encode(record) if record else None


def note(writer: Writer, targets: Mapping[int, Object], nulled: Iterable[Inref]) -> None:
    """It must share an entry with the deletion, or it would be taken for a cancelled one's."""
    store, catalog = writer.store, writer.store.catalog
    found: defaultdict[int, defaultdict[tuple[int, Dot], list[bytes]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for inref in nulled:
        found[inref.target][inref.field, inref.source.created].append(inref.source.id)
    key, earlier, writes = f"{CLEARED}{store.group.me:x}", fields.parked(store, found), []
    for target, by_field in found.items():
        model = catalog.key(targets[target].model).model
        field = catalog.number(model, key)
        record = decode(earlier.get((target, field)))
        record += [
            Sources(*catalog.key(f), dot, b"".join(ids)) for (f, dot), ids in by_field.items()
        ]
        stamps = [
            clocks.stamp(store.state.clock),
            *fields.stamps(store, field, [target]).get(target, ())[:1],
        ]
        writes.append(
            deferred.Write(model, key, target, encode(record), clocks.weak_stamp(max(stamps)))
        )
    edits.update_stamped(writer, writes)
