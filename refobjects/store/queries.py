"""Read-only questions about deletions, conflicts and the log, answered without any model class."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

from refobjects.protocol import ids
from refobjects.protocol.schema import Reference, Table
from refobjects.store import links, objects, tables
from refobjects.store.changes import Changes
from refobjects.store.connection import Store
from refobjects.store.deletions import Cause, decode_cause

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


class RefConflictRow(NamedTuple):
    table: Table
    source: bytes
    reference: Reference
    candidates: list[bytes]
    """The latest first. `ids.NIL` is None."""


class DuplicateRow(NamedTuple):
    table: Table
    columns: tuple[str, ...]
    values: tuple[Any, ...]
    ids: list[str]


def _deletions(store: Store, clause: str, *parameters: object) -> list[DeletionRow]:
    rows = store.db.execute(f"{_DELETIONS} {clause}", parameters)
    return [DeletionRow._make((*row[:-1], row[-1] and decode_cause(row[-1]))) for row in rows]


def deletions(store: Store) -> list[DeletionRow]:
    """The pending and cancelled deletions, oldest first."""
    return _deletions(store, "ORDER BY time, id")


def deletion(store: Store, id: bytes) -> DeletionRow | None:
    return next(iter(_deletions(store, "WHERE id = ?", id)), None)


def hiding(store: Store, number: int) -> list[DeletionRow]:
    """The pending deletions that name an object."""
    clause = "WHERE number IN (SELECT deletion FROM _ro_hidden WHERE object = ?) ORDER BY time"
    return _deletions(store, clause, number)


def cancelled_of(store: Store, id: bytes) -> list[DeletionRow]:
    """The cancelled deletions that named an object first."""
    return _deletions(store, "WHERE object = ? AND cause IS NOT NULL ORDER BY time", id)


def deletion_status(store: Store, id: bytes) -> DeletionStatus | None:
    """None for a deletion that has not reached this replica."""
    if row := deletion(store, id):
        return "cancelled" if row.cause else "pending"
    author, counter = ids.deletion_dot(id)
    return "done" if 0 < counter <= store.group.vector.get(author, 0) else None


def waiting_for(store: Store, author: int, counter: int) -> list[str]:
    names = store.group.names()
    return sorted(names[member] for member in store.group.waiting_for({author: counter}))


def candidates(store: Store, source: int, field: int) -> list[bytes]:
    """The distinct targets of a Ref, the latest first. `ids.NIL` is None."""
    targets = [outref.target_id for outref in links.outrefs(store, [source], field)]
    return list(dict.fromkeys(reversed(targets))) or [ids.NIL]


def ref_conflicts(
    store: Store, among: Iterable[tuple[int, int]] | None = None
) -> Iterator[RefConflictRow]:
    """The conflicted Refs of visible objects: all, or those among some (source, field) pairs."""
    pairs = store.db.execute("SELECT * FROM _ro_conflict").fetchall() if among is None else among
    for number, field in sorted(pairs):
        reference = store.catalog.references.get(field)
        for source in objects.by_numbers(store, [number]):
            if reference and source.shown and len(found := candidates(store, number, field)) > 1:
                yield RefConflictRow(
                    store.catalog.models[source.model], source.id, reference, found
                )


def duplicates(store: Store, changes: Changes | None = None) -> Iterator[DuplicateRow]:
    """The broken unique constraints: all, or those that a transaction touched."""
    for table in store.catalog.schema.tables:
        rows = None if changes is None else changes.duplicates.get(table.key, set())
        for unique in table.uniques if rows is None or rows else ():
            for values, found in tables.duplicates(store.db, table, unique, rows):
                yield DuplicateRow(table, unique, values, found)
