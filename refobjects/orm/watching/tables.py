"""Asking SQLite which tables a statement reads, and a write to which tables can change those."""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from refobjects.store import sql
from refobjects.store.feed import SCHEMA
from refobjects.store.file_format import PREFIX
from refobjects.store.sql import quote

_WRITES = (sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE)
_NAMES = f"SELECT name FROM main.{SCHEMA} WHERE type IN ('table', 'view') AND name NOT GLOB ?"


@contextmanager
def _noting(db: sqlite3.Connection, actions: Collection[int]) -> Iterator[set[str]]:
    """Setting an authorizer has every statement compiled anew, so it misses no cached one."""
    found = set()

    def note(action: int, table: str | None, *_: object) -> int:
        if action in actions and table:
            found.add(table.lower())
        return sqlite3.SQLITE_OK

    db.set_authorizer(note)
    try:
        yield found
    finally:
        db.set_authorizer(None)


def read(db: sqlite3.Connection) -> AbstractContextManager[set[str]]:
    """Collects the tables that the block reads, through views and virtual tables too."""
    return _noting(db, [sqlite3.SQLITE_READ])


def opened(db: sqlite3.Connection, statement: str, parameters: Any) -> set[str]:
    """The authorizer is not told of a table that is only joined with USING or NATURAL."""
    program = db.execute(f"EXPLAIN {statement}", parameters).fetchall()
    roots = [root for _, code, _, root, file, *_ in program if code == "OpenRead" and not file]
    query = f"SELECT tbl_name FROM main.{SCHEMA} WHERE rootpage IN {sql.EACH}"
    return {name.lower() for (name,) in db.execute(query, (sql.listed(roots),))}


class Sources:
    """What triggers and foreign keys carry from one table to another."""

    def __init__(self) -> None:
        self._known: tuple[int, dict[str, set[str]]] = (-1, {})

    def of(self, db: sqlite3.Connection, tables: set[str]) -> set[str]:
        """The tables whose writes may end up in any of these."""
        [(version,)] = db.execute("PRAGMA schema_version").fetchall()
        known, reach = self._known
        if known != version:
            names = sql.column(db.execute(_NAMES, (f"{PREFIX}*",)))
            reach = {name.lower(): _reach(db, name) for name in names}
            self._known = version, reach
        return {name for name, reached in reach.items() if not reached.isdisjoint(tables)}


def _reach(db: sqlite3.Connection, table: str) -> set[str]:
    """Compiles each kind of write. One that does not compile cannot have been made."""
    name = f"main.{quote(table)}"
    try:
        columns = sql.column(db.execute("SELECT name FROM pragma_table_info(?)", (table,)))
    except sqlite3.OperationalError:  # A broken view, or a virtual table without its module.
        return set()
    assignments = ", ".join(f"{quote(column)} = NULL" for column in columns)
    writes = (
        f"INSERT INTO {name} DEFAULT VALUES",
        f"UPDATE {name} SET {assignments}",
        f"DELETE FROM {name}",
    )
    with _noting(db, _WRITES) as found:
        for write in writes:
            with suppress(sqlite3.OperationalError):
                db.execute(f"EXPLAIN {write}").close()
    return found - {SCHEMA}  # Connecting to a virtual table is reported as a write to it.
