"""The stages of a check, from SQLite's own to the rules about rows."""

from __future__ import annotations

import sqlite3

from refobjects.engine.database import Database
from refobjects.inspection.checker import data_rules, log_rules, structure
from refobjects.store import file_format
from refobjects.store.sql import quote
from refobjects.store.store import Damaged, Store

_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def check_file(database: Database) -> list[str]:
    """The violated invariants, in words. Damage is reported, however bad it is, and not raised."""
    with database.borrow() as borrowed:
        store = Store(borrowed.db)  # With no cache, which might remember the rows as they were.
        try:
            store.begin_read()
            return check(store)
        except Damaged as damage:
            return [damage.finding, *structure.format_problems(store.db)]
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF not in _DAMAGE:
                raise
            return [f"SQLite finds the file damaged: {error}"]


def check(store: Store) -> list[str]:
    """Each stage relies on the ones before it, so the first that finds something is the last."""
    return (
        [f"SQLite finds the file damaged: {line}" for line in _integrity(store) if line != "ok"]
        or structure.format_problems(store.db)
        or structure.problems(store)
        or [
            *structure.unprotected(store),
            *invariants(store),
            *log_rules.unreadable(store),
            *structure.altering_triggers(store),
        ]
    )


def _integrity(store: Store) -> list[str]:
    try:
        return [line for (line,) in store.db.execute("PRAGMA main.integrity_check")]
    except sqlite3.OperationalError as error:
        if not str(error).startswith(("no such", "unknown function")):
            raise
    # A table of the user's needs their own collation or function, so ours are checked one by one.
    names = [*store.catalog.schema.managed, *file_format.bookkeeping_tables(store.db)]
    return [
        line
        for name in names
        for (line,) in store.db.execute(f"PRAGMA main.integrity_check({quote(name)})")
    ]


def invariants(store: Store) -> list[str]:
    """The part of `check` that is about rows, for a file whose tables are in order."""
    return [*data_rules.problems(store), *log_rules.problems(store)]
