"""A replica's engine as an `AsyncEngine`: the same pool, listeners and options.

As with any async driver, the ORM runs on the loop, in a greenlet, and only the database's work on
a thread. A cancellation takes the transaction back at once. It then refuses to go on until it is
rolled back, or its later writes would be committed without the earlier ones.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from sqlalchemy import Engine, ExceptionContext, PoolProxiedConnection, event
from sqlalchemy.exc import PendingRollbackError
from sqlalchemy.ext.asyncio import AsyncEngine

from refobjects.asyncio.worker import Worker
from refobjects.orm.compat import greenlets
from refobjects.orm.driver import dialect
from refobjects.orm.driver.cursors import Cursor
from refobjects.orm.driver.dialect import Dialect
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions.binding import Binding, binding_of

T = TypeVar("T")


class _Detour:
    """Takes a connection's blocking work to a thread, for as long as it is checked out."""

    def __init__(self, db: SessionConnection, worker: Worker) -> None:
        self._db = db
        self.worker = worker
        self.cancelled = False

    def __call__(self, work: Callable[[], T], interruptible: bool = False) -> T:
        if threading.current_thread() is self.worker.thread:
            return work()
        greenlets.require()
        self._db.require_own()
        self.require_whole()
        interrupt = self._db.interrupt if interruptible else None
        try:
            return greenlets.wait(self.worker.run(work, interrupt=interrupt))
        except asyncio.CancelledError:
            self.abandon()
            self.cancelled = True
            raise

    def require_whole(self) -> None:
        if self.cancelled:
            raise PendingRollbackError(
                "This transaction was taken back when a call in it was cancelled. "
                "Call rollback(), and begin again."
            )

    def abandon(self) -> None:
        """It waits for neither a lock nor the disk. Done here, no cancellation can prevent it."""
        self.cancelled = False
        if self.worker.calls:  # Another task is using the connection.
            greenlets.wait(self.worker.run(self._db.abandon))
        else:
            self._db.abandon()


def _detour(connection: Any) -> _Detour:
    return cast(_Detour, connection.detour)


class _Cursor(Cursor):
    def fetchone(self) -> Any:
        return _detour(self.connection)(super().fetchone, interruptible=True)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        fetch = partial(super().fetchmany, self.arraysize if size is None else size)
        return _detour(self.connection)(fetch, interruptible=True)

    def fetchall(self) -> list[Any]:
        return _detour(self.connection)(super().fetchall, interruptible=True)


class _Context(dialect._Context):
    def create_server_side_cursor(self) -> Any:
        db: Any = self.root_connection.connection.dbapi_connection
        return db.cursor(_Cursor)


def _detoured(execute: Callable[..., None]) -> Callable[..., None]:
    def detoured(self: Dialect, cursor: Cursor, *arguments: Any, **options: Any) -> None:
        def work() -> None:
            execute(self, cursor, *arguments, **options)
            if cursor.description and not isinstance(cursor, _Cursor):
                cursor.read_ahead()

        _detour(cursor.connection)(work, interruptible=True)

    return detoured


class _Dialect(Dialect):
    is_async = supports_server_side_cursors = supports_statement_cache = True
    execution_ctx_cls = _Context

    do_execute = _detoured(Dialect.do_execute)
    do_execute_no_params = _detoured(Dialect.do_execute_no_params)
    do_executemany = _detoured(Dialect.do_executemany)

    def do_commit(self, dbapi_connection: Any) -> None:
        detour = _detour(dbapi_connection)
        try:
            detour(dbapi_connection.finish)
        finally:
            detour.cancelled = False

    def do_rollback(self, dbapi_connection: Any) -> None:
        _detour(dbapi_connection).abandon()

    def do_rollback_to_savepoint(self, connection: Any, name: str) -> None:
        if not _detour(connection.connection).cancelled:
            super().do_rollback_to_savepoint(connection, name)

    def do_release_savepoint(self, connection: Any, name: str) -> None:
        _detour(connection.connection).require_whole()
        super().do_release_savepoint(connection, name)


class _Engine(greenlets.Twin):
    def raw_connection(self) -> PoolProxiedConnection:
        def check_out() -> PoolProxiedConnection:
            cast(Binding, binding_of(self)).on_session()
            return connect()

        greenlets.require()
        worker, connect = Worker(), super().raw_connection
        connection = greenlets.wait(worker.run(check_out, undo=lambda made: made.close()))
        db = cast(SessionConnection, connection.dbapi_connection)
        db.detour = _Detour(db, worker)
        return connection


def _on_checkin(db: SessionConnection | None, record: object) -> None:
    if db and db.detour:
        _detour(db).worker.close()
        db.detour = None


def _keep_connection(context: ExceptionContext) -> None:
    """SQLAlchemy takes a cancelled connection for a lost one, but this one is in order."""
    if isinstance(context.original_exception, asyncio.CancelledError):
        context.is_disconnect = False


def async_engine(engine: Engine) -> AsyncEngine:
    for name, listener in (("checkin", _on_checkin), ("handle_error", _keep_connection)):
        if not event.contains(engine, name, cast(Any, listener)):
            event.listen(engine, name, cast(Any, listener))
    return AsyncEngine(_Engine.of(engine, _Dialect))
