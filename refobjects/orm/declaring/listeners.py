"""Creating the models' tables in a scratch database, with their DDL events.

A listener that fails, or does what a replica cannot have, is taken back whole. That is a warning
and no error, since release 1 called no listener, and its programs must go on working.
"""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import sort_tables_and_constraints

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import constraints
from refobjects.store import app_tables, file_format, triggers
from refobjects.store.app_tables import Definition
from refobjects.store.connecting.hooks import Hooked
from refobjects.store.lacking import set_aside
from refobjects.store.sql import quote

log = logging.getLogger("refobjects")
_READING_PRAGMAS = ("_info", "_xinfo", "_list", "_check")
_FOR_ON_CONNECT = ("no such function", "unknown function", "no such collation")
Declared = dict[sa.Table | sa.Index, Definition]


def create_all(db: Hooked, metadata: sa.MetaData, declared: Declared) -> None:
    engine = sa.create_engine("sqlite://", pool=compat.unheard_pool(db))
    with engine.connect() as connection:
        _Scratch(db, connection, metadata, declared).create_all()


class _Scratch:
    def __init__(
        self,
        db: Hooked,
        connection: sa.Connection,
        metadata: sa.MetaData,
        declared: Declared,
    ) -> None:
        self._db = db
        self._connection = connection
        self._metadata = metadata
        self._declared = declared
        ordered: Any = sort_tables_and_constraints(metadata.tables.values())  # type: ignore[no-untyped-call]
        self._tables: list[sa.Table] = [table for table, _ in ordered if table is not None]
        self._managed = {t.name.lower() for t in self._tables if constraints.MANAGED in t.info}
        self._denied: list[str] = []

    def create_all(self) -> None:
        self._db.execute("PRAGMA foreign_keys = ON")
        self._fire(self._metadata, "before_create")
        for table in self._tables:
            self._create(table)
            for index in (i for i in self._declared if i in table.indexes):
                self._create(index)
                self._fire(index, "after_create")
            self._fire(table, "after_create")
        self._fire(self._metadata, "after_create")
        self._drop_broken_triggers()

    def _drop_broken_triggers(self) -> None:
        """One whose table was left out, or is misspelt, would make each write of a model fail."""
        made = [one for one in app_tables.stored_definitions(self._db) if one.kind == "trigger"]
        for one in made:
            self._db.execute(f"DROP TRIGGER {quote(one.name)}")
        for one in made:
            self._db.execute(one.statement)
            try:
                triggers.require_compiles(self._db, one.table, one.statement)
            except sqlite3.OperationalError as error:
                if not str(error).startswith(_FOR_ON_CONNECT):
                    self._db.execute(f"DROP TRIGGER {quote(one.name)}")
                    told = (
                        "The trigger %r of a DDL event is left out: it fails with %r. Correct it."
                    )
                    log.warning(told, one.name, error)

    def _create(self, part: sa.Table | sa.Index) -> None:
        self._fire(part, "before_create")
        one = self._declared[part]
        if one.name.lower() not in {name.lower() for name in app_tables.all_names(self._db)}:
            execute_declared(self._db, one.statement)

    def _fire(self, target: Any, event: str) -> None:
        db = self._db
        for listener in compat.ddl_listeners(target, event):
            before = app_tables.stored_definitions(db)
            with closing(sqlite3.connect(":memory:")) as saved:
                db.backup(saved)  # A savepoint would not outlast a listener's own commit.
                reason = self._call(listener, target, event) or next(self._faults(before), None)
                if reason:
                    saved.backup(db)
                    self._drop_temporary()
                    log.warning(
                        "The %s listener %s of %s is left out: it %s.",
                        event,
                        _name(listener),
                        repr(str(target.name)) if hasattr(target, "name") else "the metadata",
                        reason,
                    )

    def _call(self, listener: Any, target: Any, event: str) -> str | None:
        """Returns how it failed, if it did."""
        self._denied.clear()
        self._db.set_authorizer(self._authorize)
        try:
            compat.call_ddl_listener(listener, target, self._connection, self._tables)
            self._connection.commit()
            self._db.commit()
        except Exception as error:
            self._connection.rollback()
            self._db.rollback()
            if self._denied:
                return self._denied[0]
            cause = getattr(error, "orig", error)
            return (
                f"fails with {cause!r}. Correct it, or if it is for another database, "
                "say so with execute_if()"
            )
        finally:
            self._db.set_authorizer(None)
        return None

    def _authorize(self, action: int, first: str | None, second: str | None, *_: object) -> int:
        name = (first or "").lower()
        sets = action == sqlite3.SQLITE_PRAGMA and second and not name.endswith(_READING_PRAGMAS)
        if not sets and action != sqlite3.SQLITE_ATTACH:
            return sqlite3.SQLITE_OK
        self._denied.append(
            f"runs {f'PRAGMA {name}' if sets else 'ATTACH'}, which a new file does not take over. "
            "Run it when the app starts"
        )
        return sqlite3.SQLITE_DENY

    def _faults(self, before: list[Definition]) -> Iterator[str]:
        """What the last listener has done that a replica cannot have, each with its remedy."""
        db, managed = self._db, self._managed
        now = app_tables.stored_definitions(db)
        reserved = {d.name.lower() for d in self._declared.values() if d.table.lower() in managed}
        for one in sorted({*before} ^ {*now}):
            name = one.name.lower()
            if name in reserved:
                yield f"changes {one.name!r}, which a model defines. Declare that on the model"
            if name.startswith(file_format.PREFIX) or name == file_format.VERSION_TABLE:
                yield f"makes {one.name!r}, and that name is the library's. Choose another"
        for one in now:
            shared = one.table.lower() in managed
            if one.kind == "index" and shared and one.statement.startswith("CREATE UNIQUE"):
                yield (
                    f"makes the unique index {one.name!r}, which could reject another replica's "
                    "changes, and so stop sync. Declare unique=True on the model"
                )
            elif one.kind == "table" and shared:
                if db.execute(f"SELECT 1 FROM {quote(one.name)} LIMIT 1").fetchall():
                    yield (
                        f"inserts into the model's table {one.name!r}, and those rows would not "
                        "replicate. Add the objects in a session, after Replica.create()"
                    )
            elif one.kind == "table":
                query = 'SELECT lower("table") FROM pragma_foreign_key_list(?)'
                if any(
                    parent in managed for (parent,) in db.execute(query, (one.name,)).fetchall()
                ):
                    yield (
                        f"gives {one.name!r} a foreign key to a model's table, which another "
                        "replica's deletion would break. Keep a plain id, or make it a model"
                    )
        for trigger in triggers.survey(db, managed):
            if trigger.alters:
                yield (
                    f"makes the trigger {trigger.name!r}, which writes a model's table, and so "
                    "cannot replicate. Do its work in the app: by onupdate=, or a flush's events"
                )
        for _, name in self._temporary():
            yield f"makes {name!r}, which is temporary and would be lost. Make it a lasting one"

    def _temporary(self) -> list[tuple[str, str]]:
        query = "SELECT type, name FROM temp.sqlite_master WHERE name NOT GLOB 'sqlite_*'"
        return self._db.execute(query).fetchall()

    def _drop_temporary(self) -> None:
        for kind, name in self._temporary():
            self._db.execute(f"DROP {kind} IF EXISTS temp.{quote(name)}")


def execute_declared(db: Hooked, statement: str) -> None:
    try:
        set_aside.define_as_written(db, statement)
    except sqlite3.Error as error:
        raise DeclarationError(
            f"SQLite refuses what the models declare ({error}). Correct this: {statement}"
        ) from error


def _name(listener: Any) -> str:
    if isinstance(listener, sa.DDL):
        return repr(" ".join(listener.statement.split())[:80])
    return str(getattr(listener, "__qualname__", type(listener).__name__))
