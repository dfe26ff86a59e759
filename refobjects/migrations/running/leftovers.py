"""Converting what a former member wrote on an older revision, since it will never do so itself.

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
from refobjects.evolution import backfill_queue, reshape, rewriting
from refobjects.membership import snapshot
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.running import rehearsal, runner
from refobjects.protocol.effectors import Create, Effector, Link, Update
from refobjects.store import fields, local_values
from refobjects.store.store import Store

_QUEUES = (deferred.KEY, backfill_queue.KEY)


def convert(database: Database, script: ScriptDirectory, every_member: bool = False) -> bool:
    """Returns whether there was such work. A failure is no reason for the app not to start.

    `every_member` takes in the work of those that will upgrade too, if it has left stand-ins. A
    further revision would otherwise have to pass their objects over.
    """
    with database.read() as store:
        if not database.path or not _missed(store, every_member):
            return False
    try:
        with rehearsal.lock, database.write() as writer, files.scratch_file(database.path) as path:
            writer.is_upgrade = True
            _convert(writer, database, script, path, _missed(writer.store, every_member))
    except SchemaMismatch as error:
        runner.log.warning("Changes from an older revision stay out of sight. %s", error)
    return True


def _missed(store: Store, every_member: bool) -> set[str]:
    records = Records(store)
    if not every_member:
        return set(records.unconverted() if store.may_write else ())
    return {
        field.backfilled
        for number, field in store.catalog.fields.items()
        if field.backfilled and fields.stand_ins(store, number)
    }


def _convert(
    writer: Writer, database: Database, script: ScriptDirectory, path: Path, missed: set[str]
) -> None:
    store, records, schema = writer.store, Records(writer.store), writer.store.catalog.schema
    like = replace(schema, retired=(*schema.retired, *rewriting.known(records) - {*schema.retired}))
    stages = [s for s in rehearsal.stages(script, like) if {*s.schema.lineage} <= {*schema.lineage}]
    # Nothing can be run again from before the group began, or before a conversion in place.
    fixed = {f.converted for s in stages for t in s.schema.tables for f in t.fields} | {
        schema.origin
    }
    stages = [stage for stage in stages if fixed - {""} <= {*stage.schema.lineage}]
    record = revisions.own(store)
    for revision in missed.intersection(stages[0].schema.lineage if stages else missed):
        record.seen[revision] = dict(store.group.vector)
        missed.remove(revision)
    if not missed:
        revisions.tell(writer, record)
        return
    stage = [stage for stage in stages if missed.isdisjoint(stage.schema.lineage)][-1]
    snapshot.write(database, path)
    with closing(Database(path)) as scratch:
        with scratch.write() as poured:
            reshape.reshape(poured, stage.schema, stage.statements)
            _copy_queues(store, poured.store)
        scratch.context.now = writer.context.now
        released = {(o.model, o.field) for o in schema.retired if not records.users(o.revision)}

        def attempt(unread: set[Key]) -> None:
            with runner.quiet(), runner.transaction(scratch) as again:
                migration = runner.Runner(again, like=like, record=deepcopy(record), unread=unread)
                with rehearsal.environment_of(script) as environment:
                    for head in runner.heads(schema):
                        migration.perform(environment, rehearsal.steps_to(script, head))
                for effector in again.emitted():
                    if released.isdisjoint(_keys(effector)):
                        writer.emit(effector)
                _copy_queues(again.store, store)

        runner.persist(attempt)


def _copy_queues(source: Store, target: Store) -> None:
    for key in _QUEUES:
        local_values.put(target, key, local_values.get(source, key))


def _keys(effector: Effector) -> list[tuple[str, str]]:
    if isinstance(effector, Create):
        return [(effector.model, "")]
    if isinstance(effector, Update | Link):
        return [(effector.model, ""), (effector.model, effector.field)]
    return []
