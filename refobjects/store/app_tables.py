"""The application's tables: their guards, and the rows that the store reads and writes."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Field, Reference, Schema, Table
from refobjects.store import file_format, local_sql, sql
from refobjects.store.derived import virtual_tables
from refobjects.store.sql import SOURCE, TARGET, quote
from refobjects.store.store import Store

VERSION_TABLE = file_format.VERSION_TABLE
REFUSAL = (
    "is managed by refobjects, and a raw SQL write would not replicate. "
    "Change it through a Replica's session, with the models."
)
_THE_APPS = "name NOT GLOB '_ro_*' AND name NOT GLOB 'sqlite_*'"
_DEFINITIONS = """
    SELECT m.type, m.name, m.tbl_name, m.sql FROM main.sqlite_master m
    WHERE m.sql IS NOT NULL AND m.name NOT GLOB 'sqlite_*' AND m.tbl_name NOT IN (
        SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'shadow')
    ORDER BY m.type != 'table', m.type = 'trigger', m.rowid"""


class Definition(NamedTuple):
    """A table, an index, a view or a trigger."""

    kind: str
    name: str
    table: str
    statement: str


def stored_definitions(db: sqlite3.Connection) -> list[Definition]:
    """All that SQLite does not make by itself: first the tables, and last the triggers."""
    return list(map(Definition._make, db.execute(_DEFINITIONS)))


def unmanaged(db: sqlite3.Connection, schema: Schema) -> list[str]:
    """The names of the application's ordinary tables that do not replicate."""
    rows = db.execute(
        "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'table' "
        f"AND {_THE_APPS}"
    )
    shared = {VERSION_TABLE, *schema.managed}
    return [name for (name,) in rows if name not in shared]


def all_names(db: sqlite3.Connection) -> frozenset[str]:
    """Those of the application's tables, indexes, views and triggers."""
    rows = db.execute(f"SELECT name FROM sqlite_master WHERE {_THE_APPS}")
    return frozenset(sql.column(rows)) - {VERSION_TABLE}


def guards(schema: Schema) -> dict[str, str]:
    """The triggers that refuse other programs' writes: each one's name and SQL."""
    triggers = {}
    for table in schema.managed:
        for event in ("INSERT", "UPDATE", "DELETE"):
            name = f"_ro_guard_{event.lower()}_{table}"
            triggers[name] = (
                f"CREATE TRIGGER {quote(name)} BEFORE {event} ON {quote(table)} "
                "WHEN (SELECT writing FROM _ro_state) IS NULL "
                f"BEGIN SELECT RAISE(ABORT, {sql.literal(f'Table {table} {REFUSAL}')}); END"
            )
    return triggers


def stored_guards(db: sqlite3.Connection) -> dict[str, str]:
    query = "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND name GLOB '_ro_guard_*'"
    return dict(db.execute(query))


def drop_guards(db: sqlite3.Connection) -> None:
    for name in stored_guards(db):
        db.execute(f"DROP TRIGGER {quote(name)}")


def install_guards(db: sqlite3.Connection, schema: Schema) -> None:
    drop_guards(db)
    for statement in guards(schema).values():
        db.execute(statement)


def definitions(db: sqlite3.Connection, tables: Iterable[str], triggers: bool = True) -> list[str]:
    """The statements that create these tables, their indexes and the user's triggers on them."""
    query = f"""
        SELECT sql FROM sqlite_master
        WHERE tbl_name IN {sql.EACH} AND sql IS NOT NULL AND name NOT GLOB '_ro_*'
            AND (? OR type != 'trigger')
        ORDER BY type != 'table', rowid"""
    return sql.column(db.execute(query, (sql.listed(tables), triggers)))


def all_definitions(db: sqlite3.Connection) -> list[str]:
    """The statements that create everything but the library's own tables."""
    rows = db.execute(
        "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type != 'shadow' "
        f"AND {_THE_APPS}"
    )
    return definitions(db, sql.column(rows)) + virtual_tables.all_settings(db)


def insertions(db: sqlite3.Connection, table: str) -> list[str]:
    """A table's rows, as statements."""
    stored = stored_columns(db, table)
    values = ", ".join(f"quote({quote(column)})" for column in stored)
    return [
        f"INSERT INTO {quote(table)} ({sql.names(stored)}) VALUES ({', '.join(row)})"
        for row in db.execute(f"SELECT {values} FROM {quote(table)}")
    ]


def drop_all(db: sqlite3.Connection) -> None:
    """Drops every table and view but the library's own."""
    for kind, name in db.execute(
        f"""SELECT type, name FROM sqlite_master WHERE type IN ('table', 'view')
        AND {_THE_APPS} ORDER BY rootpage != 0"""
    ).fetchall():
        db.execute(f"DROP {kind} IF EXISTS {quote(name)}")


def columns(table: Table) -> list[str]:
    """The columns in the order that `insert` and `select` use: id, plain fields, Refs."""
    return ["id", *(field.name for field in table.fields), *(ref.place for ref in table.refs)]


def stored_columns(db: sqlite3.Connection, table: str) -> list[str]:
    """The columns that a table has in the file, generated ones apart."""
    return sql.column(db.execute("SELECT name FROM pragma_table_info(?)", (table,)))


def showable(field: Field, values: list[Value]) -> list[Value]:
    """The values as a field's column can hold them."""
    if field.required and None in values:
        return [field.fill if value is None else value for value in values]
    return values


def insert(store: Store, table: Table, rows: Iterable[Sequence[Any]]) -> None:
    insert_into(store, table.name, columns(table), rows)


def insert_into(store: Store, table: str, names: list[str], rows: Iterable[Sequence[Any]]) -> None:
    statement = f"INSERT INTO {quote(table)} ({sql.names(names)}) VALUES ({sql.marks(len(names))})"
    local_sql.write(store, table, statement, rows)


def select(db: sqlite3.Connection, table: Table, ids: Iterable[str]) -> sqlite3.Cursor:
    return db.execute(
        f"SELECT {sql.names(columns(table))} FROM {quote(table.name)} WHERE id IN {sql.EACH}",
        (sql.listed(ids),),
    )


def update(store: Store, table: Table, column: str, rows: list[tuple[Any, str]]) -> None:
    """Sets one column. Each row is (value, id)."""
    if rows:
        statement = f"UPDATE {quote(table.name)} SET {quote(column)} = ? WHERE id = ?"
        local_sql.write(store, table.name, statement, rows)


def delete(store: Store, table: Table, ids: Iterable[str]) -> None:
    ids = list(ids)
    for name, key in [*((one.place, SOURCE) for one in table.sets), (table.name, "id")]:
        # A trigger that fails on one row must still run for the others.
        parts = zip(ids) if name.lower() in local_sql.survey(store).tables else [ids]
        statement = f"DELETE FROM {quote(name)} WHERE {key} IN {sql.EACH}"
        local_sql.write(store, name, statement, ((sql.listed(part),) for part in parts))


def link(store: Store, elements: Reference, pairs: Iterable[tuple[str, str]]) -> None:
    statement = f"INSERT OR IGNORE INTO {quote(elements.place)} ({SOURCE}, {TARGET}) VALUES (?, ?)"
    local_sql.write(store, elements.place, statement, pairs)


def unlink(store: Store, elements: Reference, pairs: Iterable[tuple[str, str]]) -> None:
    statement = f"DELETE FROM {quote(elements.place)} WHERE {SOURCE} = ? AND {TARGET} = ?"
    local_sql.write(store, elements.place, statement, pairs)


def duplicates(
    db: sqlite3.Connection, table: Table, unique: Sequence[str], ids: Iterable[str] | None = None
) -> list[tuple[tuple[Any, ...], list[str]]]:
    """The values that break a unique constraint, each with its rows. `ids` narrows the search."""
    name, key = quote(table.name), sql.names(unique)
    if ids is None:
        where, parameters = " AND ".join(f"{quote(c)} IS NOT NULL" for c in unique), []
    else:
        where = f"({key}) IN (SELECT {key} FROM {name} WHERE id IN {sql.EACH})"
        parameters = [sql.listed(ids)]
    rows = db.execute(
        f"SELECT {key}, group_concat(id) FROM {name} WHERE {where} "
        f"GROUP BY {key} HAVING count(*) > 1",
        parameters,
    )
    return [(tuple(values), sorted(joined.split(","))) for *values, joined in rows]
