"""Writing the application's tables, whatever triggers, indexes and computed columns they have.

None of those may reject another replica's value, for sync would then stop for good. So when a row
cannot be written, whichever of them is at fault gives way, and `status()` says so:

- A trigger is left out for that row.
- An index on an expression is emptied. It keeps its name, so that a revision can still drop it.
- A computed column becomes NULL where its JSON is malformed, or if that does not help, everywhere.

What merely needs a function or a collation that this program lacks is set aside for a while.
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
from refobjects.store.connecting import hooks, placeholders
from refobjects.store.derived import filling, owed
from refobjects.store.lacking import set_aside, wording
from refobjects.store.sql import quote
from refobjects.store.store import Store
from refobjects.store.triggers import Trigger

log = logging.getLogger("refobjects")
NOTED = "gave way:"
"""Begins the local key of each warning."""
_GAVE_WAY = "/* gave way */"
"""Marks a definition that was changed."""
_ADVICE = "Define it anew, so that it takes any value."
_ABOUT_THE_ROW = (
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,
    sqlite3.SQLITE_MISMATCH,
    sqlite3.SQLITE_TOOBIG,
)
_INDEXES = """
    SELECT m.name, m.tbl_name FROM main.sqlite_master m WHERE m.type = 'index' AND m.sql NOTNULL
    AND m.name NOT GLOB '_ro_*' AND (instr(lower(m.sql), 'where') OR EXISTS (
        SELECT 1 FROM pragma_index_xinfo(m.name)
        WHERE cid = -2 OR upper(coll) NOT IN ('BINARY', 'NOCASE', 'RTRIM')))"""
Rows = list[Sequence[Any]]


class Survey(NamedTuple):
    version: int
    triggers: list[Trigger]
    indexes: list[tuple[str, str]]
    """Each one that evaluates something, with its table."""
    tables: set[str]
    """Those on which a write runs any of the application's SQL."""
    due: list[set_aside.Change]
    """What `adjust` would do."""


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
        tables |= {name.lower() for name in managed if computed_columns(db, name)}
        due = set_aside.due(db, managed) if store.insists else []
        store.survey = Survey(version, found, indexes, tables, due)
    return store.survey  # type: ignore[no-any-return]


def write(store: Store, table: str, statement: str, rows: Iterable[Sequence[Any]]) -> None:
    """Runs a statement for each row. In a session, the device's own rules may still refuse it."""
    known = prepare(store, table)
    if table.lower() in known.tables:
        _run(store, table, statement, rows, known)
    else:
        store.db.executemany(statement, rows)


def prepare(store: Store, table: str) -> Survey:
    """Nothing is set aside before a table that may need it is written."""
    known = survey(store)
    if known.due and table.lower() in known.tables:
        adjust(store)
        return survey(store)
    return known


def _run(
    store: Store, table: str, statement: str, rows: Iterable[Sequence[Any]], known: Survey
) -> None:
    off = [t for t in known.triggers if t.alters or t.ignores or (t.rejects and store.insists)]
    with triggers.suspended(store.db, off):
        if store.insists:
            running = [trigger for trigger in known.triggers if trigger not in off]
            _Write(store, table, statement, running, known).insist(list(rows))
        else:
            store.db.executemany(statement, rows)


def adjust(store: Store) -> None:
    """Sets aside what this connection cannot keep up, and puts back what it can."""
    db, due = store.db, survey(store).due
    for kind, name, *_ in due:
        if kind == "index":
            db.execute(f"DROP INDEX {quote(name)}")
    for kind, name, table, statement, restores in due:
        if kind == "table":
            _set_text(db, table, statement)
            if restores:
                _compute_again(store, table)
            continue
        try:
            db.execute(statement)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
                raise
            empty_index(db, table, name)
            note(store, name, emptied(name), error)


def word_plainly(store: Store) -> None:
    """For a rehearsal, which has no rows, and whose definitions are only read from now on."""
    query = "SELECT name, sql FROM main.sqlite_master WHERE instr(sql, ?)"
    for name, statement in store.db.execute(query, (wording.MARK,)).fetchall():
        _set_text(store.db, name, wording.plain(statement))


def _compute_again(store: Store, table: str) -> None:
    store.rebuilt = True
    if table not in store.catalog.schema.managed:  # Its unique indexes were never set aside.
        store.db.execute(f"REINDEX {quote(table)}")
    stored = sql.names(_stored_columns(store.db, table))
    statement = f"UPDATE {quote(table)} SET ({stored}) = ({stored})"
    with triggers.suspended(store.db, survey(store).triggers):
        _run(store, table, statement, [()], survey(store))
    for column in computed_columns(store.db, table):
        filling.follow(store.db, store.catalog.schema.managed, table, column)


def warnings(store: Store) -> list[str]:
    """What has given way, here or in the replica that this one was made from, and is still so."""
    query = "SELECT name, type FROM main.sqlite_master WHERE instr(sql, ?)"
    found = {}
    for name, kind in store.db.execute(query, (_GAVE_WAY,)):
        computed = f"A computed column of {name} failed on a row, and may be NULL"
        found[name] = f"{emptied(name) if kind == 'index' else computed}. {_ADVICE}"
    for key, value in local_values.with_prefix(store, NOTED).items():
        name, (text, told) = key.removeprefix(NOTED), msgspec.msgpack.decode(value)
        if text == _text(store.db, name):
            found[name] = told
    if lacked := store.db.placeholders:
        found[""] = (
            f"This program lacks {lacked}. It syncs all the same, but lists only exact duplicates, "
            "and sets aside the indexes and computed columns that it cannot keep up. They are "
            "rebuilt when a program that has them, by on_connect, next uses the file."
        )
    return sorted([*found.values(), *owed.warnings(store)])


def _text(db: sqlite3.Connection, name: str) -> str | None:
    query = "SELECT sql FROM main.sqlite_master WHERE name = ?"
    return next(iter(sql.column(db.execute(query, (name,)))), None)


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
        error = self._try(rows) if rows else None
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
                for one in off:
                    if not owed.left_out(self._store, one, error):
                        told = f"The trigger {one.name} failed on a row, and was left out for it"
                        note(self._store, one.name, told, error)
                return
        remedies = self._remedies(rows)
        if not remedies or placeholders.missing(error) in self._store.db.placeholders.names:
            raise error
        for remedy in remedies:
            remedy.apply()
            note(self._store, remedy.name, remedy.told, error)
        self.insist(rows)

    def _try(
        self, rows: Rows, remedies: Sequence[_Remedy] = (), keep: bool = True
    ) -> sqlite3.Error | None:
        db, failure = self._store.db, None
        db.execute("SAVEPOINT _ro_try")
        try:
            for remedy in remedies:
                remedy.apply()
            with hooks.without_guesses(db):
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

    def _remedies(self, rows: Rows) -> list[_Remedy]:
        """The mildest that let these rows in. It starts from the harshest, and eases each."""
        db, table = self._store.db, self._table
        options = [
            [_Remedy(name, emptied(name), partial(empty_index, db, table, name))]
            for name in self._indexes
        ]
        for name in computed_columns(db, table):
            term = expression_of(db, table, name)
            options.append(
                [
                    _Remedy(table, told, partial(_redefine, db, table, name, expression))
                    for expression, told in guarded(db, table, name, term.text)
                ]
            )
        chosen = [some[-1:] for some in options]

        def helps() -> bool:
            return self._try(rows, [one for some in chosen for one in some], keep=False) is None

        with triggers.suspended(db, self._running):
            if not options or not helps():
                return []
            for at, some in enumerate(options):
                for chosen[at] in [[], *([one] for one in some)]:
                    if helps():
                        break
        return [one for some in chosen for one in some]


def note(store: Store, name: str, told: str, error: sqlite3.Error) -> None:
    """Records a warning about an object of the schema, as that is now defined."""
    told = f"{told} ({error}). {_ADVICE}"
    value = msgspec.msgpack.encode((_text(store.db, name), told))
    if local_values.get(store, NOTED + name) != value:
        log.warning("%s", told)
        local_values.put(store, NOTED + name, value)


def emptied(index: str) -> str:
    return f"The index {index} failed on a row, and was emptied"


def empty_index(db: sqlite3.Connection, table: str, index: str) -> None:
    db.execute(f"DROP INDEX IF EXISTS {quote(index)}")
    db.execute(f"CREATE INDEX {quote(index)} ON {quote(table)} (0 + {_GAVE_WAY} 0) WHERE 0")


def guarded(
    db: sqlite3.Connection, table: str, column: str, expression: str
) -> Iterator[tuple[str, str]]:
    """Ever safer forms of a computed column's expression, each with its warning."""
    stored = _stored_columns(db, table)
    tests = [f"json_valid({quote(one)})" for one in stored if sql.mentions(expression, one)]
    for test in dict.fromkeys([*tests, " AND ".join(tests) or "0", "0"]):
        where = "in every row" if test == "0" else "where its JSON is malformed"
        told = f"The computed column {table}.{column} failed on a row, and is NULL {where}"
        yield f"(CASE {_GAVE_WAY} WHEN {test} THEN {expression} END)", told


def _stored_columns(db: sqlite3.Connection, table: str) -> list[str]:
    return sql.column(db.execute("SELECT name FROM pragma_table_info(?)", (table,)))


def computed_columns(db: sqlite3.Connection, table: str) -> list[str]:
    query = "SELECT name FROM pragma_table_xinfo(?) WHERE hidden IN (2, 3)"
    return sql.column(db.execute(query, (table,)))


def expression_of(db: sqlite3.Connection, table: str, column: str) -> sql.Term:
    """A computed column's, with its place in the table's definition."""
    body, offset, _ = sql.group(_text(db, table) or "")
    terms = list(sql.terms(body[1:-1]))
    start = next(
        at
        for at, term in enumerate(terms)
        if sql.unquoted(term.text) == column and (not at or terms[at - 1].text == ",")
    )
    found = next(term for word, term in pairwise(terms[start:]) if word.text.upper() == "AS")
    return sql.Term(found.text, offset + 1 + found.start, offset + 1 + found.end)


def _redefine(db: sqlite3.Connection, table: str, column: str, expression: str) -> None:
    text, old = _text(db, table) or "", expression_of(db, table, column)
    _set_text(db, table, text[: old.start] + expression + text[old.end :])
    query = """SELECT DISTINCT l.name FROM pragma_index_list(?) l, pragma_index_info(l.name) c
        WHERE c.name = ? OR c.name ISNULL OR l.partial"""
    for index in sql.column(db.execute(query, (table, column))):
        db.execute(f"REINDEX {quote(index)}")


def _set_text(db: sqlite3.Connection, name: str, statement: str) -> None:
    """SQLite has no statement for that, and a table cannot be rebuilt while foreign keys are on."""
    (version,) = db.execute("PRAGMA schema_version").fetchone()
    db.execute("PRAGMA writable_schema = ON")
    try:
        db.execute("UPDATE sqlite_master SET sql = ? WHERE name = ?", (statement, name))
        db.execute(f"PRAGMA schema_version = {version + 1}")
    finally:
        db.execute("PRAGMA writable_schema = RESET")
