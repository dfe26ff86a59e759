"""Plain fields: last writer wins, and the value goes to its column or is parked.

Any edit beats the value given at creation, so a field has a stamp only once it is edited. The
stamp then stays: it is how `rejoin` finds edits whose entries have left the log.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

from refobjects.protocol.effectors import Value
from refobjects.protocol.entries import Origin
from refobjects.protocol.schema import Field
from refobjects.store import app_tables, sql
from refobjects.store.objects import Objects
from refobjects.store.store import Store


class Stamp(NamedTuple):
    stamp: int
    author: int
    counter: int


def stamps(store: Store, field: int, numbers: Iterable[int]) -> dict[int, Stamp]:
    rows = store.db.execute(
        "SELECT object, stamp, author, counter FROM _ro_stamp "
        f"WHERE object IN {sql.EACH} AND field = ?",
        (sql.listed(numbers), field),
    )
    return {row[0]: Stamp(*row[1:]) for row in rows}


def race(
    store: Store, origin: Origin, field: int, numbers: Sequence[int], new: Sequence[int]
) -> list[int]:
    """Stamps the writes that win, and returns their positions."""
    held = stamps(store, field, numbers)
    won = [
        row
        for row, number in enumerate(numbers)
        if number
        and (number not in held or (new[row], origin.author, origin.counter) >= held[number])
    ]
    store.db.executemany(
        "INSERT OR REPLACE INTO _ro_stamp VALUES (?, ?, ?, ?, ?)",
        [(numbers[row], field, new[row], origin.author, origin.counter) for row in won],
    )
    return won


def showable(field: Field, values: list[Value]) -> list[Value]:
    if field.required and None in values:
        return [field.fill if value is None else value for value in values]
    return values


def write(
    store: Store, objects: Objects, field: int, rows: Sequence[tuple[int, bytes, Value]]
) -> None:
    """Stores values. Each row is (number, id, value)."""
    known = store.catalog.fields.get(field)
    parked = [row for row in rows if known is None or row[0] in objects.parked]
    if parked:
        park(store, field, [row[0] for row in parked], [row[2] for row in parked])
    if known and len(parked) < len(rows):
        shown = [row for row in rows if row[0] not in objects.parked]
        values = showable(known, [row[2] for row in shown])
        table = store.catalog.tables[store.catalog.key(field)[0]]
        pairs = [(value, row[1].hex()) for value, row in zip(values, shown, strict=True)]
        app_tables.update(store.db, table, known.name, pairs)


def park(store: Store, field: int, numbers: Iterable[int], values: Iterable[Value]) -> None:
    store.db.executemany(
        "INSERT OR REPLACE INTO _ro_parked VALUES (?, ?, ?)", zip(numbers, repeat(field), values)
    )


def parked(store: Store, numbers: Iterable[int]) -> dict[tuple[int, int], Value]:
    """The parked values of these objects, by (object, field)."""
    query = f"SELECT object, field, value FROM _ro_parked WHERE object IN {sql.EACH}"
    return {(o, f): value for o, f, value in store.db.execute(query, (sql.listed(numbers),))}
