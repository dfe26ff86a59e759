"""Writing a plain field: the last writer wins, and the value goes to its column or is parked."""

from __future__ import annotations

from collections.abc import Sequence

from refobjects.protocol.effectors import Value
from refobjects.protocol.entries import Origin
from refobjects.store import app_tables, fields
from refobjects.store.objects import ObjectCache
from refobjects.store.store import Store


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
        app_tables.update(store.db, table, known.name, pairs)
