"""Virtual tables, and what is special about the full-text ones."""

from __future__ import annotations

import sqlite3
from typing import NamedTuple

from refobjects.store import sql
from refobjects.store.sql import quote

_STORES = ("fts3", "fts4", "fts5", "rtree", "rtree_i32")


class VirtualTable(NamedTuple):
    name: str
    module: str
    content: str | None
    """The table that a full-text index reads its text from. Empty if it is contentless."""

    @property
    def stores(self) -> bool:
        """Whether anything is written to it. Another, such as fts5vocab, is like a view."""
        return self.module in _STORES

    @property
    def holds_rows(self) -> bool:
        """Whether it keeps rows of its own, which can be read back."""
        return self.stores and self.content is None

    def command(self, word: str) -> str:
        return f"INSERT INTO {quote(self.name)} ({quote(self.name)}) VALUES ('{word}')"


def of(db: sqlite3.Connection) -> dict[str, VirtualTable]:
    """By their names in lower case."""
    query = "SELECT name, sql FROM main.sqlite_master WHERE type = 'table' AND rootpage = 0"
    return {name.lower(): _parse(name, statement) for name, statement in db.execute(query)}


def _parse(name: str, statement: str) -> VirtualTable:
    words = sql.words(statement)
    module, content = words[words.index("using", 4) + 1], None
    for at in range(len(words) - 2) if module in ("fts4", "fts5") else ():
        if words[at : at + 2] == ("content", "="):
            content = "" if words[at + 2] in ",)" else words[at + 2].strip("'").lower()
    return VirtualTable(name, module, content)


def settings(db: sqlite3.Connection, table: VirtualTable) -> list[str]:
    """The statements that configure a new index like this one, as with its own ranking."""
    if table.module != "fts5":
        return []
    name, stored = quote(table.name), quote(f"{table.name}_config")
    rows = db.execute(f"SELECT quote(k), quote(v) FROM main.{stored} WHERE k != 'version'")
    return [f"INSERT INTO {name} ({name}, rank) VALUES ({key}, {value})" for key, value in rows]


def all_settings(db: sqlite3.Connection) -> list[str]:
    return [statement for table in of(db).values() for statement in settings(db, table)]
