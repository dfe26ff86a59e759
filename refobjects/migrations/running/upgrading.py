"""Bringing a replica to a revision: by its migrations, or for a newcomer also by its keys."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.script import ScriptDirectory
from alembic.util import CommandError

from refobjects.engine import revisions
from refobjects.engine.database import Database
from refobjects.engine.inbox import Inbox
from refobjects.engine.writer import Writer
from refobjects.errors import BadMessage, ReplicaForked, SchemaMismatch
from refobjects.evolution import reshape, retiring, rewriting, usage
from refobjects.inspection.checker import structure
from refobjects.migrations.backfills.backfill import MissingTargets
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.running import leftovers, rehearsal, runner
from refobjects.orm.declaring import creation, describe
from refobjects.orm.declaring.family import Family
from refobjects.protocol.schema import Schema, differences
from refobjects.store.connecting import hooks


def upgrade(
    database: Database, script: ScriptDirectory, revision: str, config: object = None
) -> None:
    if not isinstance(config, Config):
        config = Config(config if config and Path(str(config)).is_file() else None)  # type: ignore[arg-type]
    environment = EnvironmentContext(config, script, destination_rev=revision)
    with rehearsal.lock, rehearsal.explained(), hooks.rehearsing(database.on_connect), environment:
        migrate(database, environment, rehearsal.steps_to(script, revision))


def migrate(
    database: Database, environment: EnvironmentContext, steps: runner.Steps, **options: Any
) -> None:
    """Runs Alembic's steps in one transaction, then applies the entries that waited for them."""
    with database.read() as store:
        heads = tuple(runner.heads(store.catalog.schema))
    upgrading = steps.__name__ == "upgrade"
    if upgrading and heads and list(steps(heads, None)):
        leftovers.convert(database, environment.script, every_member=True)
    elif upgrading and heads:
        _warn_if_beyond(database, environment, heads)
    changed = runner.persist(partial(_run, database, environment, steps, options))
    if changed:
        _warn_of_triggers(database)
        _catch_up(database)
    if (upgrading and leftovers.convert(database, environment.script)) or changed:
        retiring.release_unused(database)


def _run(
    database: Database,
    environment: EnvironmentContext,
    steps: runner.Steps,
    options: dict[str, Any],
    unread: set[Key],
) -> bool:
    """Returns whether the schema has changed."""
    with runner.transaction(database) as writer:
        store = writer.store
        before = store.catalog.schema
        if not before.revision:
            store.set_schema(rehearsal.recognise(store, environment.script, database.path))
        writer.is_upgrade = True
        rewriting.adopt(writer)
        migration = runner.Runner(writer, unread=unread)
        migration.perform(environment, steps, **options)
        if store.catalog.schema == before or environment.context_opts.get("dont_mutate"):
            return False
        if not migration.gaps:
            writer.emit(revisions.note(revisions.own(store)))
        writer.commit()
    for revision, gaps in migration.gaps.items():
        if gaps:
            runner.log.info("Older replicas must upgrade to %s: %s.", revision, "; ".join(gaps))
    return True


def _warn_if_beyond(
    database: Database, environment: EnvironmentContext, heads: tuple[str, ...]
) -> None:
    """It is no error, since an app may pass through its revisions one by one at every start."""
    asked = environment.context_opts.get("destination_rev", "head")
    if asked in ("head", "heads"):
        return
    with suppress(CommandError):  # One such as +1 names no revision by itself.
        if {one.revision for one in environment.script.get_revisions(asked) if one} & {*heads}:
            return
        told = "%s stays at revision %s, which is beyond %s. %s"
        runner.log.warning(told, database.path, ",".join(heads), asked, runner.NO_DOWNGRADE)


def _warn_of_triggers(database: Database) -> None:
    with database.read() as store:
        for problem in structure.altering_triggers(store):
            runner.log.warning("In %s, %s.", database.path, problem)


def _catch_up(database: Database) -> None:
    """A held entry that turns out to be bad is left for the next sync to report."""
    with suppress(BadMessage, ReplicaForked), database.borrow() as store:
        # Entries for a still later revision go on waiting, though no models are open just now.
        writer = Writer(store, replace(database.context, has_models=True))
        if store.may_write:
            Inbox(writer).drain()
            writer.settle()
            writer.commit()
    database.context.committed()


def fit(database: Database, family: Family, location: Path | None) -> None:
    with database.read() as store:
        stored = store.catalog.schema
    if location is None or rehearsal.stage_of(family, location) is None:
        _pour(database, _matched(stored, describe.schema(family)), creation.definitions(family))
        return
    script = rehearsal.script_at(location)
    if not stored.revision:
        with rehearsal.explained(), database.read() as store:
            stored = rehearsal.recognise(store, script, "The peer's replica")
    wanted = rehearsal.stage_of(family, location)
    if wanted and {*stored.lineage} <= {*wanted.schema.lineage}:
        # The peer's objects may have come without a reference that only their authors can supply.
        with database.read() as store:
            usage.require_recent(store, wanted.schema)
        with suppress(MissingTargets):
            upgrade(database, script, target(wanted.schema))
            return
    if wanted and stored.origin and stored.origin not in wanted.schema.lineage:
        raise SchemaMismatch(
            f"The group began at a later revision than these models: upgrade to revision "
            f"{stored.origin}, then join again."
        )
    with database.read() as store:
        if wanted := rehearsal.stage_of(family, location, rewriting.with_known(store, stored)):
            usage.require_recent(store, wanted.schema)
    if wanted:
        _pour(database, wanted.schema, wanted.statements)


def target(schema: Schema) -> str:
    return "heads" if len(runner.heads(schema)) > 1 else schema.revision


def _pour(database: Database, schema: Schema, statements: list[str]) -> None:
    with database.write() as writer:
        reshape.reshape(writer, schema, statements)
        writer.emit(revisions.note(revisions.own(writer.store)))


def _matched(stored: Schema, declared: Schema) -> Schema:
    """The schema of models that have no history. Without one, only plain additions can be told."""
    have, want = _parts(stored), _parts(declared)
    common = {name for name in have.keys() & want.keys() if have[name] == want[name]}
    if stored.lineage or common not in (have.keys(), want.keys()):
        raise SchemaMismatch(
            f"The models do not fit the peer's: "
            f"{'; '.join(differences(stored, declared, 'the peer'))}. Join with the same models, "
            "or give them their revisions with `class Base(Model, migrations=...)`."
        )
    return declared


def _parts(schema: Schema) -> dict[tuple[str, str], object]:
    parts: dict[tuple[str, str], object] = {}
    for table in schema.tables:
        parts[table.key, ""] = table.lifetime
        parts.update({(table.key, f.key): (f.type, f.required, f.merged) for f in table.fields})
        parts.update({(table.key, r.key): (r.target, r.many, r.required) for r in table.references})
    return parts
