"""Moving all the tables at once: into a snapshot, or from one replica's file over another's."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from refobjects.store import app_tables, file_format, local_sql, local_values, sql
from refobjects.store.sql import quote
from refobjects.store.store import Store, new_mark

PRIVATE = ("_ro_local", "_ro_feed", "_ro_held")
"""Our tables whose rows belong to one file alone."""
_FILE_SETTINGS = ("page_size", "auto_vacuum", "application_id", "user_version")
_DEFINITIONS = """
    SELECT m.type, m.name, m.tbl_name, m.sql FROM main.sqlite_master m
    WHERE m.sql IS NOT NULL AND m.name NOT GLOB 'sqlite_*' AND m.tbl_name NOT IN (
        SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'shadow')
    ORDER BY m.type != 'table', m.type = 'trigger', m.rowid"""
_TEXT_INDEX = re.compile(r"\busing\s+fts[45]\b.*\bcontent\s*=", re.I | re.S)


class _Definition(NamedTuple):
    kind: str
    name: str
    table: str
    statement: str


def copy_shared(store: Store, path: Path, place: int) -> None:
    """Fills an empty file with what a replica shares. `place` is where that replica is.

    It is built from the shared rows alone, so no secret and no row of an unmanaged table reaches
    that disk, even for a moment. The user's own tables arrive empty, with their indexes.
    """
    with closing(sqlite3.connect(path, isolation_level=None)) as copy, _without_foreign_keys(store):
        store.begin_read()
        for setting in _FILE_SETTINGS:
            (value,) = store.db.execute(f"PRAGMA main.{setting}").fetchone()
            copy.execute(f"PRAGMA {setting} = {int(value)}")
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN")
        definitions = list(map(_Definition._make, store.db.execute(_DEFINITIONS)))
        known = {*store.catalog.schema.managed, app_tables.VERSION_TABLE}
        shared = [
            one.name
            for one in definitions
            if one.kind == "table"
            and (one.name in known or one.name.startswith(file_format.PREFIX))
        ]
        _define(copy, [one for one in definitions if one.kind != "trigger"], shared)
        copy.commit()
        me = store.group.me
        _copy_tables(store, path, [name for name in shared if name not in PRIVATE])

        copy.execute("BEGIN")
        copy.execute("UPDATE _ro_state SET listening_until = 0, sole_peer = 0")
        copy.execute("UPDATE _ro_member SET place = ? WHERE id = ?", (place, me))
        _define(copy, [one for one in definitions if one.kind == "trigger"], shared)
        _rebuild_text_indexes(copy)
        copy.commit()


@contextmanager
def _without_foreign_keys(store: Store) -> Iterator[None]:
    """Without them SQLite copies a table and its indexes without decoding their rows."""
    store.db.execute("PRAGMA foreign_keys = OFF")
    try:
        yield
    finally:
        store.rollback()
        store.db.execute("PRAGMA foreign_keys = ON")


def _copy_tables(store: Store, path: Path, names: list[str]) -> None:
    """Copies the rows that the open read transaction sees, and ends it."""
    store.db.execute("ATTACH ? AS snapshot", (str(path.resolve()),))
    try:
        store.db.execute("PRAGMA snapshot.journal_mode = MEMORY").fetchall()
        for name in names:
            _copy_rows(store.db, name)
        store.db.commit()
    finally:
        store.rollback()
        store.db.execute("DETACH snapshot")


def _define(copy: sqlite3.Connection, definitions: list[_Definition], shared: list[str]) -> None:
    for one in definitions:
        try:
            copy.execute(one.statement)
        except sqlite3.OperationalError as error:
            # A table of the user's may need an extension that only their own connections load.
            if one.table in shared or not str(error).startswith("no such"):
                raise


def _copy_rows(db: sqlite3.Connection, table: str) -> None:
    info = db.execute("SELECT name, hidden FROM pragma_table_xinfo(?, 'main')", (table,)).fetchall()
    stored = [name for name, generated in info if not generated]
    listed = sql.names(stored)
    into, columns = (f"({listed})", listed) if len(stored) < len(info) else ("", "*")
    name = quote(table)
    db.execute(f"INSERT INTO snapshot.{name} {into} SELECT {columns} FROM main.{name}")


def _rebuild_text_indexes(copy: sqlite3.Connection) -> None:
    """A full-text index over a managed table must list its rows, or the next edit would fail."""
    query = "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND rootpage = 0"
    for name, statement in copy.execute(query).fetchall():
        if _TEXT_INDEX.search(statement):
            try:
                copy.execute(f"INSERT INTO {quote(name)} ({quote(name)}) VALUES ('rebuild')")
            except sqlite3.OperationalError as error:  # With content='' there is nothing to read.
                if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
                    raise


def overwrite(store: Store, source: Store) -> None:
    """Makes a file the replica that another is. Its unmanaged tables, indexes and triggers stay."""
    names = [name for name in file_format.bookkeeping_tables(store.db) if name != "_ro_state"]
    for table in store.catalog.schema.tables:
        rows = store.db.execute(f"SELECT id FROM {quote(table.name)}")
        app_tables.delete(store, table, sql.column(rows))
    noted = local_values.with_prefix(store, local_sql.NOTED)
    for name in names:
        store.db.execute(f"DELETE FROM {quote(name)}")
    for name in [*names, *store.catalog.schema.managed]:
        columns = app_tables.stored_columns(store.db, name)
        rows = source.db.execute(f"SELECT {sql.names(columns)} FROM {quote(name)}")
        app_tables.insert_into(store, name, columns, rows)
    for key, value in noted.items():
        local_values.put(store, key, value)
    state, new = store.state, source.state
    state.commits = max(state.commits, new.commits)
    state.clock, state.clock_leader = new.clock, new.clock_leader
    state.next_object = new.next_object
    state.identity_mark, state.conflict_mark = new_mark(), new_mark()
    state.sole_peer = state.dismissed = 0
