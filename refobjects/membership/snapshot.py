"""Copies of a replica: a snapshot of what it shares, for a newcomer, and a backup of all of it."""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from refobjects.engine.database import Database, explained
from refobjects.engine.files import new_file
from refobjects.errors import BadMessage, RefObjectsError
from refobjects.membership import admissions
from refobjects.membership.admissions import Application, Identity
from refobjects.store import app_tables, sql
from refobjects.store.sql import quote
from refobjects.store.store import Store

VERSION_TABLE = "alembic_version"
PRIVATE = ("_ro_local", "_ro_feed", "_ro_held")
"""Our tables whose rows belong to one file alone."""
_FILE_SETTINGS = ("page_size", "auto_vacuum", "application_id", "user_version")
_DEFINITIONS = """
    SELECT m.type, m.name, m.tbl_name, m.sql FROM main.sqlite_master m
    WHERE m.sql IS NOT NULL AND m.name NOT GLOB 'sqlite_*' AND m.tbl_name NOT IN (
        SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'shadow')
    ORDER BY m.type != 'table', m.type = 'trigger', m.rowid"""
_TEXT_INDEX = re.compile(r"\busing\s+fts[45]\b.*\bcontent\s*=", re.I | re.S)


def clone(database: Database, path: Path, name: str) -> None:
    """Admits a new member, and writes its file. If that fails, the admission is taken back."""
    identity = Identity.new(database.context)
    application = Application(identity.member, name, identity.credential)
    try:
        with new_file(path) as partial:
            with database.write() as writer:
                admissions.admit(writer, application, str(path.parent.resolve() / path.name))
            write(database, partial)
            with closing(Database(partial)) as newcomer:
                take_over(newcomer, identity)
    finally:
        with suppress(RefObjectsError):  # The next sync will do it.
            admissions.lapse(database)


def backup(database: Database, path: Path) -> None:
    """Copies the whole database as it is at one moment, into one file. Writers need not wait."""
    with new_file(path) as partial, database.borrow() as store, explained(path):
        with suppress(OSError):  # It holds this member's secret, so it is just as private.
            partial.chmod(os.stat(store.path).st_mode & 0o777 | 0o600)
        with closing(sqlite3.connect(partial)) as copy:
            store.db.backup(copy)


def write(database: Database, path: Path) -> None:
    """Writes a snapshot into an empty file.

    It is built from the shared rows alone, so no secret and no row of an unmanaged table reaches
    that disk, even for a moment. The user's own tables arrive empty, with their indexes.
    """
    with (
        database.borrow() as store,
        explained(path),
        closing(sqlite3.connect(path, isolation_level=None)) as copy,
        _without_foreign_keys(store),
    ):
        store.begin_read()
        for setting in _FILE_SETTINGS:
            value = store.db.execute(f"PRAGMA main.{setting}").fetchone()[0]
            copy.execute(f"PRAGMA {setting} = {int(value)}")
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN")
        definitions = store.db.execute(_DEFINITIONS).fetchall()
        known = {*app_tables.managed(store.catalog.schema), VERSION_TABLE}
        shared = [
            name
            for kind, name, _, _ in definitions
            if kind == "table" and (name in known or name.startswith("_ro_"))
        ]
        _define(copy, [row for row in definitions if row[0] != "trigger"], shared)
        copy.commit()
        me = store.group.me
        _copy_tables(store, path, [name for name in shared if name not in PRIVATE])

        copy.execute("BEGIN")
        copy.execute("UPDATE _ro_state SET listening_until = 0, sole_peer = 0")
        copy.execute("UPDATE _ro_member SET place = ? WHERE id = ?", (database.context.place, me))
        _define(copy, [row for row in definitions if row[0] == "trigger"], shared)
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


def _define(copy: sqlite3.Connection, rows: list[tuple[str, ...]], shared: list[str]) -> None:
    for _, _, table, statement in rows:
        try:
            copy.execute(statement)
        except sqlite3.OperationalError as error:
            # A table of the user's may need an extension that only their own connections load.
            if table in shared or not str(error).startswith("no such"):
                raise


def _copy_rows(db: sqlite3.Connection, table: str) -> None:
    info = db.execute("SELECT name, hidden FROM pragma_table_xinfo(?, 'main')", (table,)).fetchall()
    stored = sql.names(name for name, generated in info if not generated)
    into, columns = (f"({stored})", stored) if any(row[1] for row in info) else ("", "*")
    name = quote(table)
    db.execute(f"INSERT INTO snapshot.{name} {into} SELECT {columns} FROM main.{name}")


def _rebuild_text_indexes(copy: sqlite3.Connection) -> None:
    """A full-text index over a managed table must list its rows, or the next edit would fail."""
    query = "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND rootpage = 0"
    for name, statement in copy.execute(query).fetchall():
        if _TEXT_INDEX.search(statement):
            with suppress(sqlite3.OperationalError):  # With content='' there is nothing to read.
                copy.execute(f"INSERT INTO {quote(name)} ({quote(name)}) VALUES ('rebuild')")


def take_over(snapshot: Database, identity: Identity) -> None:
    """Turns a snapshot into the replica of a member that it has admitted."""
    with snapshot.borrow() as store:
        store.db.execute("PRAGMA journal_mode = WAL")
    with snapshot.write() as writer:
        store, group = writer.store, writer.store.group
        member = group.members.get(identity.member)
        if member is None or member.credential != identity.credential:
            raise BadMessage("The snapshot does not admit this replica. Join again.")
        sponsor = group.own
        sponsor.report, sponsor.early = dict(group.vector), {}
        sponsor.heard_at = snapshot.context.wall()
        group.changed.add(sponsor.id)
        store.set_member(identity.member)
        store.set_local(admissions.SECRET, identity.secret)
