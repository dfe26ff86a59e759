"""The feed: what recent commits changed, so that a subscriber hears every process.

Commits write it only while some subscriber holds a lease, and its rows go after a minute.
"""

from __future__ import annotations

import msgspec
from msgspec import Struct

from refobjects.store.changes import Changes
from refobjects.store.connection import Store

KEPT = 60 * 1_000_000
LEASE = 3600 * 1_000_000


class Item(Struct, array_like=True):
    """One commit."""

    local: bool
    complete: bool
    notable: bool
    objects: dict[str, bytes]
    """The ids changed, joined end to end, by model key."""


def write(store: Store, changes: Changes, local: bool, now: int) -> None:
    if not changes.listening and not store.state.listening_until:
        return
    if not changes.listening:
        store.state.listening_until = 0
        store.db.execute("DELETE FROM _ro_feed")
        return
    objects = {model: b"".join(ids) for model, ids in changes.objects.items()}
    item = Item(local, not changes.overflowed, changes.notable, objects)
    store.db.execute(
        """DELETE FROM _ro_feed WHERE commits < coalesce(
            (SELECT commits FROM _ro_feed WHERE time > ? ORDER BY commits LIMIT 1), ?)""",
        (now - KEPT, store.state.commits + 1),
    )
    store.db.execute(
        "INSERT INTO _ro_feed VALUES (?, ?, ?)",
        (store.state.commits + 1, now, msgspec.msgpack.encode(item)),
    )


def read(store: Store, after: int) -> tuple[list[Item], bool]:
    """The commits after a given one, and whether none is missing."""
    rows = store.db.execute("SELECT change FROM _ro_feed WHERE commits > ?", (after,))
    items = [msgspec.msgpack.decode(row[0], type=Item) for row in rows]
    return items, len(items) == store.state.commits - after
