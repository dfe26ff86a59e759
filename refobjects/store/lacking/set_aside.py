"""Which indexes and computed columns a connection can keep up.

An index that is written under another collation than it was built with is corrupt, so no guess is
ever stored. Instead:

- The library's connection gets a placeholder for each function and collation that the file names
  and the connection lacks. A session's gets none, and SQLite refuses its statements that need one.
- Before it writes a row, it sets aside what needs those. Such an index holds no row, and such a
  computed column is NULL. Queries pass the index by, on every connection.
- A connection that has them puts those definitions back, and fills them again.

`local_sql.adjust` makes the changes that `due` finds, and `engine/restoring.py` says when a session
has to wait for that.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from refobjects.store import sql
from refobjects.store.connecting.hooks import Hooked
from refobjects.store.lacking import wording
from refobjects.store.sql import quote

_DEFINITIONS = """
    SELECT type, name, tbl_name, sql FROM main.sqlite_master
    WHERE type IN ('table', 'index') AND rootpage AND sql NOTNULL AND name NOT GLOB '_ro_*'"""
_MAY_NEED = {
    "table": re.compile(r"\b(collate|check|as)\b", re.I),
    "index": re.compile(r"\b(collate|where)\b|\(.*\(", re.I | re.S),
}


class Change(NamedTuple):
    kind: str
    name: str
    table: str
    statement: str
    restores: bool
    """Some of it is set aside now."""


def notice(db: Hooked) -> None:
    """Gives a connection the placeholders that the file's tables and indexes call for."""
    for kind, _, table, statement in db.execute(_DEFINITIONS).fetchall():
        if statement in db.placeholders.examined or not _MAY_NEED[kind].search(statement):
            continue
        body = statement[sql.group(statement).start :]
        # A CHECK may name its table, so that one keeps its name.
        head = "TABLE temp." if kind == "table" else "INDEX _ro_probe ON "
        while True:
            try:
                db.execute(f"EXPLAIN CREATE {head}{quote(table)} {body}").close()
            except sqlite3.OperationalError as error:
                if db.placeholders.add_for(error):
                    continue
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_ERROR:
                    raise
            break
        db.placeholders.examined.add(statement)


def due(db: Hooked, managed: Collection[str]) -> list[Change]:
    """The definitions that do not suit this connection, those of tables first.

    A unique index cannot be emptied. Only the application's own tables have one, so their computed
    columns are left too, and a trigger that reaches either fails.
    """
    lacked = db.placeholders.names
    query = f"{_DEFINITIONS} AND (? OR instr(sql, ?)) ORDER BY type != 'table'"
    found = []
    for kind, name, table, now in db.execute(query, (bool(lacked), wording.MARK)).fetchall():
        wanted = _suited(db, wording.plain(now))
        if wanted != now and (kind == "index" or name in managed or wording.MARK not in wanted):
            found.append(Change(kind, name, table, wanted, wording.MARK in now))
    return found


def definitions(db: sqlite3.Connection) -> list[tuple[str, str, str, str]]:
    """Those of which some part is set aside now."""
    return db.execute(f"{_DEFINITIONS} AND instr(sql, ?)", (wording.MARK,)).fetchall()


def columns(db: sqlite3.Connection) -> set[tuple[str, str]]:
    """The computed columns that are set aside now, each after its table."""
    tables = [(name, statement) for kind, name, _, statement in definitions(db) if kind == "table"]
    return {(name, column) for name, text in tables for column in wording.marked_columns(text)}


def define(db: Hooked, statement: str, run: Callable[[str], object] | None = None) -> None:
    """Runs a statement, with placeholders for what it lacks. What it creates suits them."""
    while True:
        try:
            (run or db.execute)(_suited(db, statement))
        except sqlite3.OperationalError as error:
            if not db.placeholders.add_for(error):
                raise
        else:
            return


def define_as_written(db: Hooked, statement: str) -> None:
    """For a database that will have no rows."""
    define(db, statement, lambda _: db.execute(statement))


def _suited(db: Hooked, statement: str) -> str:
    if not (lacked := db.placeholders.names):
        return statement
    head = statement[: sql.group(statement).start]
    words = sql.words(head)
    if words[:2] == ("create", "table") and "as" not in words:
        return wording.for_table(statement, lacked)
    if words[:2] == ("create", "index"):
        return wording.for_index(statement, _table(db, words[-1].strip("'")), lacked)
    return statement


def _table(db: Hooked, name: str) -> str:
    query = "SELECT sql FROM main.sqlite_master WHERE type = 'table' AND name = ? COLLATE NOCASE"
    return "".join(sql.column(db.execute(query, (name,))))


def needy_columns(db: Hooked, table: str) -> dict[str, bool]:
    """The columns that this connection cannot compare, each with whether it is a computed one."""
    lacked = db.placeholders.names
    return wording.needy_columns(_table(db, table), lacked) if lacked else {}


def exact_duplicates(
    db: Hooked, table: str, unique: Sequence[str], ids: Collection[str] | None
) -> list[tuple[tuple[Any, ...], list[str]]]:
    """The values that are the same byte for byte, and so are duplicates under any collation."""
    present = " AND ".join(f"{quote(column)} NOTNULL" for column in unique)
    key = ", ".join(f"{quote(column)} COLLATE BINARY" for column in unique)
    rows = db.execute(
        f"SELECT {sql.names(unique)}, group_concat(id) FROM {quote(table)} NOT INDEXED "
        f"WHERE {present} GROUP BY {key} HAVING count(*) > 1"
    )
    found = [(tuple(values), sorted(joined.split(","))) for *values, joined in rows]
    return [(values, same) for values, same in found if ids is None or not {*same}.isdisjoint(ids)]
