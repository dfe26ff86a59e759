"""Moving all the tables at once: into a snapshot, or from one replica's file over another's."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from refobjects.store import app_tables, file_format, local_sql, local_values, sql
from refobjects.store.app_tables import Definition
from refobjects.store.connecting import hooks
from refobjects.store.derived import feeds, filling, owed, virtual_tables
from refobjects.store.lacking import set_aside
from refobjects.store.sql import quote
from refobjects.store.store import Store, new_mark

PRIVATE = ("_ro_local", "_ro_feed", "_ro_held")
"""Our tables whose rows belong to one file alone."""
_FILE_SETTINGS = ("page_size", "auto_vacuum", "application_id", "user_version")


def copy_shared(store: Store, path: Path, place: int) -> None:
    """Fills an empty file with what a replica shares. `place` is where that replica is.

    It is built from the shared rows alone, so no secret and no row of an unmanaged table reaches
    that disk, even for a moment. The user's own tables arrive empty, with their indexes, but for
    the derived ones, which are filled from the shared rows.
    """
    with closing(hooks.scratch(path, store.db.on_connect)) as copy, reading(store):
        for setting in _FILE_SETTINGS:
            (value,) = store.db.execute(f"PRAGMA main.{setting}").fetchone()
            copy.execute(f"PRAGMA {setting} = {int(value)}")
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN")
        definitions = app_tables.stored_definitions(store.db)
        managed = store.catalog.schema.managed
        known = {*managed, app_tables.VERSION_TABLE}
        shared = [
            one.name
            for one in definitions
            if one.kind == "table"
            and (one.name in known or one.name.startswith(file_format.PREFIX))
        ]
        _define(copy, [one for one in definitions if one.kind != "trigger"], shared)
        _configure(copy, store.db)
        copy.commit()
        me = store.group.me
        with attached(store, path) as schema:
            for name in shared:
                if name not in PRIVATE:
                    _copy_rows(store.db, schema, name)

        copy.executescript("PRAGMA journal_mode = MEMORY; BEGIN")  # A trigger may fail halfway.
        copy.execute("UPDATE _ro_state SET listening_until = 0, sole_peer = 0")
        copy.execute("UPDATE _ro_member SET place = ? WHERE id = ?", (place, me))
        _define(copy, [one for one in definitions if one.kind == "trigger"], shared)
        filling.refill(copy, managed, feeds.derived(copy, managed))
        copy.commit()


@contextmanager
def reading(store: Store) -> Iterator[None]:
    """A read transaction without foreign keys.

    Tables can then be copied in any order, and SQLite need not decode their rows.
    """
    store.db.execute("PRAGMA foreign_keys = OFF")
    try:
        store.begin_read()
        yield
    finally:
        store.rollback()
        store.db.execute("PRAGMA foreign_keys = ON")


@contextmanager
def attached(store: Store, path: Path) -> Iterator[str]:
    """Another file's schema name, to copy what the open read transaction sees. This ends that."""
    store.db.execute("ATTACH ? AS snapshot", (str(path.resolve()),))
    try:
        store.db.execute("PRAGMA snapshot.journal_mode = MEMORY").fetchall()
        yield "snapshot"
        store.db.commit()
    finally:
        store.rollback()
        store.db.execute("DETACH snapshot")


def _define(copy: hooks.Hooked, definitions: list[Definition], shared: list[str]) -> None:
    for one in definitions:
        try:
            set_aside.define(copy, one.statement)
        except sqlite3.OperationalError as error:
            # A table of the user's may need an extension that only their own connections load.
            if one.table in shared or not str(error).startswith("no such"):
                raise


def _configure(copy: sqlite3.Connection, db: sqlite3.Connection) -> None:
    for table in virtual_tables.of(copy).values():
        for statement in virtual_tables.settings(db, table):
            copy.execute(statement)


def _copy_rows(db: sqlite3.Connection, schema: str, table: str) -> None:
    info = db.execute("SELECT name, hidden FROM pragma_table_xinfo(?, 'main')", (table,)).fetchall()
    stored = [name for name, generated in info if not generated]
    listed = sql.names(stored)
    into, columns = (f"({listed})", listed) if len(stored) < len(info) else ("", "*")
    name = quote(table)
    db.execute(f"INSERT INTO {schema}.{name} {into} SELECT {columns} FROM main.{name}")


def overwrite(store: Store, source: Store) -> None:
    """Makes a file the replica that another is. Its unmanaged tables, indexes and triggers stay."""
    store.require_format(source.format)
    names = [name for name in file_format.bookkeeping_tables(store.db) if name != "_ro_state"]
    for table in store.catalog.schema.tables:
        rows = store.db.execute(f"SELECT id FROM {quote(table.name)}")
        app_tables.delete(store, table, sql.column(rows))
    noted = local_values.with_prefix(store, local_sql.NOTED) | owed.stale_marks(store)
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
