"""Filling derived tables as their triggers would, were each row inserted now.

No derived row is ever copied from another file, so nothing but what the members share can reach a
newcomer, whatever else its sponsor has put in those tables.
"""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any

from refobjects.store import sql, triggers
from refobjects.store.connecting import hooks
from refobjects.store.derived import feeds, virtual_tables
from refobjects.store.derived.feeds import Feed
from refobjects.store.derived.virtual_tables import VirtualTable
from refobjects.store.sql import quote

log = logging.getLogger("refobjects")
_ROWS = "_ro_refilled"
_ROWIDS = ("rowid", "oid", "_rowid_")
_ABOUT_THE_SQL = (
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,
    sqlite3.SQLITE_MISMATCH,
    sqlite3.SQLITE_TOOBIG,
)


def refill(db: sqlite3.Connection, managed: Collection[str], tables: Iterable[str]) -> None:
    """Replaces the rows of these local tables, in the open transaction, and changes no other.

    As in a sync, a trigger that fails on a row is left out for it.
    """
    wanted = {name.lower() for name in tables}
    if not wanted:
        return
    virtual = virtual_tables.of(db)
    external = [virtual[name] for name in sorted(wanted & virtual.keys()) if virtual[name].content]
    fed = wanted - {table.name.lower() for table in external}
    adding = [f for f in feeds.of(db, managed) if f.event == "insert" and f.target in fed]
    with triggers.suspended(db, [t for t in triggers.survey(db, managed) if t.table in wanted]):
        for name in sorted(fed):
            _report(name, _attempt(db, _emptying(name, virtual.get(name))))
        by_trigger = [list(some) for _, some in groupby(adding, lambda feed: feed.trigger)]
        by_trigger.sort(key=lambda some: all(feed.target in virtual for feed in some))
        for source in _in_order(db, adding):
            for some in by_trigger:
                if some[0].trigger.table == source:
                    _report(some[-1].target, _replay(db, some))
        for table in external:
            _report(table.name, _attempt(db, table.command("rebuild")))


def follow(db: sqlite3.Connection, managed: Collection[str], table: str, column: str) -> None:
    """Refills the indexes of a column whose values have changed behind the triggers' back."""
    reading = {
        feed.target
        for feed in feeds.of(db, managed)
        if feed.trigger.table == table.lower() and sql.mentions(feed.statement, column)
    }
    refill(db, managed, feeds.along_with(db, managed, reading & virtual_tables.of(db).keys()))


def refusal(db: sqlite3.Connection, managed: Collection[str], tables: Iterable[str]) -> str | None:
    """Why a user may not refill these: it would erase what cannot be made again."""
    known = feeds.derived(db, managed)
    for name in tables:
        if name.lower() not in known:
            return f"{name!r} is no table that triggers fill from a model's. Create those first"
    return None


def unfilled(db: sqlite3.Connection, managed: Collection[str]) -> set[str]:
    """The derived tables that have no row, with any that must be filled along with them."""
    virtual, found = virtual_tables.of(db), set()
    for name in feeds.derived(db, managed):
        table = virtual.get(name)
        listed = f"{name}_docsize" if table and table.content is not None else name
        try:
            if not db.execute(f"SELECT 1 FROM main.{quote(listed)} LIMIT 1").fetchall():
                found.add(name)
        except sqlite3.OperationalError:
            found.add(name)
    return feeds.along_with(db, managed, found)


def can_refill(db: sqlite3.Connection, managed: Collection[str], name: str) -> bool:
    """Whether all that fills a table compiles on this connection. It writes nothing to the file."""
    table = virtual_tables.of(db).get(name)
    try:
        for read in [name, table.content] if table and table.content else [name]:
            db.execute(f"EXPLAIN SELECT * FROM main.{quote(read)}").close()
        for feed in feeds.of(db, managed):
            if feed.event == "insert" and feed.target == name:
                with _standing_in(db, [feed]) as selected:
                    # A cached EXPLAIN is not compiled again, so each needs a text of its own.
                    db.execute(f"EXPLAIN INSERT INTO {_ROWS} {selected} -- {hash(feed)}").close()
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_ERROR:
            raise
        return False
    return True


def _emptying(name: str, table: VirtualTable | None) -> str:
    if table is None or table.content is None:
        return f"DELETE FROM main.{quote(name)}"
    return table.command("delete-all" if table.module == "fts5" else "optimize")  # FTS4 has none.


def _in_order(db: sqlite3.Connection, adding: list[Feed]) -> list[str]:
    """The triggers' tables, each after those that it refers to or is filled from."""
    query = 'SELECT lower("table") FROM pragma_foreign_key_list(?)'
    waiting = {
        source: {*sql.column(db.execute(query, (source,)))}
        | {feed.trigger.table for feed in adding if feed.target == source}
        for source in dict.fromkeys(feed.trigger.table for feed in adding)
    }
    ordered = []
    while waiting:
        ordered.append(min(waiting, key=lambda one: len(waiting.keys() & waiting[one] - {one})))
        del waiting[ordered[-1]]
    return ordered


def _replay(db: sqlite3.Connection, some: list[Feed]) -> sqlite3.Error | None:
    """Runs some statements of one trigger for each row of its table."""
    with _standing_in(db, some) as selected:
        every = f"INSERT INTO {_ROWS} {selected}"
        error = _attempt(db, every)
        if error and not _attempt(db, f"{every} WHERE 0"):
            for row in db.execute(selected).fetchall():
                _attempt(db, f"INSERT INTO {_ROWS} VALUES ({sql.marks(len(row))})", row)
        return error


@contextmanager
def _standing_in(db: sqlite3.Connection, some: list[Feed]) -> Iterator[str]:
    """A view that runs them for each row inserted. Yields the query for the table's rows."""
    trigger = some[0].trigger
    present = sql.column(db.execute("SELECT name FROM pragma_table_xinfo(?)", (trigger.table,)))
    words = set(sql.words(trigger.statement))
    named = {name.lower(): name for name in [*_ROWIDS, *present] if name.lower() in words}
    columns = [quote(name) for name in named.values() or present[:1]]
    selected = f"SELECT {', '.join(columns)} FROM main.{quote(trigger.table)} NOT INDEXED"
    nothing = ", ".join(f"NULL AS {column}" for column in columns)
    db.execute(f"CREATE TEMP VIEW {_ROWS} AS SELECT {nothing}")
    try:
        db.execute(
            f"CREATE TEMP TRIGGER {_ROWS} INSTEAD OF INSERT ON {_ROWS} {some[0].condition} "
            f"BEGIN {'; '.join(feed.statement for feed in some)}; END"
        )
        yield selected
    finally:
        db.execute(f"DROP VIEW IF EXISTS temp.{_ROWS}")


def _attempt(
    db: sqlite3.Connection, statement: str, values: Sequence[Any] = ()
) -> sqlite3.Error | None:
    """Runs the application's SQL whole or not at all. Returns why not."""
    failure = None
    db.execute(f"SAVEPOINT {_ROWS}")
    try:
        with hooks.without_guesses(db):
            db.execute(statement, values)
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0)
        if code & 0xFF not in _ABOUT_THE_SQL and code != sqlite3.SQLITE_CORRUPT_VTAB:
            raise
        failure = error
        db.execute(f"ROLLBACK TO {_ROWS}")
    db.execute(f"RELEASE {_ROWS}")
    return failure


def _report(table: str, error: sqlite3.Error | None) -> None:
    if error:
        log.warning("The table %r lacks rows: what fills it failed (%r).", table, str(error))
