"""Pouring a snapshot into another revision's tables. Keys decide what goes where."""

from __future__ import annotations

from collections.abc import Iterable

from refobjects.engine.writer import Writer
from refobjects.protocol.schema import Schema
from refobjects.store import app_tables, objects

_BATCH = 20_000


def reshape(writer: Writer, schema: Schema, definitions: Iterable[str]) -> None:
    """Replaces all of a snapshot's tables but the library's own. What does not fit is parked."""
    store = writer.store
    for numbers in objects.number_batches(store, shown=True, size=_BATCH):
        writer.applier.projection.park(objects.by_numbers(store, numbers))
        writer.applier.flush()
    app_tables.drop_all(store.db)
    for statement in definitions:
        store.db.execute(statement)
    store.set_schema(schema)
    app_tables.install_guards(store.db, schema)
    show_all(writer)


def show_all(writer: Writer) -> None:
    """Shows every parked object that the schema now allows."""
    for numbers in objects.number_batches(writer.store, shown=False, size=_BATCH):
        writer.applier.projection.doubtful.update(numbers)
        writer.applier.flush()
