"""The stages of a check, from SQLite's own to the rules about rows."""

from __future__ import annotations

import sqlite3

from refobjects.engine.database import Database
from refobjects.inspection.checker import data_rules, log_rules, merging_rules, structure
from refobjects.store import file_format
from refobjects.store.connecting import hooks
from refobjects.store.lacking import set_aside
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
        or structure.outgrown(store)
        or structure.problems(store)
        or [
            *structure.unprotected(store),
            *invariants(store),
            *log_rules.unreadable(store),
            *structure.altering_triggers(store),
        ]
    )


def _integrity(store: Store) -> list[str]:
    set_aside.notice(store.db)
    if (found := _verdict(store, "integrity_check")) is not None:
        return found
    # Some table needs what this program lacks. Its pages are checked, and its indexes' rows not.
    schema = store.catalog.schema
    names = [*schema.managed, *file_format.bookkeeping_tables(store.db)]
    checks = ["quick_check", *(f"integrity_check({quote(name)})" for name in names)]
    return list(dict.fromkeys(line for one in checks for line in _verdict(store, one) or ()))


def _verdict(store: Store, pragma: str) -> list[str] | None:
    """None if that takes a function, a collation or an extension of the application's."""
    try:
        with hooks.without_guesses(store.db):
            return [line for (line,) in store.db.execute(f"PRAGMA main.{pragma}")]
    except sqlite3.OperationalError as error:
        if not str(error).startswith(("no such", "unknown function")):
            raise
        return None


def invariants(store: Store) -> list[str]:
    """The part of `check` that is about rows, for a file whose tables are in order."""
    return [*data_rules.problems(store), *merging_rules.problems(store), *log_rules.problems(store)]
