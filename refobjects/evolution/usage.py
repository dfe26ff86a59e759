"""Telling the group which revision this member uses, and noticing when another's use changes."""

from __future__ import annotations

from contextlib import suppress

from refobjects.engine import revisions
from refobjects.engine.database import Database
from refobjects.engine.revisions import Record, Records
from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch, StorageError
from refobjects.evolution import stand_ins
from refobjects.protocol.schema import Schema
from refobjects.store import local_values, notes
from refobjects.store.store import Store

USED = "used"
"""The local key that says that an application has used this file, with its models."""


def mark_used(database: Database) -> None:
    """Notes that this file is no mere hub. It waits for no lock: a later call will do as well."""
    if database.context.marked_used:
        return
    with database.read() as store:
        known = local_values.get(store, USED) is not None
    with suppress(StorageError):
        if not known:
            impatient = database.again(timeout=0)
            try:
                with impatient.write() as writer:
                    local_values.put(writer.store, USED, b"")
                    if writer.store.may_write and revisions.own(writer.store).idle:
                        announce(writer)  # Before its first write, or others would let go of that.
            finally:
                impatient.close()
        database.context.marked_used, database.context.examined = True, b""


def fingerprint(store: Store) -> bytes:
    """Changes whenever the answer to "who uses what?" may have.

    It is stored, so the counts go in as plain tuples, without their names.
    """
    told, members = tuple(notes.size(store, revisions.TOPIC)), tuple(store.census())
    schema, settled = store.catalog.schema, store.group.evictions_stable()
    return repr((store.group.me, schema.revision, told, members, settled)).encode()


def news(store: Store, has_models: bool) -> Record | None:
    """What this member has to say of itself. Nobody says anything until revisions differ."""
    records, group = Records(store), store.group
    sponsor = group.members.get(group.own.sponsor)
    if not records and (sponsor is None or sponsor.revision == store.catalog.schema.revision):
        return None
    record, told = revisions.own(store), records.of(group.me)
    record.idle = not has_models and local_values.get(store, USED) is None
    return None if record == told else record


def announce(writer: Writer) -> None:
    has_models = writer.context.has_models
    if record := news(writer.store, has_models):
        writer.emit(revisions.note(record))
        if has_models:
            local_values.put(writer.store, USED, b"")


def require_recent(snapshot: Store, schema: Schema) -> None:
    """Raises if a newcomer's models are too old for what the group still holds."""
    records, theirs = Records(snapshot), snapshot.catalog.schema
    used = schema.keys
    released = (
        one.revision
        for one in reversed(theirs.retired)
        if one.revision not in schema.lineage
        and (one.model, one.field) in used
        and not records.users(one.revision)
    )
    if needed := schema.lacking(theirs.needs) or records.outgrowing(schema) or next(released, ""):
        raise SchemaMismatch(
            "The group no longer holds its data in the shape of these models: upgrade to revision "
            f"{needed} here, and then try again. An evicted replica can upgrade. Nothing is lost."
        )


def require_showable(store: Store) -> None:
    """Raises if a sync without models has brought objects that they could only show in part."""
    needed = Records(store).outgrowing(store.catalog.schema)
    if needed and stand_ins.of(store):
        raise SchemaMismatch(
            f"{store.path} holds objects from a revision that these models cannot bridge: "
            f"upgrade to revision {needed}. Nothing is lost."
        )
