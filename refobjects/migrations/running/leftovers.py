"""Converting what was written on an older revision, if no member's own upgrade will do so.

A scratch copy of the replica is poured into the last revision that no such work has missed, and is
upgraded again. Whatever its backfills log is then logged here.
"""

from __future__ import annotations

from contextlib import closing
from copy import deepcopy
from pathlib import Path

from alembic.script import ScriptDirectory
from msgspec.structs import replace

from refobjects.engine import deferred, files, revisions
from refobjects.engine.database import Database
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.evolution import (
    backfill_queue,
    late_work,
    passed_over,
    reshape,
    retiring,
    rewriting,
    stand_ins,
)
from refobjects.membership import snapshot
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.running import rehearsal, runner
from refobjects.protocol import clocks
from refobjects.protocol.claims import CLAIMS
from refobjects.protocol.effectors import Create, Effector, Link, Update
from refobjects.protocol.schema import Retired, result_key, rewritten_key, split_key
from refobjects.store import local_values
from refobjects.store.store import Store

_QUEUES = (deferred.KEY, backfill_queue.KEY, passed_over.KEY)


def convert(database: Database, script: ScriptDirectory, every_member: bool = False) -> bool:
    """Returns whether there was such work. A failure is no reason for the app not to start.

    `every_member` takes in the work of those that will upgrade too, if it has left stand-ins. A
    further revision would otherwise have to pass their objects over.
    """
    with database.read() as store:
        if not (database.path and database.on_disk) or not (missed := _missed(store, every_member)):
            return False
    try:
        with rehearsal.lock:
            with database.write() as writer:
                writer.is_upgrade = True
                missed = _prepare(writer, script, missed, every_member)
            if missed:
                with database.write() as writer, files.scratch_file(database.path) as path:
                    writer.is_upgrade = True
                    snapshot.write(database, path)
                    _convert(writer, script, path, missed)
    except Exception as error:  # A revision's own code may raise anything, on a new value.
        told = "Changes from an older revision stay out of sight, and are kept. %s"
        if isinstance(error, SchemaMismatch) and not error.__cause__:
            runner.log.warning(told, error)
        else:
            remedy = "Mend the revision so that it takes any value: a backfill fails on them."
            runner.log.warning(told, remedy, exc_info=True)
    return True


def _missed(store: Store, every_member: bool) -> set[str]:
    if not every_member:
        return set(late_work.revisions(store) if store.may_write else ())
    return stand_ins.owed(store) | {revision for revision, _ in stand_ins.unconverted(store)}


def _prepare(
    writer: Writer, script: ScriptDirectory, missed: set[str], every_member: bool
) -> set[str]:
    """What release 1 converted in place needs new keys first. Returns the revisions to run.

    That stops the apps on release 1, so it is done only for a value that is in the old shape.
    """
    store, schema = writer.store, writer.store.catalog.schema
    if Records(store).of(store.group.me) is None:  # Or it would pass for one that kept its keys.
        writer.emit(revisions.note(revisions.own(store)))
    converted = [(t.key, f) for t in schema.tables for f in t.fields if f.converted]
    last = max((schema.lineage.index(field.converted) for _, field in converted), default=-1)
    earlier = missed.intersection(schema.lineage[: last + 1])
    if not earlier:
        return missed
    gone = {m.id: m.counter for m in store.group.members.values() if not m.active}
    if any(every_member or author in gone for _, author in stand_ins.unconverted(store)):
        rehearsed = rehearsal.stages(script, replace(schema, lineage=()))[-1].schema.rewrites
        own = [
            Retired(model, f.key, f.converted, rewritten_key(split_key(f.key)[0], [f.converted]))
            for model, f in converted
        ]
        rewriting.adopt(writer, [*rehearsed, *own])
        return missed
    record = revisions.own(store)
    for revision in earlier:
        record.seen[revision] = clocks.join(record.seen.get(revision, {}), gone)
    writer.emit(revisions.note(record))
    return missed - earlier


def _convert(writer: Writer, script: ScriptDirectory, path: Path, missed: set[str]) -> None:
    store, schema, record = writer.store, writer.store.catalog.schema, revisions.own(writer.store)
    like = rewriting.with_known(store, schema)
    stages = rehearsal.stages(script, like)
    stage = [s for s in stages if {*s.schema.lineage} <= {*schema.lineage} - missed][-1]
    with closing(Database(path, on_connect=store.db.on_connect)) as scratch:
        with scratch.write() as poured:
            reshape.reshape(poured, stage.schema, stage.statements)
            _copy_queues(store, poured.store)
        scratch.context.now = writer.context.now
        used = schema.keys
        used |= {(one.model, one.field) for one in {*schema.retired} - {*retiring.unused(store)}}
        used |= {(model, result_key(key)) for model, key in used}

        def attempt(unread: set[Key]) -> None:
            with runner.quiet(), runner.transaction(scratch) as again:
                migration = runner.Runner(
                    again, like=replace(like, lineage=()), record=deepcopy(record), unread=unread
                )
                with rehearsal.environment_of(script) as environment:
                    for head in runner.heads(schema):
                        migration.perform(environment, rehearsal.steps_to(script, head))
                for effector in again.emitted():
                    if _is_used(effector, used):
                        writer.emit(effector)
                writer.emit(revisions.note(revisions.own(store, migration.record)))
                _copy_queues(again.store, store)

        runner.persist(attempt)


def _copy_queues(source: Store, target: Store) -> None:
    for key in _QUEUES:
        local_values.put(target, key, local_values.get(source, key))


def _is_used(effector: Effector, used: set[Key]) -> bool:
    """Whether it writes under a key that some member still has."""
    if isinstance(effector, Update | Link):
        return (effector.model, "" if effector.field in CLAIMS else effector.field) in used
    return isinstance(effector, Create) and (effector.model, "") in used
