"""Building the exported file.

It starts empty, and gets only rows that a query shows. No page and no index is copied, so nothing
that was deleted, hidden or secret can come along unseen.
"""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from refobjects.cli.exporting import portable
from refobjects.store import app_tables, fields, held, objects, sql, transfer, triggers
from refobjects.store.app_tables import Definition
from refobjects.store.derived import feeds, filling, virtual_tables
from refobjects.store.file_format import PREFIX, VERSION_TABLE
from refobjects.store.lacking import wording
from refobjects.store.sql import quote
from refobjects.store.store import Store


class Exported(NamedTuple):
    tables: dict[str, int]
    """How many rows each table got from the replica."""
    private: list[str]
    """The local tables whose rows were not asked for."""
    warnings: list[str]


def write(store: Store, path: Path, local: bool) -> Exported:
    """Fills an empty file with the replica as it is at one moment."""
    with suppress(OSError):  # It is as private as the replica.
        path.chmod(os.stat(store.path).st_mode & 0o777 | 0o600)
    copy = sqlite3.connect(path, isolation_level=None)
    with closing(copy), transfer.reading(store):
        copy.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF")
        return _Export(store, copy, local).run(path)


class _Export:
    def __init__(self, store: Store, copy: sqlite3.Connection, local: bool) -> None:
        self._store = store
        self._copy = copy
        self._local = local
        self._managed = store.catalog.schema.managed
        self._virtual = virtual_tables.of(store.db)
        self._warnings: list[str] = []

    def run(self, path: Path) -> Exported:
        db, copy = self._store.db, self._copy
        self._warn_of_other_revisions()
        wanted = [
            one
            for one in app_tables.stored_definitions(db)
            if not (one.name.startswith(PREFIX) or one.table.startswith(PREFIX))
            and one.table != VERSION_TABLE
        ]
        for name in {name for one in wanted for name in portable.foreign_collations(one.statement)}:
            db.create_collation(name, lambda a, b: 0)  # Whole tables are read, comparing nothing.
        tables = [one.name for one in wanted if one.kind == "table" and self._make(one)]
        derived = feeds.derived(db, self._managed)
        if self._local:  # An index still holds words that were deleted, so it is made anew.
            derived = feeds.along_with(db, self._managed, derived & self._virtual.keys())
        computed = derived | {name for name, table in self._virtual.items() if not table.stores}
        own = [t for t in tables if t not in self._managed and t.lower() not in computed]
        copied = [name for name in tables if name in self._managed]
        copied += filter(self._is_readable, own) if self._local else ()
        columns = {name: self._columns(name) for name in copied}  # The file is locked below.
        with transfer.attached(self._store, path) as schema:
            counts = {name: self._copy_rows(schema, name, columns[name]) for name in copied}
            self._copy_counters(schema, copied)

        copy.execute("BEGIN")
        views = [one for one in wanted if one.kind == "view" and self._make(one)]
        for view in views:  # One may be made of a later one.
            self._prove(view)
        for one in wanted:
            if one.kind in ("index", "trigger") and self._make(one) and one.kind == "trigger":
                self._prove(one)
        unfed = derived - feeds.derived(copy, self._managed)
        filling.refill(copy, self._managed, derived - unfed)
        for name in tables:
            if name.lower() in unfed:
                self._warnings.append(f"The table {name} is empty, as what fills it is left out.")
        self._check_references(tables)
        copy.commit()
        return Exported(counts, [] if self._local else own, self._warnings)

    def _warn_of_other_revisions(self) -> None:
        store = self._store
        unshown = objects.parked_unhidden_by(store, store.group.members)
        if unshown or held.count_entries(store) or fields.any_parked_in_shown(store):
            self._warnings.append(
                "This replica also holds data that it cannot show yet, such as a newer app's. That "
                "is left out: sync and upgrade it first, or export another member."
            )

    def _make(self, one: Definition) -> bool:
        index = self._virtual.get(one.name.lower()) if one.kind == "table" else None
        if one.kind == "table" and not index:
            self._copy.execute(portable.table(one, self._warnings))
            return True
        try:
            self._copy.execute(portable.without_collations(wording.plain(one.statement)))
        except (sqlite3.OperationalError, sqlite3.IntegrityError) as error:
            if error.sqlite_errorcode & 0xFF not in (
                sqlite3.SQLITE_ERROR,
                sqlite3.SQLITE_CONSTRAINT,
            ):
                raise
            self._leave_out(one, error)
            return False
        for name in sorted(portable.foreign_collations(one.statement)):
            self._warnings.append(f"The {one.kind} {one.name} is without the collation {name}.")
        for statement in virtual_tables.settings(self._store.db, index) if index else ():
            self._copy.execute(statement)
        return True

    def _prove(self, one: Definition) -> None:
        """Drops a view or a trigger again if it cannot be used, which SQLite tells only then."""
        try:
            if one.kind == "view":
                self._copy.execute(f"SELECT * FROM {quote(one.name)} WHERE 0")
            else:
                triggers.require_compiles(self._copy, one.table, one.statement)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_ERROR:
                raise
            self._copy.execute(f"DROP {one.kind} {quote(one.name)}")
            self._leave_out(one, error)

    def _leave_out(self, one: Definition, error: sqlite3.Error) -> None:
        self._warnings.append(f"The {one.kind} {one.name} is left out ({error}).")

    def _is_readable(self, name: str) -> bool:
        index = self._virtual.get(name.lower())
        if index and not index.holds_rows:
            self._warnings.append(f"The table {name} is empty, since its rows cannot be read back.")
        return not index or index.holds_rows

    def _columns(self, table: str) -> list[str]:
        """Row numbers are kept, since a full-text index or a local table may go by them."""
        db, columns = self._store.db, app_tables.stored_columns(self._copy, table)
        query = "SELECT NOT wr FROM pragma_table_list(?) WHERE schema = 'main'"
        (numbered,) = self._copy.execute(query, (table,)).fetchone()
        if numbered and len(columns) < db.getlimit(sqlite3.SQLITE_LIMIT_COLUMN):
            return ["_rowid_", *columns]
        return columns

    def _copy_rows(self, schema: str, table: str, columns: list[str]) -> int:
        name, listed = quote(table), sql.names(columns)
        return self._store.db.execute(
            f"INSERT INTO {schema}.{name} ({listed}) SELECT {listed} FROM main.{name} NOT INDEXED"
        ).rowcount

    def _copy_counters(self, schema: str, tables: list[str]) -> None:
        """So that AUTOINCREMENT gives out no number again."""
        db = self._store.db
        if db.execute(
            f"SELECT 1 FROM {schema}.sqlite_master WHERE name = 'sqlite_sequence'"
        ).fetchall():
            db.execute(f"DELETE FROM {schema}.sqlite_sequence")
            db.execute(
                f"INSERT INTO {schema}.sqlite_sequence "
                f"SELECT * FROM main.sqlite_sequence WHERE name IN {sql.EACH}",
                (sql.listed(tables),),
            )

    def _check_references(self, tables: list[str]) -> None:
        query = "SELECT parent FROM pragma_foreign_key_check(?) LIMIT 1"
        for table in tables:
            try:
                found = sql.column(self._copy.execute(query, (table,)))
            except sqlite3.OperationalError as error:
                self._warnings.append(f"The foreign keys of {table} cannot be checked ({error}).")
            else:
                self._warnings += (
                    f"The table {table} refers to rows that {parent} lacks." for parent in found
                )
