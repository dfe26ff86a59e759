"""Objects that share a unique value: finding them, and merging those of the models that ask for it.

- The one with the least id stays, with its values, and gets every referrer. Replicas may do this at
  the same time. Each merge points at a lesser id, so it ends.
- One waits while it has a referrer that this replica cannot redirect.
- One waits while it may show what nobody wrote: a value that a revision has yet to convert, or the
  fill of a column that its creation may have lacked.
- A replica that is behind another's revision merges none: that revision may allow duplicates.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from refobjects.engine.footprint import Footprint
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.generators import delete_generator, redirecting
from refobjects.protocol.clocks import STAND_IN
from refobjects.protocol.schema import Table
from refobjects.store import app_tables, fields, inrefs, objects, outrefs
from refobjects.store.lacking import set_aside
from refobjects.store.objects import Object
from refobjects.store.store import Store


class DuplicateRow(NamedTuple):
    table: Table
    columns: tuple[str, ...]
    values: tuple[Any, ...]
    ids: list[str]


def find(store: Store, footprint: Footprint | None = None) -> Iterator[DuplicateRow]:
    """The broken unique constraints: all, or those that a transaction touched."""
    for table in store.catalog.schema.tables:
        rows = None if footprint is None else footprint.duplicates.get(table.key, set())
        if rows is None or rows:
            yield from _in_table(store, table, rows)


def _in_table(store: Store, table: Table, rows: set[str] | None = None) -> Iterator[DuplicateRow]:
    """Without the application's collation or function, only what is certain."""
    needy = set_aside.needy_columns(store.db, table.name) if table.uniques else {}
    for unique in table.uniques:
        if needy.keys().isdisjoint(unique):
            same = app_tables.duplicates(store.db, table, unique, rows)
        elif any(map(needy.get, unique)):
            continue
        else:
            same = set_aside.exact_duplicates(store.db, table.name, unique, rows)
        yield from (DuplicateRow(table, unique, values, found) for values, found in same)


def to_merge(store: Store) -> list[DuplicateRow]:
    schema = store.catalog.schema
    tables = [table for table in schema.tables if table.merge_duplicates]
    if not tables or Records(store).is_anyone_ahead():
        return []
    return [same for table in tables for same in _in_table(store, table)]


def is_settled(store: Store, records: Records, same: DuplicateRow, one: Object) -> bool:
    """Whether an object shows, with the values that its users gave it."""
    schema, key = store.catalog.schema, store.catalog.key
    if not one.shown or one.id in records.owed:
        return False
    writes = {key(f).field: stamp for _, f, stamp in fields.all_stamps(store, [one.number])}
    creation = one.created, (one.id, "")
    if not all(records.is_beyond(*creation, head) for head in schema.revision.split(",") if head):
        shared = dict(zip(same.columns, same.values, strict=True))
        for field in same.table.fields:
            is_written = field.key in writes and writes[field.key].stamp != STAND_IN
            if (
                field.name in shared
                and not is_written
                and str(shared[field.name]) == str(field.fill)
            ):
                return False
    made = [creation, *((stamp.dot, (one.id, name)) for name, stamp in writes.items())]
    made += [(r.dot, (one.id, key(r.field).field)) for r in outrefs.of(store, [one.number])]
    backfills = records.with_backfills()
    return all(
        records.has_been_through(*write, revision) for write in made for revision in backfills
    )


def pairs(store: Store, same: DuplicateRow) -> Iterator[tuple[Object, Object]]:
    """Each object that can go now, with the one that stays."""
    kept, *others = (objects.one(store, same.table.key, bytes.fromhex(id)) for id in same.ids)
    records = Records(store)
    if not (kept and is_settled(store, records, same, kept)):
        return
    for other in others:
        if other and is_settled(store, records, same, other):
            referrers = list(inrefs.live(store, [other.number]))
            if all(one.hidden_by or redirecting.is_movable(store, one) for one in referrers):
                yield other, kept


def merge(writer: Writer) -> None:
    """Redirecting a referrer may make it a duplicate in turn."""
    store, merged = writer.store, True
    while merged:
        merged = False
        for same in to_merge(store):
            for other, kept in pairs(store, same):
                redirecting.hand_over(writer, other, kept, checked=False)
                plan = delete_generator.exact_plan(store, [other])
                if isinstance(plan, delete_generator.Plan):
                    delete_generator.carry_out(writer, plan)
                    merged = True
