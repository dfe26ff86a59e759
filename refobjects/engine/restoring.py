"""Putting back what another program has set aside, and refilling what it has left stale.

- A session's transaction does not begin, nor take the write lock, while this program could mend
  something that it would read. It lets go, waits for that to be committed, and begins again.
- A reader waits for no lock just to get an index back.
- What remains set aside cannot be read in a session, so its NULL is never taken for a value.

All of those change the file's schema version. Otherwise a transaction pays only for reading that.
"""

from __future__ import annotations

from contextlib import nullcontext, suppress

from refobjects.engine.database import Database
from refobjects.engine.writer import Writer
from refobjects.errors import StorageError
from refobjects.store import local_sql
from refobjects.store.connecting import lock_wait
from refobjects.store.derived import owed
from refobjects.store.lacking import set_aside
from refobjects.store.store import Store


def at_opening(database: Database) -> None:
    """It waits for no lock: a session will do what is left."""
    with suppress(StorageError):
        with database.read() as store:
            due = _due(store)
        if due:
            _restore(database, wait=False)


def begin_read(store: Store, database: Database) -> None:
    """Begins a session's snapshot."""
    store.begin_read()
    try:
        while not is_ready(store, database):
            store.begin_read()
    except StorageError:  # The file is locked, or read-only.
        store.rollback()
        store.begin_read()
        store.db.withhold(set_aside.columns(store.db))
        store.ready_at = -1


def is_ready(store: Store, database: Database) -> bool:
    """Whether a session's transaction, just begun, may go on. If not, this has ended it."""
    [(version,)] = store.db.execute("PRAGMA schema_version").fetchall()
    if version == store.ready_at:
        return True
    writing = store.writing
    try:
        if any(amiss := _amiss(store)):
            with database.read() as own:
                due, overtaken = _due(own), _amiss(own) != amiss
            if due or (overtaken and not writing):
                store.rollback()
                if due:
                    _restore(database, wait=writing or any(due))
                return False
        store.db.withhold(set_aside.columns(store.db))
    except BaseException:
        store.rollback()
        raise
    store.ready_at = version
    return True


def _amiss(store: Store) -> tuple[object, ...]:
    return set_aside.definitions(store.db), owed.doubts(store)


def _due(store: Store) -> list[bool]:
    """For each thing that this connection can mend, whether results are wrong until then."""
    changes = local_sql.survey(store).due if set_aside.definitions(store.db) else []
    return [*(one.kind == "table" for one in changes if one.restores), *owed.due(store).values()]


def _restore(database: Database, wait: bool) -> None:
    """No subscriber is called from here, in the midst of a session's statement."""
    with database.borrow() as store, nullcontext() if wait else lock_wait.declined():
        writer = Writer(store, database.context)
        if any(change.restores for change in local_sql.survey(store).due):
            local_sql.adjust(store)
        owed.settle(store)
        writer.commit()
