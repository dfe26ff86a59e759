"""The entries that a replica writes of its own accord, around a sync."""

from __future__ import annotations

from contextlib import suppress

from refobjects.engine import revisions
from refobjects.engine.database import Database
from refobjects.engine.revisions import Record, Records
from refobjects.errors import StorageError
from refobjects.evolution import backfill_queue, retiring
from refobjects.membership import admissions
from refobjects.store import local_values, notes
from refobjects.store.store import Store

_USED = "used"
"""The local key that says that an application has used this file, with its models."""
_RELEASED = "released"
"""The local key of the circumstances in which retired keys were last released."""


def run(database: Database) -> None:
    """Takes no write lock unless there is something to do."""
    admissions.lapse(database)
    context = database.context
    with database.read() as store:
        if not store.may_write:
            return
        circumstances, conflicts = _circumstances(store), store.state.conflict_mark
        changed = context.examined != circumstances
        announcing = changed and _news(store, context.has_models) is not None
        catching_up = backfill_queue.is_due(store) or (
            (changed or context.conflicts_examined != conflicts)
            and bool(backfill_queue.outvoted(store))
        )
    if announcing or catching_up:
        with database.write() as writer:
            if record := _news(writer.store, context.has_models):
                revisions.tell(writer, record)
                if context.has_models:
                    local_values.put(writer.store, _USED, b"")
            backfill_queue.catch_up(writer)
    if changed:
        release(database)
    context.examined, context.conflicts_examined = circumstances, conflicts


def release(database: Database) -> None:
    """Lets go of the dropped models and fields that no member uses any more."""
    with database.read() as store:
        done = (
            not store.catalog.schema.retired
            or not store.may_write
            or local_values.get(store, _RELEASED) == _circumstances(store)
            or not retiring.unused(store, Records(store))
        )
    while not done:
        with database.write() as writer:
            store = writer.store
            if done := retiring.release(writer, retiring.unused(store, Records(store))):
                local_values.put(store, _RELEASED, _circumstances(store))


def mark_used(database: Database) -> None:
    """Notes that this file is no mere hub. It waits for no lock: a later call will do as well."""
    if database.context.marked_used:
        return
    with database.read() as store:
        known = local_values.get(store, _USED) is not None
    with suppress(StorageError):
        if not known:
            impatient = Database(database.path, timeout=0)
            try:
                with impatient.write() as writer:
                    local_values.put(writer.store, _USED, b"")
            finally:
                impatient.close()
        database.context.marked_used, database.context.examined = True, b""


def _circumstances(store: Store) -> bytes:
    """Changes whenever the answer to "who uses what?" may have."""
    told, members = tuple(notes.size(store, revisions.TOPIC)), tuple(store.census())
    schema = store.catalog.schema
    return repr((store.group.me, schema.revision, told, members)).encode()


def _news(store: Store, has_models: bool) -> Record | None:
    """What this member has to say of itself. Nobody says anything until revisions differ."""
    records, group = Records(store), store.group
    sponsor = group.members.get(group.own.sponsor)
    if not records and (sponsor is None or sponsor.revision == store.catalog.schema.revision):
        return None
    record, told = revisions.own(store), records.of(group.me)
    record.idle = not has_models and local_values.get(store, _USED) is None
    return None if record == told else record
