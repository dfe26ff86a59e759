"""What each revision makes of an empty replica, found by running them all in memory."""

from __future__ import annotations

import os
import sqlite3
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from alembic import context
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.script import ScriptDirectory
from alembic.script.revision import RevisionError
from alembic.util import CommandError
from msgspec.structs import replace

from refobjects.engine.database import Database
from refobjects.errors import RefObjectsError, SchemaMismatch
from refobjects.membership import founding
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.running import runner
from refobjects.orm.declaring import describe
from refobjects.orm.declaring.family import Family
from refobjects.orm.driver.connect_hooks import Hook
from refobjects.protocol.schema import Schema, differences
from refobjects.store import app_tables, file_format, local_sql, sql
from refobjects.store.connecting import hooks
from refobjects.store.lacking import wording
from refobjects.store.sql import quote
from refobjects.store.store import Store

lock = threading.RLock()
"""Alembic's `op` and `context` are global, so one thread migrates at a time."""


@dataclass(frozen=True)
class Stage:
    """A new replica at one revision."""

    schema: Schema
    statements: list[str]
    names: frozenset[str]
    """Those of its tables, indexes, views and triggers."""
    types: dict[Key, Any]
    """Its fields' SQLAlchemy types, as the revisions gave them."""


_cache: dict[Path, tuple[object, list[Stage]]] = {}


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (CommandError, RevisionError) as error:
        raise SchemaMismatch(
            f"Alembic cannot go on: {str(error).rstrip('.')}. Check the revision, and that these "
            "migrations are the app's own and no older than the file. Nothing changed."
        ) from error


def script_at(location: Config | str | os.PathLike[str]) -> ScriptDirectory:
    if not isinstance(location, Config) and not os.path.exists(location):
        raise SchemaMismatch(
            f"There are no migrations at {location}. Check the path, or run `refobjects init`."
        )
    with explained():
        if not isinstance(location, Config) and os.path.isdir(location):
            return ScriptDirectory(os.fspath(location))
        config = location if isinstance(location, Config) else Config(os.fspath(location))
        script = ScriptDirectory.from_config(config)
    sys.path[:] = dict.fromkeys(sys.path)  # Alembic prepends the app's folder each time.
    return script


def stage_of(family: Family, location: Path, like: Schema | None = None) -> Stage | None:
    """The latest revision that the models fit. None if there are no revisions yet."""
    script, declared = script_at(location), describe.schema(family)
    with explained():
        files = [Path(revision.path) for revision in script.walk_revisions()]
        signature = (like, [(file, file.read_bytes()) for file in files])
        cached, known = _cache.get(location, (None, []))
        if cached != signature:
            known = stages(script, like)
            _cache[location] = (signature, known)
    for stage in reversed(known):
        if not differences(stage.schema, declared):
            return stage
    if known:
        raise SchemaMismatch(
            f"The models have changed since their last revision: "
            f"{'; '.join(differences(known[-1].schema, declared, 'that revision'))}. "
            "Write one with `alembic revision --autogenerate`."
        )
    return None


def steps_to(script: ScriptDirectory, revision: str) -> runner.Steps:
    """What `alembic upgrade` runs. Alembic has no public name for it."""

    def upgrade(heads: Any, _: object) -> Iterable[runner.Step]:
        return script._upgrade_revs(revision, heads)

    return upgrade


@contextmanager
def replayed(
    script: ScriptDirectory, revision: str = "heads", like: Schema | None = None
) -> Iterator[tuple[Database, list[Stage]]]:
    """A replica in memory at a revision, and the stages on its way there.

    With `like`, it gets the keys of that replica's group.
    """
    stages = []

    def after_step(store: Store) -> None:
        if like and store.catalog.schema.revision == like.origin:
            store.set_schema(keyed_by_name(store.catalog.schema))
        stages.append(_stage(store, migration.types.declared))

    with closing(Database(None, on_connect=hooks.for_rehearsals.get() or Hook())) as database:
        founding.found(database, Schema(), [], "history")
        with lock, runner.quiet(), runner.transaction(database) as writer:
            migration = runner.Runner(writer, after_step, like)
            with environment_of(script) as environment, _on_no_rows(migration, script):
                migration.perform(environment, steps_to(script, revision))
            local_sql.word_plainly(writer.store)
            writer.commit()
        yield database, stages


@contextmanager
def _on_no_rows(migration: runner.Runner, script: ScriptDirectory) -> Iterator[None]:
    """Nobody has asked for this run, so a revision that fails in it is told why it ran."""
    try:
        yield
    except Exception as error:
        if not migration.running:
            raise
        cause = error.__cause__ if isinstance(error, RefObjectsError) else error
        path = script.get_revision(migration.running).path
        frames = traceback.extract_tb(cause.__traceback__) if cause else []
        lines = [frame.lineno for frame in frames if frame.filename == path]
        if not lines:
            raise
        said = str(getattr(cause, "orig", cause)).partition("\n")[0]
        raise SchemaMismatch(
            f"Revision {migration.running} fails on an empty database, at line {lines[-1]} of "
            f"{path} ({type(cause).__name__}: {said}). Every revision also runs on one, to find "
            "the schema that it makes. If it reads rows, have it cope with finding none. "
            "Nothing changed."
        ) from error


@contextmanager
def environment_of(script: ScriptDirectory) -> Iterator[EnvironmentContext]:
    """Alembic's environments do not nest, so a command's own is put back afterwards."""
    outer = getattr(context, "_proxy", None)
    try:
        with EnvironmentContext(Config(), script) as environment:
            yield environment
    finally:
        if outer is not None:
            outer.__enter__()


def stages(script: ScriptDirectory, like: Schema | None = None) -> list[Stage]:
    with replayed(script, like=like) as (_, found):
        return found


def _stage(store: Store, types: dict[Key, Any]) -> Stage:
    """Rows that revisions put in the user's own tables are part of it."""
    schema, db = store.catalog.schema, store.db
    created = list(map(wording.plain, app_tables.all_definitions(db)))
    triggers = [s for s in created if s.upper().startswith("CREATE TRIGGER")]
    rows = [row for name in app_tables.unmanaged(db, schema) for row in _rows(db, name)]
    statements = [s for s in created if s not in triggers] + rows + triggers
    statements += file_format.stamp(runner.heads(schema))
    return Stage(schema, statements, app_tables.all_names(db), types)


def _rows(db: sqlite3.Connection, table: str) -> list[str]:
    columns = app_tables.stored_columns(db, table)
    values = ", ".join(f"quote({quote(column)})" for column in columns)
    return [
        f"INSERT INTO {quote(table)} ({sql.names(columns)}) VALUES ({', '.join(row)})"
        for row in db.execute(f"SELECT {values} FROM {quote(table)}")
    ]


def keyed_by_name(schema: Schema) -> Schema:
    """The schema of a replica that was created at this revision, but without the history."""
    names = {table.key: table.name for table in schema.tables}
    keyed = tuple(
        replace(
            table,
            key=table.name,
            fields=tuple(replace(field, key=field.name, backfilled="") for field in table.fields),
            references=tuple(
                replace(ref, key=ref.name, target=names[ref.target]) for ref in table.references
            ),
        )
        for table in schema.tables
    )
    same = [(t.key, [f.key for f in t.fields], t.references) for t in (*keyed, *schema.tables)]
    # Its members do not know that a field was plain once, so no app from then may join them.
    merges_now = any(field.was_plain for table in schema.tables for field in table.fields)
    if same[: len(keyed)] == same[len(keyed) :] and not (schema.retired or merges_now):
        return schema
    return replace(schema, tables=keyed, retired=(), required=(), origin=schema.revision)


def recognise(store: Store, script: ScriptDirectory, path: object) -> Schema:
    """An unstamped replica's schema, stamped with the first revision that fits it best."""
    stored, names = store.catalog.schema, app_tables.all_names(store.db)
    known = stages(script)
    fitting = [stage for stage in known if not differences(stored, stage.schema)]
    if not fitting and not known:
        return stored
    if not fitting:
        gaps = min((differences(stored, s.schema, other="the revision") for s in known), key=len)
        raise SchemaMismatch(
            f"{path} has no revision, and fits none. Against the closest: {'; '.join(gaps)}. "
            "The first revision must describe the models that the file was made with: run "
            "`refobjects init` with those, and only then change them. Revisions from before "
            "refobjects cannot be among them."
        )
    found = min(fitting, key=lambda stage: len(stage.names ^ names)).schema
    origin = stored.origin if stored.lineage else keyed_by_name(found).origin
    return replace(
        stored, revision=found.revision, lineage=found.lineage, needs=stored.needs, origin=origin
    )
