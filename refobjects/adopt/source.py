"""The structure of the source database, and its values exactly as stored."""

from __future__ import annotations

import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from operator import itemgetter
from typing import Any

import sqlite_utils
from sqlite_utils.create_table_parser import parse_column_collations

from refobjects.adopt import sqltext
from refobjects.adopt.report import Report
from refobjects.adopt.sqltext import fold
from refobjects.store.app_tables import VERSION_TABLE
from refobjects.store.sql import quote

COLLATIONS = ("BINARY", "NOCASE", "RTRIM")
"""Those that SQLite has without an app's help."""
_ROWIDS = ("rowid", "_rowid_", "oid")


@dataclass(eq=False)
class Column:
    name: str
    declared: str
    not_null: bool
    default: str | None
    collation: str
    generated: bool
    affinity: str
    sql: str
    """Its name in the table's `rows`."""
    raw_text: bool = False
    """Its text is fetched as hex and decoded here, as SQLite or the driver would mangle it."""


@dataclass(eq=False)
class Table:
    name: str
    columns: list[Column]
    key: list[Column]
    details: sqlite_utils.db.Table
    rows: str
    """A table with these rows and a rowid: this one, or else a copy."""
    rowid: str
    count: int
    strict: bool
    ids: str = ""
    """A table of (row, id), for the rows that are adopted."""
    by_name: dict[str, Column] = field(init=False)

    def __post_init__(self) -> None:
        self.by_name = {fold(column.name): column for column in self.columns}

    @property
    def is_numbered(self) -> bool:
        """Whether its key is the rowid, which SQLite fills in. Any other key has an index."""
        return bool(self.key) and all(index.origin != "pk" for index in self.details.indexes)

    @property
    def has_surrogate_key(self) -> bool:
        """Whether its key only tells rows apart, as a new object's `id` will."""
        return self.is_numbered or [fold(c.name).strip("_") for c in self.key] == ["id"]

    def label(self, *columns: Column) -> str:
        names = ", ".join(column.name for column in columns)
        return f"{self.name}.{names}" if len(columns) == 1 else f"{self.name} ({names})"

    def adopted(self) -> str:
        """A FROM clause, in which `t` is the row and `i` has its `row` number and its `id`."""
        return f"{self.ids} i CROSS JOIN {self.rows} t ON t.{self.rowid} = i.row"


class Source:
    def __init__(self, db: sqlite3.Connection, report: Report) -> None:
        self.db = db
        self.encoding: str = db.execute("PRAGMA encoding").fetchone()[0]
        self._report = report
        self._utils = sqlite_utils.Database(db, execute_plugins=False)
        self._scratch = (f"adopt_{secrets.token_hex(4)}_{number}" for number in count())
        self._stand_in_for_collations()
        self.tables: dict[str, Table] = {}
        """By folded name."""

    def scratch_name(self) -> str:
        return next(self._scratch)

    def damage(self) -> str | None:
        with suppress(sqlite3.OperationalError):  # It may need one of the app's own functions.
            for (line,) in self.db.execute("PRAGMA quick_check").fetchall():
                if line != "ok" and not line.startswith("NULL value"):
                    return str(line.splitlines()[-1])
        return None

    def _stand_in_for_collations(self) -> None:
        """Lets queries run on columns with an app's own collation. No look-up relies on it."""
        for (statement,) in self.db.execute("SELECT ifnull(sql, '') FROM sqlite_master").fetchall():
            words = sqltext.words(statement)
            for name in (
                words[at + 1].strip("'") for at, w in enumerate(words[:-1]) if w == "collate"
            ):
                if name.upper() not in COLLATIONS:
                    self.db.create_collation(name, lambda a, b: (a > b) - (a < b))

    def read_structure(self) -> None:
        leave = self._report.leave
        listed = self.db.execute(
            """SELECT m.name, l.type, l.wr, l.strict, m.sql FROM sqlite_master m
            JOIN pragma_table_list l ON l.name = m.name AND l.schema = 'main'
            WHERE m.type = 'table' AND m.name NOT LIKE 'sqlite!_%' ESCAPE '!' ORDER BY m.rowid"""
        ).fetchall()
        # A full-text index may be told to use a table of the user's that is named like its own.
        named = {
            word.strip("'")
            for _, kind, _, _, statement in listed
            if kind == "virtual"
            for word in sqltext.words(statement)
        }
        for name, kind, without_rowid, strict, _ in listed:
            if kind == "virtual":
                using = self._utils.table(name).virtual_table_using
                leave(f"virtual table {name}", f"It uses {using}. Its rows are not copied.")
            elif kind == "shadow" and fold(name) not in named:
                leave(f"table {name}", "It is the storage of a virtual table.")
            elif fold(name) == VERSION_TABLE:
                leave(f"table {name}", self._about_history())
            else:
                self.tables[fold(name)] = self._table(name, without_rowid, strict)
        for view in self._utils.view_names():
            leave(f"view {view}", "Write it as a query on the models.")
        for trigger in self._utils.triggers:
            leave(f"trigger {trigger.name}", f"It is on {trigger.table}. Do its work in Python.")
        if version := self.db.execute("PRAGMA user_version").fetchone()[0]:
            leave("user_version", f"It is {version}. A replica keeps its format number there.")
        if self.encoding != "UTF-8":
            self._report.change("all text", f"It is {self.encoding}, and becomes UTF-8.")

    def _about_history(self) -> str:
        rows = self.db.execute(f"SELECT * FROM {VERSION_TABLE}").fetchall()
        state = f"at revision {', '.join(str(row[0]) for row in rows)}" if rows else "empty"
        return (
            f"It is {state}. The app's revisions describe the old tables, so never run them on "
            "the replica, or stamp it. `refobjects init` starts a new history."
        )

    def _table(self, name: str, without_rowid: bool, strict: bool) -> Table:
        details, rows = self._utils.table(name), quote(name)
        collations = {
            fold(c): v.upper() for c, v in parse_column_collations(details.schema).items()
        }
        columns, positions = [], {}
        # sqlite-utils does not list generated columns.
        for _, own, declared, not_null, default, position, hidden in self.db.execute(
            "SELECT * FROM pragma_table_xinfo(?)", (name,)
        ).fetchall():
            try:
                self.db.execute(f"SELECT t.{quote(own)} FROM {rows} t LIMIT 0")
            except sqlite3.OperationalError as error:
                self._report.leave(f"column {name}.{own}", f"It cannot be computed: {error}.")
                continue
            collation, kind = collations.get(fold(own), "BINARY"), _affinity(declared, strict)
            column = Column(
                own, declared, bool(not_null), default, collation, bool(hidden), kind, quote(own)
            )
            column.raw_text = self.encoding != "UTF-8"
            columns.append(column)
            if position:
                positions[position] = column
        key = [positions[position] for position in sorted(positions)]
        taken = {fold(column.name) for column in columns}
        rowid = next((alias for alias in _ROWIDS if alias not in taken), None)
        if without_rowid or rowid is None:
            rows, rowid = self._numbered_copy(rows, columns), "rowid"
        size = self.db.execute(f"SELECT count(*) FROM {rows} NOT INDEXED").fetchone()[0]
        return Table(name, columns, key, details, rows, rowid, size, bool(strict))

    def _numbered_copy(self, rows: str, columns: list[Column]) -> str:
        copy, originals = self.scratch_name(), ", ".join(column.sql for column in columns)
        for at, column in enumerate(columns):
            column.sql = f"c{at}"
        self.db.execute(f"CREATE TABLE {copy} ({', '.join(column.sql for column in columns)})")
        self.db.execute(f"INSERT INTO {copy} SELECT {originals} FROM {rows} NOT INDEXED")
        return copy

    def fetch(self, column: Column) -> str:
        """The expression that selects a column of `t`. Pass its values through `decode`."""
        return as_hex(column) if column.raw_text else f"t.{column.sql}"

    def decode(self, value: Any) -> Any:
        """A value of a `raw_text` column. Text that is not valid stays as its bytes."""
        if type(value) is not str:
            return value
        data = bytes.fromhex(value)
        try:
            return data.decode(self.encoding)
        except UnicodeDecodeError:
            return data

    def values(self, table: Table, column: Column) -> Iterator[Any]:
        """The values other than NULL in the adopted rows."""
        rows = self.db.execute(
            f"SELECT {self.fetch(column)} FROM {table.adopted()} "
            f"WHERE typeof(t.{column.sql}) != 'null'"
        )
        values = map(itemgetter(0), rows)
        return map(self.decode, values) if column.raw_text else values

    def scalar(self, query: str) -> Any:
        return self.db.execute(query).fetchall()[0][0]


def as_hex(column: Column) -> str:
    """Selects a column of `t`, with text as the hex of its stored bytes."""
    value = f"t.{column.sql}"
    return f"iif(typeof({value}) = 'text', hex({value}), {value})"


def _affinity(declared: str, strict: bool) -> str:
    """SQLite's rules, in SQLite's order."""
    name = declared.upper()
    if "INT" in name:
        return "INTEGER"
    if any(part in name for part in ("CHAR", "CLOB", "TEXT")):
        return "TEXT"
    if "BLOB" in name or not name or (strict and name == "ANY"):
        return "BLOB"
    return "REAL" if any(part in name for part in ("REAL", "FLOA", "DOUB")) else "NUMERIC"
