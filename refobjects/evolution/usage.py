"""Telling the group which revision this member uses, and noticing when another's use changes."""

from __future__ import annotations

from contextlib import suppress

from refobjects.engine import revisions
from refobjects.engine.database import Database
from refobjects.engine.revisions import Record, Records
from refobjects.engine.writer import Writer
from refobjects.errors import StorageError
from refobjects.store import local_values, notes
from refobjects.store.store import Store

_USED = "used"
"""The local key that says that an application has used this file, with its models."""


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


def fingerprint(store: Store) -> bytes:
    """Changes whenever the answer to "who uses what?" may have.

    It is stored, so the counts go in as plain tuples, without their names.
    """
    told, members = tuple(notes.size(store, revisions.TOPIC)), tuple(store.census())
    schema = store.catalog.schema
    return repr((store.group.me, schema.revision, told, members)).encode()


def news(store: Store, has_models: bool) -> Record | None:
    """What this member has to say of itself. Nobody says anything until revisions differ."""
    records, group = Records(store), store.group
    sponsor = group.members.get(group.own.sponsor)
    if not records and (sponsor is None or sponsor.revision == store.catalog.schema.revision):
        return None
    record, told = revisions.own(store), records.of(group.me)
    record.idle = not has_models and local_values.get(store, _USED) is None
    return None if record == told else record


def announce(writer: Writer) -> None:
    has_models = writer.context.has_models
    if record := news(writer.store, has_models):
        revisions.tell(writer, record)
        if has_models:
            local_values.put(writer.store, _USED, b"")
