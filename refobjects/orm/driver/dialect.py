"""The SQLAlchemy engine of a replica: a dialect that leaves transactions to its connection."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable, Iterable
from typing import Any, cast

from sqlalchemy import Engine, ExceptionContext, QueuePool, Table, create_engine, event
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.base import SQLiteExecutionContext
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from refobjects.engine.database import Database, explained, storage_error
from refobjects.errors import StorageError, WriteRefused
from refobjects.orm import compat
from refobjects.orm.compat import results
from refobjects.orm.driver import rawsql, spelling, values
from refobjects.orm.driver.capture import Composites
from refobjects.orm.driver.cursors import Cursor
from refobjects.orm.driver.session_connection import Conflicts, SessionConnection
from refobjects.protocol.schema import Schema
from refobjects.store.file_format import PREFIX

_RETURNING = re.compile(r"\breturning\b", re.I)
_NO_UPSERT_TARGET = (
    "ON CONFLICT names columns that have no unique index. On a model only `id` has one, since "
    "replicas may hold duplicates of the others: look the object up, then edit or add it."
)


class _Context(SQLiteExecutionContext):
    def create_default_cursor(self) -> Any:
        db: Any = self.root_connection.connection.dbapi_connection
        return db.cursor(Cursor)

    def pre_exec(self) -> None:
        if self.isinsert or self.isupdate:
            values.require_storable(self)
        if self.is_crud and (self.execution_options.get("schema_translate_map") or {}).get(None):
            self._require_own_schema()

    def _require_own_schema(self) -> None:
        db: Any = self.root_connection.connection.dbapi_connection
        table, schema = (
            results.written_table(self),
            self.execution_options["schema_translate_map"][None],
        )
        if schema != "main" and table in db.read().catalog.schema.managed:
            raise WriteRefused(
                f"schema_translate_map would send this write to {schema}.{table}, where it could "
                "not replicate. Declare a model for each shard, or give each a replica of its own."
            )


def _execute(method: Any, cursor: Cursor, statement: str, parameters: Any, context: Any) -> None:
    db, selects = cast(SessionConnection, cursor.connection), statement.startswith("SELECT")
    db.require_own()
    try:
        if selects:
            if compat.locks_rows(context):
                db.write()
            elif not db.in_transaction:
                db.read()
            method(statement, parameters)
        elif context is not None and context.is_crud and PREFIX not in statement.lower():
            db.write().footprint.tables.add(results.written_table(context).lower())
            method(statement, parameters)
        else:
            rawsql.execute(db, statement, lambda: method(statement, parameters))
    except sqlite3.Error as error:
        if "is managed by refobjects" in str(error):
            raise WriteRefused(str(error)) from None
        if "ON CONFLICT clause does not match" in str(error):
            raise WriteRefused(_NO_UPSERT_TARGET) from None
        raise
    if cursor.description and not selects and _RETURNING.search(statement):
        cursor.read_ahead()  # No savepoint can open or close over an unfinished RETURNING.
    elif cursor.description and context is not None:
        options = context.execution_options
        cursor.streaming = bool(options.get("yield_per") or options.get("stream_results"))
        db.cursors.watch(cursor)
    if db.autocommits:
        db.after_statement()


class Dialect(SQLiteDialect_pysqlite):
    supports_statement_cache = True
    execution_ctx_cls = _Context
    colspecs = {**SQLiteDialect_pysqlite.colspecs, **values.COLUMN_TYPES}  # noqa: RUF012

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        _execute(cursor.execute, cursor, statement, parameters, context)

    def do_execute_no_params(self, cursor: Any, statement: str, context: Any = None) -> None:
        _execute(cursor.execute, cursor, statement, (), context)

    def do_executemany(
        self, cursor: Any, statement: str, parameters: Any, context: Any = None
    ) -> None:
        _execute(cursor.executemany, cursor, statement, parameters, context)

    def set_isolation_level(self, dbapi_connection: Any, level: str) -> None:
        dbapi_connection.autocommits = level == "AUTOCOMMIT"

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
    database: Database,
    verify: Callable[[Schema], None],
    on_conflicts: Callable[[Conflicts], None],
    composites: Composites,
    tables: Iterable[Table],
) -> Engine:
    spellings = spelling.spellings(tables, Dialect())

    def connect() -> SessionConnection:
        with explained(database.path):
            db = cast(SessionConnection, database.connect(SessionConnection))
            db.setup(database, verify, on_conflicts, composites, spellings)
        return db

    def explain(context: ExceptionContext) -> StorageError | None:
        return storage_error(context.original_exception, database.path)

    engine = create_engine(
        "sqlite+refobjects://", creator=connect, poolclass=QueuePool, max_overflow=-1
    )
    event.listen(engine, "handle_error", explain)
    return engine
