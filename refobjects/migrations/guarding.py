"""Keeping an Alembic environment that is not ours from migrating a replica.

It would take the bookkeeping for tables that the models have dropped, and SQLite has no trigger
that stops a DROP. The file's stamp stops an environment with another history, in any process.
Importing this module stops the others too: Alembic then asks here before it runs on SQLite.
"""

from __future__ import annotations

import logging
import sqlite3
from typing import Any

from alembic.ddl.impl import DefaultImpl
from alembic.util import CommandError
from sqlalchemy.dialects import sqlite

from refobjects.store import app_tables
from refobjects.store.file_format import APPLICATION_ID, PREFIX, VERSION_TABLE

_REFUSAL = (
    "This database is a refobjects replica, and this Alembic environment would destroy its "
    "bookkeeping. Migrate it with the environment that `refobjects init` writes."
)
_Ordinary: Any = DefaultImpl.get_by_dialect(sqlite.dialect())


class GuardedSQLiteImpl(_Ordinary):  # type: ignore[misc]
    __dialect__ = "sqlite"

    def start_migrations(self) -> None:
        super().start_migrations()
        if self.as_sql or self.connection is None:
            return
        if self.connection.exec_driver_sql("PRAGMA application_id").scalar() != APPLICATION_ID:
            return
        db = self.connection.connection.dbapi_connection
        stamps = self.context_opts.get("version_table", VERSION_TABLE)
        if stamps.lower() == VERSION_TABLE or not isinstance(db, sqlite3.Connection):
            raise CommandError(_REFUSAL)
        _confine(db)


def _confine(db: sqlite3.Connection) -> None:
    """An environment with a version table of its own may be for the app's local tables."""
    guarded = (name.split("_", 4)[-1].lower() for name in app_tables.stored_guards(db))
    shared = {VERSION_TABLE, *guarded}

    def authorize(action: int, first: str | None, second: str | None, *_: object) -> int:
        if action in (sqlite3.SQLITE_DROP_TABLE, sqlite3.SQLITE_ALTER_TABLE):
            name = ((first if action == sqlite3.SQLITE_DROP_TABLE else second) or "").lower()
            harms = name in shared or name.startswith(PREFIX)
        else:
            drops = action in (sqlite3.SQLITE_DROP_INDEX, sqlite3.SQLITE_DROP_TRIGGER)
            harms = drops and (first or "").startswith(PREFIX)
        if harms:
            logging.getLogger("refobjects.migrations").error("%s", _REFUSAL)
        return sqlite3.SQLITE_DENY if harms else sqlite3.SQLITE_OK

    db.set_authorizer(authorize)
