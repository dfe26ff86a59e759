"""Pouring a snapshot into another revision's tables. Keys decide what goes where."""

from __future__ import annotations

from collections.abc import Iterable

from refobjects.engine.writer import Writer
from refobjects.protocol.schema import Field, Schema, Table
from refobjects.store import app_tables, fields, objects
from refobjects.store.lacking import set_aside
from refobjects.store.store import Store

_BATCH = 20_000


def reshape(writer: Writer, schema: Schema, definitions: Iterable[str]) -> None:
    """Replaces all of a snapshot's tables but the library's own. What does not fit is parked."""
    store = writer.store
    for numbers in objects.number_batches(store, shown=True, size=_BATCH):
        writer.applier.projection.park(objects.by_numbers(store, numbers))
        writer.applier.flush()
    known, dropped = store.catalog.fields, store.catalog.schema.retired
    app_tables.drop_all(store.db)
    for statement in definitions:
        set_aside.define(store.db, statement)
    store.set_schema(schema)
    for table in schema.tables:
        for field in table.fields:
            number = store.catalog.number(table.key, field.key)
            gone = any(one.model == table.key and one.field in (field.key, "") for one in dropped)
            if gone or (field.backfilled and number not in known):
                fields.mark_stand_ins(store, store.catalog.number(table.key), number)
    app_tables.install_guards(store.db, schema)
    show_all(writer)


def show_all(writer: Writer) -> None:
    """Shows every parked object that the schema now allows, and hides what closes a cycle."""
    writer.applier.projection.review_trees()
    writer.applier.flush()
    for numbers in objects.number_batches(writer.store, shown=False, size=_BATCH):
        writer.applier.projection.doubtful.update(numbers)
        writer.applier.flush()


def reveal(store: Store, table: Table, field: Field) -> None:
    """Shows the values that other replicas had already sent of a field that is new here."""
    number = store.catalog.number(table.key, field.key)
    if field.backfilled:
        fields.mark_stand_ins(store, store.catalog.number(table.key), number)
    parked = fields.unpark_column(store, number)
    values = app_tables.showable(field, list(parked.values()))
    app_tables.update(store, table, field.name, list(zip(values, parked, strict=True)))


def blank_stand_ins(store: Store, table: Table, field: Field) -> None:
    """Where a new field has got no value, takes whatever its column held out of sight."""
    number = store.catalog.number(table.key, field.key)
    lacking = fields.stand_ins(store, [number]).get(number, [])
    app_tables.update(
        store, table, field.name, [(field.fill, o.id.hex()) for o in lacking if o.shown]
    )
