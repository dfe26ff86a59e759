"""The application's own triggers, and which of them must not run when the library writes.

A trigger that writes a model's table would change each replica by itself. One that raises would
reject what another device has committed. The others, such as those of a full-text index, run.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from refobjects.store import sql
from refobjects.store.file_format import PREFIX
from refobjects.store.sql import quote

_RAISE = ("raise", "(")
_ENDS_TRANSACTION = {"rollback", "deferred"}
"""A table with these words may fail a whole transaction, where nothing can be tried again."""


class Trigger(NamedTuple):
    name: str
    table: str
    statement: str
    alters: bool
    """It writes a table that replicates."""
    ignores: bool
    """It may skip a write without an error."""
    rejects: bool
    """It is meant to refuse writes, or may end the transaction."""


def survey(db: sqlite3.Connection, managed: Collection[str]) -> list[Trigger]:
    """`managed` has the names of the tables that replicate."""
    query = "SELECT name, tbl_name, sql FROM main.sqlite_master WHERE type = ? AND name NOT GLOB ?"
    rows = db.execute(query, ("trigger", f"{PREFIX}*")).fetchall()
    if not rows:
        return []
    tables = {name.lower(): text for name, _, text in db.execute(query, ("table", f"{PREFIX}*"))}
    shared, found = {name.lower() for name in managed}, []
    for name, table, statement in rows:
        words = sql.words(statement)
        targets = set(written(words))
        raised = {words[at + 2] for at in range(len(words) - 2) if words[at : at + 2] == _RAISE}
        fatal = {"rollback"}.intersection(words) or any(
            _ENDS_TRANSACTION.intersection(sql.words(tables.get(one, ""))) for one in targets
        )
        alters = any(one in shared or one.startswith(PREFIX) for one in targets)
        found.append(
            Trigger(
                name, table.lower(), statement, alters, "ignore" in raised, bool(raised or fatal)
            )
        )
    return found


def written(words: tuple[str, ...]) -> Iterator[str]:
    """The tables that some SQL writes, among a few words that are no table."""
    for at, word in enumerate(words):
        target = words[at + 1 : at + 4]
        if word == "update" and target[:1] == ("or",):
            target = target[2:]
        if target and (word in ("into", "update") or (word, words[at - 1]) == ("from", "delete")):
            yield target[0].strip("'").lower()


def event_of(trigger: str) -> str:
    words = (term.text.lower() for term in sql.terms(trigger))
    return next(word for word in words if word in ("insert", "update", "delete"))


def require_compiles(db: sqlite3.Connection, table: str, trigger: str) -> None:
    """SQLite looks into a trigger only with a statement that fires it. This one writes no row."""
    columns = sql.names(sql.column(db.execute("SELECT name FROM pragma_table_info(?)", (table,))))
    name = quote(table)
    firing = {
        "insert": f"INSERT INTO {name} ({columns}) SELECT {columns} FROM {name}",
        "update": f"UPDATE {name} SET ({columns}) = ({columns})",
        "delete": f"DELETE FROM {name}",
    }
    db.execute(f"{firing[event_of(trigger)]} WHERE 0")


def suspend(db: sqlite3.Connection, some: Iterable[Trigger]) -> None:
    """No other connection notices, if `resume` follows within the transaction."""
    for trigger in some:
        db.execute(f"DROP TRIGGER main.{quote(trigger.name)}")


def resume(db: sqlite3.Connection, some: Iterable[Trigger]) -> None:
    for trigger in some if db.in_transaction else ():
        db.execute(trigger.statement)


@contextmanager
def suspended(db: sqlite3.Connection, some: Collection[Trigger]) -> Iterator[None]:
    suspend(db, some)
    try:
        yield
    finally:
        resume(db, some)
