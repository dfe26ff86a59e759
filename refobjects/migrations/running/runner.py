"""Running revisions on a replica, as one transaction with their bookkeeping."""

from __future__ import annotations

import logging
import sqlite3
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar, cast

import sqlalchemy as sa
from alembic.operations import Operations
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationContext, RevisionStep, StampStep
from msgspec.structs import replace
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from refobjects.engine import revisions
from refobjects.engine.database import Database, storage_error
from refobjects.engine.revisions import Record, Records
from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.evolution import backfill_queue, rewriting
from refobjects.inspection.checker import structure
from refobjects.migrations.backfills.backfill import Backfill
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.workspace import Workspace, detach
from refobjects.migrations.operations import converting, redirecting, ref_operations, rules
from refobjects.migrations.operations.editor import Editor
from refobjects.migrations.running import misfits
from refobjects.orm import compat
from refobjects.protocol.schema import Schema, split_key
from refobjects.store import app_tables, local_sql
from refobjects.store.connecting.hooks import Hooked
from refobjects.store.file_format import VERSION_TABLE, stamp
from refobjects.store.lacking import set_aside
from refobjects.store.sql import names, quote
from refobjects.store.store import Store

log = logging.getLogger("refobjects.migrations")
T = TypeVar("T")
Step = RevisionStep | StampStep
Steps = Callable[[Any, MigrationContext | None], Iterable[Step]]

NO_DOWNGRADE = (
    "A replica cannot be downgraded: what it has written since is in the group's log for good. "
    "Write a new revision that undoes the change, or join a new replica with the older models."
)
NO_STAMP = (
    "A replica cannot be stamped by hand, because its keys follow from the revisions that it ran. "
    "Run `alembic upgrade head`: it finds out which revision an unstamped replica is at."
)


class Dialect(SQLiteDialect_pysqlite):
    """The transaction and the connection belong to the store, so SQLAlchemy ends neither."""

    supports_statement_cache = True

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        if isinstance(db := cursor.connection, Hooked):
            set_aside.define(db, statement, lambda suited: cursor.execute(suited, parameters))
        else:
            cursor.execute(statement, parameters)

    def do_commit(self, dbapi_connection: Any) -> None:
        pass

    def do_rollback(self, dbapi_connection: Any) -> None:
        pass

    def do_close(self, dbapi_connection: Any) -> None:
        pass

    def do_terminate(self, dbapi_connection: Any) -> None:
        pass

    def set_isolation_level(self, dbapi_connection: Any, level: Any) -> None:
        pass


registry.register("sqlite.refobjects_migration", __name__, Dialect.__name__)
ref_operations.register()


@contextmanager
def connection_to(db: sqlite3.Connection) -> Iterator[sa.Connection]:
    engine = sa.create_engine("sqlite+refobjects_migration://", pool=compat.unheard_pool(db))
    with engine.connect() as connection:
        connection.begin()
        yield connection


@contextmanager
def quiet() -> Iterator[None]:
    """Mutes Alembic while it would mislead: on a rehearsal, or on its own transactions."""
    logger, thread = logging.getLogger("alembic.runtime.migration"), threading.get_ident()

    def elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(elsewhere)


def heads(schema: Schema) -> list[str]:
    return schema.revision.split(",") if schema.revision else []


@contextmanager
def transaction(database: Database) -> Iterator[Writer]:
    """A write transaction without foreign keys, so that dropping a table deletes nothing."""
    with database.borrow() as store:
        store.db.execute("PRAGMA foreign_keys = OFF")
        try:
            writer = Writer(store, database.context)
            yield writer
        finally:
            detach(store.db)
            store.rollback()
            store.db.execute("PRAGMA foreign_keys = ON")


def _broken_triggers(store: Store) -> list[str]:
    """SQLite compiles a trigger only with a statement that fires it, which may be during a sync."""
    found = []
    for table in store.catalog.schema.managed:
        name, columns = quote(table), names(app_tables.stored_columns(store.db, table))
        try:
            store.db.execute(f"INSERT INTO {name} ({columns}) SELECT {columns} FROM {name} WHERE 0")
            store.db.execute(f"UPDATE {name} SET ({columns}) = ({columns}) WHERE 0")
            store.db.execute(f"DELETE FROM {name} WHERE 0")
        except sqlite3.OperationalError as error:
            found.append(f"a trigger on {table} no longer works ({error})")
    return found


def _broken_views(store: Store) -> dict[str, str]:
    """SQLite notices that a view has lost a column only when it is used."""
    found = {}
    for (name,) in store.db.execute(
        "SELECT name FROM sqlite_master WHERE type = 'view'"
    ).fetchall():
        try:
            store.db.execute(f"SELECT * FROM {quote(name)} WHERE 0")
        except sqlite3.OperationalError as error:
            if str(error).startswith("no such column"):
                found[name] = str(error)
    return found


class _MetStandIns(Exception):
    """A revision has failed, or inserted rows, after reading these fields with stand-ins."""


def persist(attempt: Callable[[set[Key]], T]) -> T:
    """Tries a migration again, without the objects whose stand-ins it may have met.

    `attempt` passes its argument on as a `Runner`'s `unread`.
    """
    unread: set[Key] = set()
    while True:
        try:
            return attempt(unread)
        except _MetStandIns as failure:
            unread |= failure.args[0]


def _needs(before: str, revision: str, has_gaps: bool, ancestors: Callable[[], set[str]]) -> str:
    """A revision stands for the gaps before it if it has one of its own, or merges several."""
    needed = set(before.split(",")) - {""}
    if has_gaps or (len(needed) > 1 and needed <= ancestors()):
        return ",".join(sorted((needed and needed - ancestors()) | {revision}))
    return before


class Runner:
    """One command's revisions. The caller commits."""

    def __init__(
        self,
        writer: Writer,
        after_step: Callable[[Store], None] | None = None,
        like: Schema | None = None,
        record: Record | None = None,
        unread: Collection[Key] = (),
    ) -> None:
        """`like` is a replica whose keys to follow. `record` is given to run revisions again."""
        writer.is_upgrade = True
        self._writer = writer
        self._store = writer.store
        self._after_step = after_step
        self._unread = unread
        self._like = like or Schema()
        self._again = record is not None
        self.record = record or revisions.own(writer.store)
        self._editor: Editor | None = None
        self.gaps: dict[str, list[str]] = {}
        """Each revision that ran, with its changes that older replicas cannot bridge."""
        self.types = misfits.Types()

    @property
    def running(self) -> str | None:
        """The revision that has begun, and not ended."""
        return self._editor.revision if self._editor else None

    def perform(self, environment: EnvironmentContext, steps: Steps, **options: Any) -> None:
        store, self._script = self._store, environment.script
        local_sql.adjust(store)
        broken_before = _broken_views(store)
        for statement in stamp(heads(store.catalog.schema)):
            store.db.execute(statement)
        with connection_to(store.db) as connection:
            sa.event.listen(connection, "before_cursor_execute", self._before_statement)
            with quiet():
                environment.configure(connection, fn=lambda *a: self._steps(steps(*a)), **options)
            context = environment.get_context()
            self._impl = redirecting.Impl(
                context.dialect, connection, False, True, None, context.opts
            )
            context.impl = self._impl
            with Operations.context(context) as op, self._blaming(), self._explained():
                redirecting.extend(op)
                context.run_migrations()
        local_sql.adjust(store)
        self.types.end_upgrade(store)
        if self.gaps:
            self.record.owed = backfill_queue.owed(store)
            app_tables.install_guards(store.db, store.catalog.schema)
            if problems := structure.problems(store) or _broken_triggers(store):
                raise SchemaMismatch(
                    f"The migration would leave a file that cannot sync: {'; '.join(problems)}. "
                    "Nothing changed."
                )
            for view, error in _broken_views(store).items():
                if view not in broken_before:
                    raise SchemaMismatch(
                        f"The migration would break the view {view} ({error}). Have the revision "
                        "drop the view, or create it anew. Nothing changed."
                    )
            self._writer.footprint.overflowed = True
            self._writer.emit(revisions.note(revisions.own(store, self.record)))

    def _before_statement(self, _: object, cursor: object, statement: str, *rest: object) -> None:
        if self._editor:
            self._editor.workspace.watch(statement)

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._editor is None:
                raise
            if blamed := self._stand_ins_read(self._editor.workspace):
                raise _MetStandIns(blamed) from error
            raise

    def _stand_ins_read(self, workspace: Workspace) -> set[Key]:
        return (workspace.flow.touched & workspace.stand_ins.keys()) - {*self._unread}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.DBAPIError, sqlite3.Error) as error:
            self._require_no_guess()
            cause = cast(BaseException, getattr(error, "orig", error))
            if clearer := storage_error(cause, "The replica"):
                raise clearer from error
            if self._editor is None:
                raise
            workspace = self._editor.workspace
            if "Nothing changed" in str(cause):
                raise SchemaMismatch(str(cause)) from error
            raise workspace.refused or workspace.refusal(f"SQLite says: {cause}") from error

    def _require_no_guess(self) -> None:
        """What a revision computes goes to every replica, so no placeholder may have a part."""
        if self._editor and (used := self._store.db.placeholders.take_used()):
            raise self._editor.workspace.refusal_for_lack(f"SQLite says: {used}")

    def _steps(self, steps: Iterable[Step]) -> Iterator[Step]:
        """Alembic runs each step between our own two halves."""
        for step in steps:
            if step.info.is_stamp or not step.info.is_upgrade:
                raise SchemaMismatch(NO_STAMP if step.info.is_stamp else NO_DOWNGRADE)
            revision = cast(str, step.info.up_revision_id)
            app_tables.drop_guards(self._store.db)
            workspace = Workspace(self._writer, revision)
            workspace.open(self._unread)
            self._editor = self._impl.editor = editor = Editor(workspace, revision)
            self._store.db.placeholders.take_used()
            yield step
            self._require_no_guess()
            self._finish(editor)
            self._editor = self._impl.editor = None

    def _ancestors(self, revision: str) -> set[str]:
        walk = self._script.iterate_revisions(revision, "base", implicit_base=True)
        return {one.revision for one in walk}

    def _rewrite(self, editor: Editor, ancestors: Callable[[], set[str]]) -> None:
        like, revision = self._like, editor.revision
        told = {*like.rewrites, *rewriting.known(Records(self._store))}
        keys = {(one.model, split_key(one.field)[0]) for one in told if one.revision == revision}
        editor.rewrite(keys, ancestors, exactly=revision in like.lineage)

    def _finish(self, editor: Editor) -> None:
        store, workspace, revision = self._store, editor.workspace, editor.revision
        workspace.unwatch()
        self._writer.require_open()
        if workspace.has_derived_rows() and (read := self._stand_ins_read(workspace)):
            raise _MetStandIns(read)
        ancestors = cache(partial(self._ancestors, revision))
        self._rewrite(editor, ancestors)
        schema = workspace.schema
        rules.check_schema(editor)
        converting.finish(editor)
        past = Provenance(self._writer, workspace, revision)
        self.types.note_unmatched(editor, past)
        rows = store.db.execute(f"SELECT version_num FROM {VERSION_TABLE} ORDER BY 1")
        schema = replace(
            schema,
            revision=",".join(head for (head,) in rows),
            lineage=(*schema.lineage, revision),
            needs=_needs(schema.needs, revision, bool(editor.gaps), ancestors),
            required=schema.required_after(store.catalog.schema, revision),
        )
        vector, counter = dict(store.group.vector), self._writer.next_counter()
        outcome = Backfill(self._writer, workspace, past).finish(schema)
        self.types.end_revision(editor, outcome)
        self.gaps[revision] = editor.gaps
        self.record.reached.setdefault(revision, counter)
        first = bool(workspace.flow.sources) and not Records(store).backfilled_on(revision)
        if outcome.wrote or first or self._again:
            self.record.seen[revision] = vector | {store.group.me: counter}
        if outcome.linked and counter not in self.record.backfills:
            self.record.backfills.append(counter)
        if self._after_step:
            self._after_step(store)
