"""The SQLAlchemy engine of a replica.

A transaction begins as a snapshot that waits for nobody. Its first write ends the snapshot and
takes the write lock, waiting its turn, so preconditions are checked against the latest state.
"""

from __future__ import annotations

import re
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast
from uuid import UUID

from sqlalchemy import Engine, QueuePool, create_engine
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from refobjects.errors import WriteRefused
from refobjects.orm.capture import Capture, Mode
from refobjects.protocol.schema import Schema
from refobjects.store import tables
from refobjects.store.catalog import Catalog
from refobjects.store.connection import Store
from refobjects.store.database import Database, explained, storage_error
from refobjects.store.handles import Deletion
from refobjects.store.writer import Delivery, Savepoint, Writer

_NOT_CODE = re.compile(r"'[^']*'|--[^\n]*|/\*.*?\*/", re.S)
_WRITES = re.compile(r"\b(insert|update|delete|replace\s+into)\b")
_RESHAPES = re.compile(r"^(?:drop|alter)\s+table\s+(?:if\s+exists\s+)?(?:main\.)?(\S+)")
_TRANSACTION_CONTROL = {"begin", "commit", "end", "rollback", "savepoint", "release"}

Conflicts = dict[tuple[str, str], set[UUID]]
"""The ids of the objects in conflict, by table and Ref name."""


class Channel(sqlite3.Connection):
    """A connection that the ORM writes through."""

    def setup(
        self,
        database: Database,
        verify: Callable[[Schema], None],
        on_conflicts: Callable[[Conflicts], None],
    ) -> None:
        self.database = database
        self.store = Store(self)
        self.capture = Capture(self)
        self.delivery: Delivery = "atomic"
        self.conflicts: Conflicts = {}
        self.deletions: list[Deletion] = []
        self._verify = verify
        self._on_conflicts = on_conflicts
        self._writer: Writer | None = None
        self._catalog: Catalog | None = None
        self._conflict_mark = -1
        self._savepoints: dict[str, tuple[Savepoint, int]] = {}
        # So that the deletions which INSERT OR REPLACE makes reach the triggers.
        self.execute("PRAGMA recursive_triggers = ON")

    def read(self) -> Store:
        if self._writer:
            self._writer.require_open()
        elif not self.in_transaction:
            with explained(self.database.path):
                self.store.begin_read()
                while not self._is_bound():
                    self.store.begin_read()
        if self.store.state.conflict_mark != self._conflict_mark:
            self._load_conflicts()
        return self.store

    def renew(self) -> None:
        """Lets the next read see what others have committed."""
        if self._writer is None:
            self.store.rollback()

    def write(self) -> Writer:
        while self._writer is None:
            with explained(self.database.path):
                self.store.rollback()
                writer = Writer(self.store, self.database.context, self.delivery)
                if self._is_bound():
                    self._writer = writer
        self._writer.require_open()
        return self._writer

    def _is_bound(self) -> bool:
        """If the file's schema has changed, ends the transaction and fits the triggers to it."""
        catalog, before = self.store.catalog, self._catalog
        if catalog is before:
            return True
        same = before is not None and before.schema == catalog.schema
        if not same:
            self.store.rollback()
            self._verify(catalog.schema)
            self.capture.install(catalog.schema)
        self._catalog, self._conflict_mark = catalog, -1
        return same

    def _load_conflicts(self) -> None:
        catalog = self.store.catalog
        conflicts: Conflicts = defaultdict(set)
        for field, id in self.execute(
            "SELECT field, id FROM _ro_conflict CROSS JOIN _ro_object ON number = source"
        ):
            model, key = catalog.key(field)
            conflicts[catalog.table_name(model), catalog.field_name(model, key)].add(UUID(bytes=id))
        self.conflicts, self._conflict_mark = dict(conflicts), self.store.state.conflict_mark
        self._on_conflicts(self.conflicts)

    @contextmanager
    def generating(self) -> Iterator[Writer]:
        """The writer, with what the ORM wrote already turned into effectors."""
        writer = self.write()
        before, self.capture.mode = self.capture.mode, Mode.PASS
        try:
            with explained(self.database.path):
                if self.capture:
                    self.capture.generate(writer)
                yield writer
        finally:
            self.capture.mode = before
        self.read()

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the block raises, takes back what it wrote, and the write lock if it took that."""
        name = f"_ro_attempt_{len(self._savepoints)}" if self._writer else None
        if name:
            self.savepoint(name)
        try:
            yield
        except BaseException:
            if name and self.in_transaction:
                self.rollback_to(name)
                self.release(name)
            elif not name:
                self.abandon()
            raise
        if name:
            self.release(name)

    def savepoint(self, name: str) -> None:
        with self.generating() as writer:
            self.execute(f"SAVEPOINT {name}")
            self._savepoints[name] = (writer.savepoint(), len(self.deletions))

    def rollback_to(self, name: str) -> None:
        writer, (savepoint, deletions) = self.write(), self._savepoints[name]
        self.execute(f"ROLLBACK TO {name}")
        writer.rolled_back_to(savepoint)
        self._take_back(deletions)

    def release(self, name: str) -> None:
        self.execute(f"RELEASE {name}")
        del self._savepoints[name]

    def finish(self) -> None:
        if self._writer is None:
            self.store.rollback()
            return
        try:
            if self.capture:
                with self.generating():
                    pass
            self.capture.mode = Mode.PASS
            with explained(self.database.path):
                self._writer.commit()
            for deletion in self.deletions:
                deletion._uncommitted = False
            self.deletions.clear()
        finally:
            self.abandon()
        self.database.context.committed()

    def abandon(self) -> None:
        self.store.rollback()
        if self._writer:
            self._writer, self.capture.mode = None, Mode.REFUSE
            self._savepoints.clear()
            self._take_back(0)

    def _take_back(self, deletions: int) -> None:
        for deletion in self.deletions[deletions:]:
            deletion._taken_back = True
        del self.deletions[deletions:]
        self.capture.clear()
        self._conflict_mark = -1 if self.conflicts or self._savepoints else self._conflict_mark

    def prepare(self, statement: str, context: Any) -> None:
        """Begins the kind of transaction that a statement needs."""
        if statement.startswith("SELECT"):
            if not self.in_transaction:
                self.read()
        elif context is not None and context.is_crud:
            self.write()
        else:
            self._prepare_text(_NOT_CODE.sub(" ", statement).strip().lower())

    def _prepare_text(self, code: str) -> None:
        verb = re.split(r"\W", code, maxsplit=1)[0]
        if verb in ("pragma", "vacuum", "attach", "detach"):
            return
        store = self.read()
        if verb in ("select", "values", "explain") or (verb == "with" and not _WRITES.search(code)):
            return
        if verb in _TRANSACTION_CONTROL:
            raise WriteRefused(
                f"A raw {verb.upper()} would bypass the log. "
                "Use the session's commit(), rollback() and begin_nested()."
            )
        managed = {name.lower() for name in tables.managed(store.catalog.schema)}
        reshaped = _RESHAPES.match(re.sub(r'["`\[\];]', "", code))
        if re.search(r"(?<!\w)_ro_", code) or (reshaped and reshaped[1] in managed):
            raise WriteRefused(
                "That statement would change a table managed by refobjects behind its back. "
                "Change models with a migration."
            )
        self.write()

    def explain(self, error: sqlite3.Error) -> None:
        if "is managed by refobjects" in str(error):
            raise WriteRefused(str(error)) from None
        if clearer := storage_error(error, self.database.path):
            raise clearer from error


class Dialect(SQLiteDialect_pysqlite):
    supports_statement_cache = True

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        cursor.connection.prepare(statement, context)
        try:
            cursor.execute(statement, parameters)
        except sqlite3.Error as error:
            cursor.connection.explain(error)
            raise

    def do_execute_no_params(self, cursor: Any, statement: str, context: Any = None) -> None:
        self.do_execute(cursor, statement, (), context)

    def do_executemany(
        self, cursor: Any, statement: str, parameters: Any, context: Any = None
    ) -> None:
        cursor.connection.prepare(statement, context)
        try:
            cursor.executemany(statement, parameters)
        except sqlite3.Error as error:
            cursor.connection.explain(error)
            raise

    def do_commit(self, dbapi_connection: Any) -> None:
        dbapi_connection.finish()

    def do_rollback(self, dbapi_connection: Any) -> None:
        dbapi_connection.abandon()

    def do_savepoint(self, connection: Any, name: str) -> None:
        connection.connection.savepoint(name)

    def do_rollback_to_savepoint(self, connection: Any, name: str) -> None:
        connection.connection.rollback_to(name)

    def do_release_savepoint(self, connection: Any, name: str) -> None:
        connection.connection.release(name)


registry.register("sqlite.refobjects", __name__, Dialect.__name__)


def make_engine(
    database: Database, verify: Callable[[Schema], None], on_conflicts: Callable[[Conflicts], None]
) -> Engine:
    def connect() -> Channel:
        with explained(database.path):
            channel = cast(Channel, database.connect(Channel))
        channel.setup(database, verify, on_conflicts)
        return channel

    return create_engine(
        "sqlite+refobjects://", creator=connect, poolclass=QueuePool, max_overflow=-1
    )
