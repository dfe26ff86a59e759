"""The rows of deletions."""

from __future__ import annotations

from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from refobjects.protocol import ids
from refobjects.store.store import Store


class Cause(Struct, array_like=True, frozen=True):
    """The reference that cancelled a deletion."""

    author: int
    model: str
    field: str
    source: bytes | None
    """None if the source had been purged by then."""
    target_model: str
    target: bytes


def decode_cause(data: bytes) -> Cause:
    return msgspec.msgpack.decode(data, type=Cause)


DeletionStatus = Literal["pending", "done", "cancelled"]
_DELETIONS = "SELECT id, author, counter, time, model, object, size, cause FROM _ro_deletion"


class DeletionRow(NamedTuple):
    id: bytes
    author: int
    counter: int
    time: int
    model: str
    object: bytes
    size: int
    cause: Cause | None


def _deletions(store: Store, clause: str, *parameters: object) -> list[DeletionRow]:
    rows = store.db.execute(f"{_DELETIONS} {clause}", parameters)
    return [DeletionRow._make((*row[:-1], row[-1] and decode_cause(row[-1]))) for row in rows]


def recorded(store: Store) -> list[DeletionRow]:
    """The pending and cancelled deletions, oldest first."""
    return _deletions(store, "ORDER BY time, id")


def by_id(store: Store, id: bytes) -> DeletionRow | None:
    return next(iter(_deletions(store, "WHERE id = ?", id)), None)


def hiding(store: Store, number: int) -> list[DeletionRow]:
    """The pending deletions that name an object."""
    clause = "WHERE number IN (SELECT deletion FROM _ro_hidden WHERE object = ?) ORDER BY time"
    return _deletions(store, clause, number)


def cancelled_of(store: Store, id: bytes) -> list[DeletionRow]:
    """The cancelled deletions that named an object first."""
    return _deletions(store, "WHERE object = ? AND cause IS NOT NULL ORDER BY time", id)


def status(store: Store, id: bytes) -> DeletionStatus | None:
    """None for a deletion that has not reached this replica."""
    if row := by_id(store, id):
        return "cancelled" if row.cause else "pending"
    author, counter = ids.deletion_dot(id)
    return "done" if 0 < counter <= store.group.vector.get(author, 0) else None


def waiting_for(store: Store, author: int, counter: int) -> list[str]:
    names = store.group.names()
    return sorted(names[member] for member in store.group.waiting_for({author: counter}))
