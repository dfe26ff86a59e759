"""`on_connect`, and SQLAlchemy's recipe for the same: a "connect" listener on `Engine` itself."""

from __future__ import annotations

import logging
import sqlite3
from dataclasses import dataclass, field

from sqlalchemy import Engine, ExceptionContext, event
from sqlalchemy.exc import StatementError

from refobjects.engine import database as databases
from refobjects.engine import restoring
from refobjects.engine.database import Database
from refobjects.errors import StorageError
from refobjects.orm import compat
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.store.connecting import hooks, placeholders
from refobjects.store.connecting.hooks import Hooked, OnConnect

log = logging.getLogger("refobjects")


@dataclass(frozen=True)
class Hook:
    """Runs both. A session's connection is left to its engine's pool for the listeners."""

    on_connect: OnConnect | None = field(default=None, hash=False)

    def __call__(self, db: sqlite3.Connection) -> None:
        if self.on_connect:
            self.on_connect(db)
        for listener in () if isinstance(db, SessionConnection) else compat.connect_listeners(db):
            try:
                listener()
            except Exception:  # It may be meant for the application's other databases.
                log.debug("A listener for every engine's connections failed", exc_info=True)


def attach(engine: Engine, database: Database) -> None:
    """Fits the sessions' engine to what the application adds to connections."""
    event.listen(engine, "connect", _reset)
    event.listen(engine, "handle_error", _advise)
    restoring.at_opening(database)


def _reset(db: Hooked, record: object) -> None:
    db.reset_driver()
    databases.make_safe(db)


def _advise(context: ExceptionContext) -> None:
    if column := hooks.withheld(context.original_exception):
        raise StorageError(
            f"The computed column {column} cannot be read: a program that lacks its function or "
            f"collation has set it aside. {placeholders.REMEDY}. If you do already, the file was "
            "locked or read-only: try again in a new transaction, once it can be written."
        )
    error = context.sqlalchemy_exception
    if isinstance(error, StatementError) and placeholders.missing(context.original_exception):
        error.add_detail(f"{placeholders.REMEDY}, if it is the app's own.")
