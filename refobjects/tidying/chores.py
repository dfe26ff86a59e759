"""When a replica tidies up: as its app opens it, around each sync, and with a restore.

It looks for references to put back and for duplicates once for each opening, and after that only
when one of its commits has made some.
"""

from __future__ import annotations

from contextlib import suppress

from refobjects.engine.database import Database
from refobjects.engine.writer import Writer
from refobjects.errors import ObjectDeleted, StorageError
from refobjects.evolution import backfill_queue
from refobjects.generators import edits, trash_generator
from refobjects.store import deletions
from refobjects.store.connecting import lock_wait
from refobjects.store.merging import trash
from refobjects.tidying import duplicates, put_back


def run(database: Database) -> None:
    """Takes no write lock unless there is something to do."""
    context = database.context
    untidy, context.untidy = context.untidy, False
    try:
        with database.read() as store:
            if not store.may_write:
                return
            expired = trash.due_by(store, context.wall())
            cleared = untidy and any(put_back.due(store))
        if expired or cleared:
            with database.write() as writer:
                trash_generator.empty_expired(writer)
                put_back.perform(writer)
        if untidy:
            with database.read() as store:
                context.awaits_sources = any(put_back.records(store))
            _merge_duplicates(database)
    except BaseException:
        context.untidy |= untidy
        raise


def _merge_duplicates(database: Database) -> None:
    """In an entry of its own: these references are no weaker than a user's."""
    with database.read() as store:
        found = duplicates.to_merge(store)
        ready = any(any(duplicates.pairs(store, same)) for same in found)
    if ready:
        with database.write() as writer:
            duplicates.merge(writer)
    database.context.untidy |= bool(found)  # Some may have had to wait.


def at_opening(database: Database) -> None:
    """A replica that never syncs has no other occasion. It waits for no lock."""
    with suppress(StorageError), lock_wait.declined():
        run(database)


def restore(database: Database, id: bytes) -> None:
    """One entry brings back the group, the references to it, and what backfills owed it."""
    with database.write() as writer:
        row = deletions.by_id(writer.store, id)
        if row and row.packed_cause:
            return
        if row is None or not _restore(writer, row.number):
            what = writer.store.catalog.describe(row.model, row.object) if row else "Its group"
            raise ObjectDeleted(
                f"{what} is not in the trash: it was emptied, or deleted for good. Only a deletion "
                "that trash() lists can be restored.",
                objects=[writer.store.catalog.label(row.model, row.object)] if row else [],
            )
        edits.update_stamped(writer)
        backfill_queue.catch_up(writer)
        put_back.perform(writer)
    at_opening(database)


def _restore(writer: Writer, number: int) -> bool:
    return trash_generator.restore(writer, deletions.groups(writer.store, [number]))
