"""Writes to plain fields that the library owes the group, kept in this file until they are due.

A write must never be logged for an object that its author has seen deleted: another replica may
have purged that object, and given its id to a new one. So it waits here. It is logged if the
deletion is cancelled, and forgotten if that is done. What the trash holds cannot have been
purged, so a write to that need not wait.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import Struct

from refobjects.protocol.schema import Merging
from refobjects.store import deletions, fields, local_values, objects
from refobjects.store.merging import states
from refobjects.store.store import Store

KEY = "deferred"


class Write(Struct, array_like=True):
    model: str
    field: str
    object: int
    """Its number, which unlike its id is never used again."""
    value: Any
    stamp: int
    merging: Merging | None = None
    """If so, the value is a state of that kind, to be joined to the field's."""


def load(store: Store) -> list[Write]:
    data = local_values.get(store, KEY)
    return msgspec.msgpack.decode(data, type=list[Write]) if data else []


def save(store: Store, writes: list[Write]) -> None:
    local_values.put(store, KEY, msgspec.msgpack.encode(writes) if writes else None)


def add(store: Store, writes: list[Write]) -> None:
    if writes:
        save(store, load(store) + writes)


def is_due(store: Store) -> bool:
    """Whether some write's object is hidden no more."""
    numbers = {write.object for write in load(store)}
    return bool(numbers and numbers - deletions.hidden(store, numbers))


def winning(store: Store, writes: Iterable[Write]) -> dict[tuple[str, str], dict[int, Write]]:
    """By model, field and object, the plain writes that beat the field's stamp and each other."""
    found: defaultdict[tuple[str, str], dict[int, Write]] = defaultdict(dict)
    for write in sorted(writes, key=lambda write: write.stamp):
        if not write.merging:
            found[write.model, write.field][write.object] = write
    for key, some in found.items():
        field = store.catalog.number(*key)
        standing = {n: stamp.stamp for n, stamp in fields.stamps(store, field, some).items()}
        for number, merged in states.of_field(store, field, some).items():
            standing[number] = merged.state.base.stamp if merged.state.base else 0
        present = {one.number for one in objects.by_numbers(store, some)}
        found[key] = {
            number: write
            for number, write in some.items()
            if number in present and (number not in standing or write.stamp > standing[number])
        }
    return found
