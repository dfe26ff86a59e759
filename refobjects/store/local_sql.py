"""Writing the application's tables, whatever triggers, indexes and computed columns they have.

None of those may reject another replica's value, for sync would then stop for good. So when a row
cannot be written, whichever of them is at fault gives way, and `status()` says so:

- A trigger is left out for that row.
- An index on an expression is emptied. It keeps its name, so that a revision can still drop it.
- A computed column becomes NULL where its JSON is malformed, or if that does not help, everywhere.
"""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec

from refobjects.store import local_values, sql, triggers
from refobjects.store.sql import quote
from refobjects.store.store import Store
from refobjects.store.triggers import Trigger

log = logging.getLogger("refobjects")
NOTED = "gave way:"
"""Begins the local key of each warning."""
_ABOUT_THE_ROW = (
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,
    sqlite3.SQLITE_MISMATCH,
    sqlite3.SQLITE_TOOBIG,
)
_INDEXES = """
    SELECT m.name, m.tbl_name FROM main.sqlite_master m WHERE m.type = 'index' AND m.sql NOTNULL
    AND m.name NOT GLOB '_ro_*' AND (m.sql LIKE '%where%' OR EXISTS (
        SELECT 1 FROM pragma_index_xinfo(m.name)
        WHERE cid = -2 OR upper(coll) NOT IN ('BINARY', 'NOCASE', 'RTRIM')))"""
_COMPUTED = "SELECT name FROM pragma_table_xinfo(?) WHERE hidden IN (2, 3)"
Rows = list[Sequence[Any]]


class Survey(NamedTuple):
    version: int
    triggers: list[Trigger]
    indexes: list[tuple[str, str]]
    """Each one that evaluates something, with its table."""
    tables: set[str]
    """Those on which a write runs any of the application's SQL."""


class _Remedy(NamedTuple):
    name: str
    """Of the index or the table that it changes."""
    told: str
    apply: Callable[[], None]


def survey(store: Store) -> Survey:
    db = store.db
    (version,) = db.execute("PRAGMA schema_version").fetchone()
    if store.survey is None or store.survey.version != version:
        managed = store.catalog.schema.managed
        found, indexes = triggers.survey(db, managed), db.execute(_INDEXES).fetchall()
        tables = {one.table for one in found} | {table.lower() for _, table in indexes}
        tables |= {name.lower() for name in managed if db.execute(_COMPUTED, (name,)).fetchall()}
        store.survey = Survey(version, found, indexes, tables)
    return store.survey  # type: ignore[no-any-return]


def write(store: Store, table: str, statement: str, rows: Iterable[Sequence[Any]]) -> None:
    """Runs a statement for each row. In a session, the device's own rules may still refuse it."""
    known = survey(store)
    if table.lower() not in known.tables:
        store.db.executemany(statement, rows)
        return
    off = [t for t in known.triggers if t.alters or t.ignores or (t.rejects and store.insists)]
    with triggers.suspended(store.db, off):
        if store.insists:
            running = [trigger for trigger in known.triggers if trigger not in off]
            _Write(store, table, statement, running, known).insist(list(rows))
        else:
            store.db.executemany(statement, rows)


def warnings(store: Store) -> list[str]:
    """What has given way, and has not been defined anew since."""
    noted = local_values.with_prefix(store, NOTED)
    found = ((key, *msgspec.msgpack.decode(value)) for key, value in sorted(noted.items()))
    return [told for key, text, told in found if text == _text(store, key.removeprefix(NOTED))]


def _text(store: Store, name: str) -> str | None:
    query = "SELECT sql FROM main.sqlite_master WHERE name = ?"
    return next(iter(sql.column(store.db.execute(query, (name,)))), None)


class _Write:
    def __init__(
        self, store: Store, table: str, statement: str, running: list[Trigger], known: Survey
    ) -> None:
        self._store = store
        self._table = table
        self._statement = statement
        self._running = running
        self._indexes = [name for name, on in known.indexes if on.lower() == table.lower()]

    def insist(self, rows: Rows) -> None:
        error = self._try(rows)
        if error is None:
            return
        if len(rows) > 1 and self._try([]) is None:  # Or else it does not even compile.
            self.insist(rows[: len(rows) // 2])
            self.insist(rows[len(rows) // 2 :])
            return
        for off in [*([one] for one in self._running), self._running]:
            with triggers.suspended(self._store.db, off):
                written = bool(off) and self._try(rows) is None
            if written:
                for name, *_ in off:
                    told = f"The trigger {name} failed, and was left out for that row"
                    self._note(name, told, error)
                return
        for remedies in self._remedies():
            with triggers.suspended(self._store.db, self._running):
                helps = self._try(rows, remedies, keep=False) is None
            if helps:
                for remedy in remedies:
                    remedy.apply()
                    self._note(remedy.name, remedy.told, error)
                self.insist(rows)
                return
        raise error

    def _try(
        self, rows: Rows, remedies: Sequence[_Remedy] = (), keep: bool = True
    ) -> sqlite3.Error | None:
        db, failure = self._store.db, None
        db.execute("SAVEPOINT _ro_try")
        try:
            for remedy in remedies:
                remedy.apply()
            db.executemany(self._statement, rows)
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if code & 0xFF not in _ABOUT_THE_ROW and code != sqlite3.SQLITE_CORRUPT_VTAB:
                raise
            failure = error
        if failure or not keep:
            db.execute("ROLLBACK TO _ro_try")
            if remedies:
                db.execute("PRAGMA writable_schema = RESET")
        db.execute("RELEASE _ro_try")
        return failure

    def _note(self, name: str, told: str, error: sqlite3.Error) -> None:
        told = f"{told}: {error}, on a row of {self._table}. Define it so that it takes any value."
        value = msgspec.msgpack.encode((_text(self._store, name), told))
        if local_values.get(self._store, NOTED + name) != value:
            log.warning("%s", told)
            local_values.put(self._store, NOTED + name, value)

    def _remedies(self) -> Iterator[list[_Remedy]]:
        """The mildest first."""
        db, table = self._store.db, self._table
        emptied = [
            _Remedy(name, f"The index {name} failed, and was emptied", partial(self._empty, name))
            for name in self._indexes
        ]
        yield from ([remedy] for remedy in emptied)
        yield emptied
        computed = sql.column(db.execute(_COMPUTED, (table,)))
        stored = sql.column(db.execute("SELECT name FROM pragma_table_info(?)", (table,)))
        guards = [[one] for one in stored] + [stored, []]
        for valid in guards:
            where = "where its JSON is malformed" if valid else "in every row"
            changes = [
                _Remedy(
                    table,
                    f"The computed column {table}.{name} failed, and is NULL {where}",
                    partial(self._guard, name, valid),
                )
                for name in computed
            ]
            yield from ([remedy] for remedy in changes)
            yield changes
            yield emptied + changes

    def _empty(self, index: str) -> None:
        self._store.db.execute(f"DROP INDEX {quote(index)}")
        table = quote(self._table)
        self._store.db.execute(f"CREATE INDEX {quote(index)} ON {table} (0 + 0) WHERE 0")

    def _guard(self, column: str, valid: list[str]) -> None:
        """Changes a computed column's expression. SQLite has no statement for that."""
        db, text = self._store.db, _text(self._store, self._table) or ""
        body, offset, _ = sql.group(text)
        terms = list(sql.terms(body[1:-1]))
        start = next(
            at
            for at, term in enumerate(terms)
            if sql.unquoted(term.text) == column and (not at or terms[at - 1].text == ",")
        )
        old = next(b for a, b in pairwise(terms[start:]) if a.text.upper() == "AS")
        tests = [f"json_valid({quote(one)})" for one in valid if sql.mentions(old.text, one)]
        if valid and not tests:
            return
        new = f"(CASE WHEN {' AND '.join(tests) or 0} THEN {old.text} END)"
        text = text[: offset + 1 + old.start] + new + text[offset + 1 + old.end :]
        (version,) = db.execute("PRAGMA schema_version").fetchone()
        db.execute("PRAGMA writable_schema = ON")
        try:
            db.execute("UPDATE sqlite_master SET sql = ? WHERE name = ?", (text, self._table))
            db.execute(f"PRAGMA schema_version = {version + 1}")
        finally:
            db.execute("PRAGMA writable_schema = RESET")
        db.execute(f"REINDEX {quote(self._table)}")
