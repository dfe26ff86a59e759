"""The generators of restoring a trashed deletion, and of emptying one.

- A restore cancels a deletion. Its author must not have seen that emptied, since the others finish
  it once they know that all have. A concurrent emptying loses.
- It names every deletion in the trash that hides one of the same objects.
- An object that another deletion has taken for good stays deleted.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from refobjects.engine.writer import Writer
from refobjects.generators.chunks import chunks
from refobjects.protocol.effectors import Empty, Restore
from refobjects.store import deletions
from refobjects.store.deletions import DeletionRow
from refobjects.store.merging import trash
from refobjects.store.store import Store


def recoverable(store: Store, numbers: Iterable[int]) -> set[int]:
    """Those of these objects that are hidden, and only by deletions in the trash."""
    hidings = list(deletions.hidings(store, numbers))
    kept = _restorable(store, {one.deletion for one in hidings})
    return {one.object for one in hidings} - {o.object for o in hidings if o.deletion not in kept}


def _restorable(store: Store, numbers: Iterable[int]) -> set[int]:
    return trash.unemptied(store, numbers)


def listed(store: Store) -> list[DeletionRow]:
    """The deletions in the trash that would bring something back, oldest first."""
    rows = deletions.by_numbers(store, trash.unemptied(store))
    return [row for row in rows if recoverable(store, deletions.groups(store, [row.number]))]


def restore(writer: Writer, objects: Iterable[int]) -> bool:
    """Brings back those of these objects that can come, with their groups. False if none can."""
    store = writer.store
    named = {one.deletion for one in deletions.hidings(store, recoverable(store, objects))}
    for packed in _ids(store, named):
        writer.emit(Restore(packed))
    writer.applier.flush()
    return bool(named)


def empty(writer: Writer, numbers: Iterable[int]) -> int:
    """Returns how many of these deletions were in the trash."""
    found = trash.unemptied(writer.store, numbers)
    for packed in _ids(writer.store, found):
        writer.emit(Empty(packed))
    return len(found)


def empty_named(writer: Writer, ids: Collection[bytes]) -> int:
    """Empties these deletions or, if there are none, all."""
    rows = filter(None, (deletions.by_id(writer.store, id) for id in ids))
    return empty(writer, [row.number for row in rows] if ids else trash.unemptied(writer.store))


def empty_expired(writer: Writer) -> None:
    if expired := trash.due_by(writer.store, writer.context.wall()):
        empty(writer, expired)


def _ids(store: Store, numbers: Collection[int]) -> list[bytes]:
    ids = sorted(row.id for row in deletions.by_numbers(store, numbers))
    return [b"".join(ids[part]) for part in chunks(len(ids))]
