"""Plain fields: the last writer wins, and the value is in its column or parked."""

from __future__ import annotations

from collections.abc import Sequence

from refobjects.protocol import clocks
from refobjects.protocol.claims import MARK
from refobjects.protocol.effectors import Value
from refobjects.protocol.entries import Origin, malformed
from refobjects.protocol.schema import RESULTS
from refobjects.store import app_tables, fields
from refobjects.store.objects import Object, ObjectCache
from refobjects.store.store import Store


def has_values(key: str) -> bool:
    """Some fields are only stamped. Release 1 parks a None for them."""
    return not (key.endswith(RESULTS) or MARK in key)


def stamps_of(origin: Origin, given: list[int] | None, count: int) -> list[int]:
    """Those of an effector's writes: its own, or else its entry's."""
    if given and max(given) >= clocks.stamp(origin.time + 1):
        raise malformed("a write is stamped later than its entry")
    return given or [clocks.stamp(origin.time)] * count


def stamp_winners(
    store: Store, origin: Origin, field: int, numbers: Sequence[int], new: Sequence[int]
) -> list[int]:
    """Stamps the writes that win, and returns their positions."""
    standing, dot = fields.stamps(store, field, numbers), (origin.author, origin.counter)
    won = [
        row
        for row, number in enumerate(numbers)
        if number and (number not in standing or (new[row], *dot) >= standing[number])
    ]
    fields.set_stamps(store, field, [numbers[row] for row in won], [new[row] for row in won], dot)
    return won


def write(
    store: Store,
    cache: ObjectCache,
    field: int,
    numbers: Sequence[int],
    ids: Sequence[bytes],
    values: Sequence[Value],
    rows: Sequence[int],
) -> None:
    """Stores values. `rows` are the positions to take from `numbers`, `ids` and `values`."""
    known = store.catalog.fields.get(field)
    parked = [row for row in rows if known is None or numbers[row] in cache.parked]
    if parked:
        fields.park(store, field, [numbers[row] for row in parked], [values[row] for row in parked])
    if known and len(parked) < len(rows):
        shown = [row for row in rows if numbers[row] not in cache.parked]
        cells = app_tables.showable(known, [values[row] for row in shown])
        table = store.catalog.tables[store.catalog.key(field).model]
        pairs = [(cell, ids[row].hex()) for cell, row in zip(cells, shown, strict=True)]
        app_tables.update(store, table, known.name, pairs)


def read(store: Store, some: Sequence[Object]) -> dict[int, dict[str, Value]]:
    """The values of objects of one model, shown or parked, by field key. Stand-ins are left out."""
    catalog = store.catalog
    values: dict[int, dict[str, Value]] = {one.number: {} for one in some}
    for (number, field), value in fields.parked(store, values).items():
        if has_values(key := catalog.key(field).field):
            values[number][key] = value
    if some and (table := catalog.models.get(some[0].model)):
        shown = {one.id.hex(): one.number for one in some if one.shown}
        for id, *row in app_tables.select(store.db, table, shown):
            values[shown[id]].update(zip((f.key for f in table.fields), row, strict=False))
    for number, field, stamp in fields.all_stamps(store, values):
        if stamp.stamp == clocks.STAND_IN:
            values[number].pop(catalog.key(field).field, None)
    return values
