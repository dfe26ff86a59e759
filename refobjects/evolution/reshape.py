"""Pouring a snapshot into another revision's tables. Keys decide what goes where."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from refobjects.engine.writer import Writer
from refobjects.protocol.schema import Schema
from refobjects.store import app_tables, objects
from refobjects.store.sql import quote
from refobjects.store.store import Store

_BATCH = 20_000


def reshape(writer: Writer, schema: Schema, definitions: Iterable[str]) -> None:
    """Replaces all of a snapshot's tables but the library's own. What does not fit is parked."""
    store = writer.store
    for numbers in _batches(store, "shown"):
        writer.applier.projection.park(objects.by_numbers(store, numbers))
        writer.applier.flush()
    for kind, name in store.db.execute(
        """SELECT type, name FROM sqlite_master WHERE type IN ('table', 'view')
        AND name NOT GLOB '_ro_*' AND name NOT GLOB 'sqlite_*' ORDER BY rootpage != 0"""
    ).fetchall():
        store.db.execute(f"DROP {kind} IF EXISTS {quote(name)}")
    for statement in definitions:
        store.db.execute(statement)
    store.set_schema(schema)
    app_tables.install_guards(store.db, schema)
    show_all(writer)


def show_all(writer: Writer) -> None:
    """Shows every parked object that the schema now allows."""
    for numbers in _batches(writer.store, "NOT shown"):
        writer.applier.projection.doubtful.update(numbers)
        writer.applier.flush()


def all_definitions(store: Store) -> list[str]:
    """The statements that create all but the library's own tables, for `reshape`."""
    rows = store.db.execute(
        """SELECT name FROM pragma_table_list WHERE schema = 'main' AND type != 'shadow'
        AND name NOT GLOB '_ro_*' AND name NOT GLOB 'sqlite_*'"""
    )
    return app_tables.definitions(store.db, [row[0] for row in rows.fetchall()])


def _batches(store: Store, condition: str) -> Iterator[list[int]]:
    query = f"SELECT number FROM _ro_object WHERE number > ? AND {condition} ORDER BY 1 LIMIT ?"
    last = 0
    while numbers := [row[0] for row in store.db.execute(query, (last, _BATCH))]:
        yield numbers
        last = numbers[-1]
