"""Reading and rebuilding a table from its own SQL.

Reflection loses collations, unnamed checks, expression indexes and triggers. Editing the statement
that created the table keeps whatever a change does not name.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass

from refobjects.protocol import limits
from refobjects.store import sql
from refobjects.store.connecting.hooks import Hooked
from refobjects.store.lacking import set_aside, wording
from refobjects.store.sql import quote

_TABLE_CONSTRAINTS = {"CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN"}
_COLUMN_CONSTRAINTS = {"CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "REFERENCES", "GENERATED", "AS"}
_SCRATCH = "_ro_rebuilt"


def escaped(text: str) -> str:
    """SQL for SQLAlchemy's `text()`, which would take `:word` for a parameter."""
    return re.sub(r"(?<![:\w\\]):(?=\w)", r"\\:", text)


@dataclass
class Column:
    name: str
    type: str
    default: str | None = None
    required: bool = False
    rest: str = ""
    """Its inline constraints, and how it is generated."""

    @classmethod
    def parse(cls, text: str) -> Column:
        (name, _, _), *terms = sql.terms(text)
        spans: dict[str, tuple[int, int]] = {}
        part, rest = "type", ""
        for term, start, end in terms:
            if term.upper() in _COLUMN_CONSTRAINTS:
                rest = text[start:]
                break
            if term.upper() in ("DEFAULT", "NOT"):
                part = term.upper()
            else:
                spans[part] = (spans.get(part, (start,))[0], end)
        parts = {part: text[start:end] for part, (start, end) in spans.items()}
        return cls(
            sql.unquoted(name), parts.get("type", ""), parts.get("DEFAULT"), "NOT" in parts, rest
        )

    @property
    def generated(self) -> str:
        """The clause that computes it, if any."""
        terms = [term for term, _, _ in sql.terms(self.rest)]
        upper = [term.upper() for term in terms]
        if "AS" not in upper:
            return ""
        return terms[upper.index("AS") + 1] + " STORED" * ("STORED" in upper)

    def __str__(self) -> str:
        default = "" if self.default is None else f"DEFAULT {self.default}"
        parts = (quote(self.name), self.type, default, "NOT NULL" * self.required, self.rest)
        return " ".join(filter(None, parts))


@dataclass(frozen=True)
class Constraint:
    name: str | None
    kind: str
    """CHECK, PRIMARY, FOREIGN or UNIQUE."""
    text: str
    """From its kind on."""

    @classmethod
    def parse(cls, text: str) -> Constraint:
        terms, name = list(sql.terms(text)), None
        if terms[0].text.upper() == "CONSTRAINT":
            name, terms = sql.unquoted(terms[1].text), terms[2:]
        return cls(name, terms[0].text.upper(), text[terms[0].start :])

    @property
    def body(self) -> str:
        """Its expression, or its own columns."""
        return sql.group(self.text).text[1:-1]

    def __str__(self) -> str:
        return f"CONSTRAINT {quote(self.name)} {self.text}" if self.name else self.text


@dataclass
class Definition:
    """A table. Checks declared on a column are held with the table's own."""

    columns: dict[str, Column]
    constraints: list[Constraint]
    options: str = ""

    @classmethod
    def parse(cls, statement: str) -> Definition:
        group, _, end = sql.group(statement)
        body, definition = group[1:-1] + ",", cls({}, [], statement[end:].strip())
        item: list[sql.Term] = []
        for term in sql.terms(body):
            if term.text != ",":
                item.append(term)
                continue
            text = body[item[0].start : item[-1].end]
            if item[0].text.upper() in _TABLE_CONSTRAINTS:
                definition.constraints.append(Constraint.parse(text))
            else:
                definition.add(Column.parse(text))
            item = []
        return definition

    def add(self, column: Column) -> None:
        terms = [term for term, _, _ in sql.terms(column.rest)]
        while "CHECK" in (upper := [term.upper() for term in terms]):
            at = upper.index("CHECK")
            start = at - 2 if at > 1 and upper[at - 2] == "CONSTRAINT" else at
            self.constraints.append(Constraint.parse(" ".join(terms[start : at + 2])))
            del terms[start : at + 2]
        column.rest = " ".join(terms)
        self.columns[column.name] = column

    @property
    def checks(self) -> list[Constraint]:
        return [constraint for constraint in self.constraints if constraint.kind == "CHECK"]

    def statement(self, name: str) -> str:
        items = ",\n\t".join(map(str, [*self.columns.values(), *self.constraints]))
        return f"CREATE TABLE {quote(name)} (\n\t{items}\n) {self.options}".strip()


@dataclass(frozen=True)
class Index:
    name: str
    columns: tuple[str, ...]
    """Empty unless it is on plain columns alone, and on all rows."""
    text: str
    """From its parenthesis on."""

    @property
    def parts(self) -> tuple[str, str]:
        """What it indexes, and on which condition."""
        group, _, end = sql.group(self.text)
        return group[1:-1], self.text[end:].strip()[len("WHERE") :].strip()

    def statement(self, table: str, name: str) -> str:
        return f"CREATE INDEX {quote(name)} ON {quote(table)} {self.text}"


def read(db: sqlite3.Connection, table: str) -> Definition:
    query = "SELECT sql FROM main.sqlite_master WHERE type = 'table' AND name = ?"
    return Definition.parse(wording.plain(db.execute(query, (table,)).fetchone()[0]))


def indexes(db: sqlite3.Connection, table: str) -> dict[str, Index]:
    query = "SELECT name, sql FROM main.sqlite_master WHERE type = 'index' AND tbl_name = ?"
    found = {}
    for name, stored in db.execute(f"{query} AND sql IS NOT NULL", (table,)).fetchall():
        statement = wording.plain(stored)
        group, start, end = sql.group(statement)
        columns = [one for (one,) in db.execute("SELECT name FROM pragma_index_info(?)", (name,))]
        plain = len(sql.words(group)) == 2 * len(columns) + 1 and not statement[end:].strip()
        found[name] = Index(name, tuple(columns) if plain else (), statement[start:])
    return found


def rebuild(
    db: Hooked,
    table: str,
    definition: Definition,
    values: Mapping[str, tuple[str, tuple[object, ...]]] | None = None,
) -> None:
    """Replaces a table, keeping its rows, row ids, indexes and triggers. Foreign keys must be off.

    `values` gives an expression, with its parameters, for each column that is not just copied.
    """
    query = """SELECT sql FROM main.sqlite_master
        WHERE type != 'table' AND tbl_name = ? COLLATE NOCASE AND sql IS NOT NULL"""
    attached = db.execute(query, (table,)).fetchall()
    sources = {
        quote(name): (values or {}).get(name, (quote(name), ()))
        for name, column in definition.columns.items()
        if not column.generated
    }
    has_rowid = "rowid" not in sql.words(definition.options)
    if has_rowid and len(sources) < limits.COLUMNS:
        sources["_rowid_"] = ("_rowid_", ())
    set_aside.define(db, definition.statement(_SCRATCH))
    db.execute(
        f"INSERT INTO {_SCRATCH} ({', '.join(sources)}) "
        f"SELECT {', '.join(expression for expression, _ in sources.values())} FROM {quote(table)}",
        [parameter for _, parameters in sources.values() for parameter in parameters],
    )
    if has_rowid and "_rowid_" not in sources:  # A query has no room for one more column.
        former = f"SELECT _rowid_ FROM {quote(table)} WHERE id = {_SCRATCH}.id"
        db.execute(f"UPDATE {_SCRATCH} SET _rowid_ = -({former})")
        db.execute(f"UPDATE {_SCRATCH} SET _rowid_ = -_rowid_")
    db.execute(f"DROP TABLE {quote(table)}")
    # Otherwise SQLite would refuse, because the views on the table name a missing one just now.
    db.execute("PRAGMA legacy_alter_table = ON")
    try:
        set_aside.define(db, f"ALTER TABLE {_SCRATCH} RENAME TO {quote(table)}")
    finally:
        db.execute("PRAGMA legacy_alter_table = OFF")
    for (statement,) in attached:
        set_aside.define(db, statement)
