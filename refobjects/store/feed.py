"""`_ro_feed`: what recent commits changed, so that a subscriber hears every process.

Commits write it only while some subscriber holds a lease, and its rows go after a minute.
"""

from __future__ import annotations

import msgspec
from msgspec import Struct

from refobjects.store.store import Store

KEPT = 60 * 1_000_000
LEASE = 3600 * 1_000_000
SCHEMA = "sqlite_master"
"""DDL writes this table, and every statement depends on it."""


class Commit(Struct, array_like=True):
    local: bool
    complete: bool
    notable: bool
    objects: dict[str, bytes]
    """The ids changed, joined end to end, by model key."""
    tables: set[str] | None = None
    """Those that a session's statements wrote. Release 1 neither notes nor reads this."""


def append(store: Store, commit: Commit, now: int) -> None:
    """Records the commit that the open transaction is about to make."""
    store.db.execute(
        """DELETE FROM _ro_feed WHERE commits < coalesce(
            (SELECT commits FROM _ro_feed WHERE time > ? ORDER BY commits LIMIT 1), ?)""",
        (now - KEPT, store.state.commits + 1),
    )
    store.db.execute(
        "INSERT INTO _ro_feed VALUES (?, ?, ?)",
        (store.state.commits + 1, now, msgspec.msgpack.encode(commit)),
    )


def end_lease(store: Store) -> None:
    store.state.listening_until = 0
    store.db.execute("DELETE FROM _ro_feed")


def needs_lease(store: Store, now: int) -> bool:
    return store.state.listening_until < now + LEASE // 2


def read(store: Store, after: int) -> list[tuple[int, Commit]]:
    """The commits after a given one, with their numbers. An incomplete one stands for any gap."""
    query = "SELECT commits, change FROM _ro_feed WHERE commits > ? ORDER BY commits"
    rows = store.db.execute(query, (after,))
    found = [(number, msgspec.msgpack.decode(packed, type=Commit)) for number, packed in rows]
    if len(found) != store.state.commits - after:
        gap = Commit(local=False, complete=False, notable=True, objects={})
        found.insert(0, (store.state.commits, gap))
    return found


def tables_since(store: Store, after: int) -> set[str] | None:
    """The tables that later commits wrote, in lower case. None if they may have written any."""
    names, models = set(), set[str]()
    for _, commit in read(store, after):
        if not commit.complete or commit.tables is None:
            return None
        names |= commit.tables
        models.update(commit.objects)
    for table in filter(None, map(store.catalog.tables.get, models)):
        names.update(name.lower() for name in (table.name, *(one.place for one in table.sets)))
    return names
