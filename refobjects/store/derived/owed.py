"""Which indexes lack rows because a program could not run their triggers, and refilling those.

An index here is a derived virtual table, or a derived table that one is filled from. Any other may
hold the application's own edits, and is never emptied unasked. A local value says of each:

- That it is stale: a trigger was left out for want of a function. It is refilled.
- The revision at which it was last found whole.
- Nothing, or another revision: any program may have cloned or upgraded the file. Its rows are
  counted, once, and it is refilled if that gives it more.
"""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Collection

from refobjects.store import local_values
from refobjects.store.derived import feeds, filling, virtual_tables
from refobjects.store.sql import quote
from refobjects.store.store import Store
from refobjects.store.triggers import Trigger

log = logging.getLogger("refobjects")
_KEY, _STALE = "index:", b"stale"
_LACKS = ("unknown function", *map("no such {}".format, ("function", "coll", "module", "token")))
_WARNING = (
    "The index {} may lack rows, since a program could not run its triggers. It is refilled when "
    "a program that has what they need, by on_connect, next uses the file."
)


def doubts(store: Store) -> dict[str, bool]:
    """The indexes that are not known to be whole, each with whether it is known to be stale."""
    names = feeds.indexes(store.db, store.catalog.schema.managed)
    marks = {name: local_values.get(store, _KEY + name) for name in names}
    return {name: mark == _STALE for name, mark in marks.items() if mark != _whole(store)}


def _whole(store: Store) -> bytes:
    return f"whole at {store.catalog.schema.revision}".encode()


def left_out(store: Store, trigger: Trigger, error: sqlite3.Error) -> bool:
    """Notes what a trigger did not write. Returns whether a refill will make up for all of it."""
    corrupt = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_CORRUPT_VTAB
    if not corrupt and not str(error).startswith(_LACKS):
        return False  # It would fail on that row again.
    targets = feeds.targets(trigger)
    known = feeds.indexes(store.db, store.catalog.schema.managed)
    for name in sorted(targets & known):
        if local_values.get(store, _KEY + name) != _STALE:
            log.warning("%s", _WARNING.format(name))
            local_values.put(store, _KEY + name, _STALE)
    return bool(targets) and targets <= known


def stale_marks(store: Store) -> dict[str, bytes]:
    return {k: mark for k, mark in local_values.with_prefix(store, _KEY).items() if mark == _STALE}


def due(store: Store) -> dict[str, bool]:
    """Those of the `doubts` that this connection has all it takes to settle."""
    if store.db.placeholders:
        return {}
    return {name: stale for name, stale in doubts(store).items() if _can_fill(store, name)}


def warnings(store: Store) -> list[str]:
    found = doubts(store).items()
    return [_WARNING.format(name) for name, stale in found if stale or not _can_fill(store, name)]


def settle(store: Store) -> None:
    db, managed, found = store.db, store.catalog.schema.managed, due(store)
    stale = feeds.along_with(db, managed, {name for name in found if found[name]})
    filling.refill(db, managed, stale)
    counts = {name: _count(db, name) for name in found.keys() - stale}
    short = {
        name
        for name, count in counts.items()
        if count < sum(_count(db, source) for source in _sources(store, name))
    }
    store.rebuilt |= bool(stale or short)
    while short:
        some = feeds.along_with(db, managed, {min(short, key=lambda n: (_is_virtual(db, n), n))})
        _refill_if_more(db, managed, some)
        short -= some
    for name in found:
        local_values.put(store, _KEY + name, _whole(store))


def _refill_if_more(db: sqlite3.Connection, managed: Collection[str], names: set[str]) -> None:
    """Triggers that pass some rows by leave an index short too, and that one stays as it is."""
    before = sum(_count(db, name) for name in names)
    db.execute("SAVEPOINT _ro_owed")
    filling.refill(db, managed, names)
    if before and before >= sum(_count(db, name) for name in names):
        db.execute("ROLLBACK TO _ro_owed")
    db.execute("RELEASE _ro_owed")


def _is_virtual(db: sqlite3.Connection, name: str) -> bool:
    return name in virtual_tables.of(db)


def _count(db: sqlite3.Connection, name: str) -> int:
    table = virtual_tables.of(db).get(name)
    for listed in [f"{name}_docsize"] * bool(table) + [name] * (not table or table.holds_rows):
        try:
            return int(db.execute(f"SELECT count(*) FROM main.{quote(listed)}").fetchall()[0][0])
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
                raise
    return 0


def _sources(store: Store, name: str) -> set[str]:
    table = virtual_tables.of(store.db).get(name)
    if table and table.content:
        return {table.content}
    found = feeds.of(store.db, store.catalog.schema.managed)
    return {feed.trigger.table for feed in found if feed.adds and feed.target == name}


def _can_fill(store: Store, name: str) -> bool:
    db, managed = store.db, store.catalog.schema.managed
    return all(
        filling.can_refill(db, managed, one) for one in feeds.along_with(db, managed, {name})
    )
