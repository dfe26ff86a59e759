"""The feed: what recent commits changed, so that a subscriber hears every process.

Commits write it only while some subscriber holds a lease, and its rows go after a minute.
"""

from __future__ import annotations

import msgspec
from msgspec import Struct

from refobjects.engine.footprint import Changes
from refobjects.store.store import Store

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


def needs_lease(store: Store, now: int) -> bool:
    return store.state.listening_until < now + LEASE // 2


def read(store: Store, after: int) -> list[tuple[int, Item]]:
    """The commits after a given one, with their numbers. An incomplete item stands for any gap."""
    query = "SELECT commits, change FROM _ro_feed WHERE commits > ? ORDER BY commits"
    rows = store.db.execute(query, (after,))
    items = [(commit, msgspec.msgpack.decode(change, type=Item)) for commit, change in rows]
    if len(items) != store.state.commits - after:
        gap = Item(local=False, complete=False, notable=True, objects={})
        items.insert(0, (store.state.commits, gap))
    return items
