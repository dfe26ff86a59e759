"""Whether a file's tables, guards and foreign keys are what its stored schema says."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing
from functools import cache

from refobjects.store import app_tables, local_sql, sql
from refobjects.store.file_format import FORMAT, format_sql, version_of
from refobjects.store.store import Store


def problems(store: Store) -> list[str]:
    """What would let a write escape the log, or make the file reject another replica's entry."""
    db, schema = store.db, store.catalog.schema
    wanted = {table.name: app_tables.columns(table) for table in schema.tables}
    wanted |= {s.place: [sql.SOURCE, sql.TARGET] for table in schema.tables for s in table.sets}
    found = []
    for name, columns in wanted.items():
        present = app_tables.stored_columns(db, name)
        if not present:
            found.append(f"the table {name} is missing")
        elif set(present) != set(columns):
            odd = ", ".join(sorted(set(present) ^ set(columns)))
            found.append(f"the table {name} was altered outside a migration ({odd})")
        query = "SELECT name FROM pragma_index_list(?) WHERE \"unique\" AND origin != 'pk'"
        for (index,) in db.execute(query, (name,)).fetchall():
            found.append(f"the unique index {index} would reject concurrent duplicates")
    stored = app_tables.stored_guards(db)
    found += [
        f"the guard trigger {name} is missing or changed"
        for name, statement in app_tables.guards(schema).items()
        if stored.get(name) != statement
    ]
    managed = {name.lower() for name in wanted}
    for child, parent in db.execute(
        """SELECT DISTINCT m.name, k."table" FROM sqlite_master m, pragma_foreign_key_list(m.name) k
        WHERE m.type = 'table'"""
    ).fetchall():
        if parent.lower() in managed and child.lower() not in managed:
            found.append(
                f"the unmanaged table {child} has a foreign key to {parent}, "
                "which another replica's deletion would break"
            )
    return found


def format_problems(db: sqlite3.Connection) -> list[str]:
    """How our own tables differ from the stored format: in their definitions, or values' types."""
    stored, wanted = _our_definitions(db), _format(version_of(db))
    found = [
        f"the {kind} {name} is missing or changed"
        for (kind, name), words in wanted.items()
        if stored.get((kind, name)) != words
    ]
    found += [
        f"the {kind} {name} belongs to a later format than the file's user_version says"
        for kind, name in _format(FORMAT)
        if (kind, name) in stored and (kind, name) not in wanted
    ]
    if found:
        return found
    for table in (name for kind, name in wanted if kind == "table"):
        query = "SELECT name, lower(type) FROM pragma_table_info(?) WHERE type != ''"
        columns = db.execute(query, (table,)).fetchall()
        tests = ", ".join(f"max(typeof({c}) NOT IN ('{kind}', 'null'))" for c, kind in columns)
        wrong = db.execute(f"SELECT {tests} FROM {table}").fetchall()[0]
        found += [
            f"{table}.{column} holds a value that is no {kind}"
            for (column, kind), is_wrong in zip(columns, wrong, strict=True)
            if is_wrong
        ]
    return found


@cache
def _format(version: int) -> dict[tuple[str, str], list[str]]:
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(format_sql(version))
        return _our_definitions(model)


def _our_definitions(db: sqlite3.Connection) -> dict[tuple[str, str], list[str]]:
    """The words that define each of our tables, indexes and triggers, without comments."""
    rows = db.execute("SELECT type, name, sql FROM sqlite_master WHERE name GLOB '_ro_*'")
    return {(kind, name): re.sub(r"--.*", "", text).split() for kind, name, text in rows}


def outgrown(store: Store) -> list[str]:
    needed = store.catalog.schema.format
    if needed > store.format:
        return [f"the file has format {store.format}, and its models need format {needed}"]
    return []


def unprotected(store: Store) -> list[str]:
    """The references that have lost their foreign key, so that SQLite no longer watches them."""
    wanted = set()
    for table in store.catalog.schema.tables:
        for reference in table.references:
            target = store.catalog.table_name(reference.target)
            if reference.many:
                wanted.add((reference.place, sql.SOURCE, table.name))
                wanted.add((reference.place, sql.TARGET, target))
            else:
                wanted.add((table.name, reference.place, target))
    present = store.db.execute(
        """SELECT m.name, k."from", k."table"
        FROM sqlite_master m, pragma_foreign_key_list(m.name) k WHERE m.type = 'table'"""
    )
    return [
        f"{child}.{column} has no foreign key to {parent}"
        for child, column, parent in sorted(wanted.difference(present))
    ]


def altering_triggers(store: Store) -> list[str]:
    """They do no harm, but they do not do what their author expects either."""
    return [
        f"the trigger {trigger.name} writes a model's table, so it is left out for other devices' "
        "changes, deletions and backfills. Drop it, and do its work in the app"
        for trigger in local_sql.survey(store).triggers
        if trigger.alters
    ]
