"""The table of objects: from a model and an id to the local number that other tables use."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

from refobjects.protocol import ids
from refobjects.protocol.entries import Origin
from refobjects.store import sql
from refobjects.store.store import Store

_CACHED = 300_000
_BY_IDS = """
    WITH RECURSIVE at(i) AS (SELECT 1 UNION ALL SELECT i + 16 FROM at WHERE i + 16 < length(?1))
    SELECT o.* FROM at CROSS JOIN _ro_object o ON o.id = substr(?1, i, 16)"""


class Object(NamedTuple):
    number: int
    id: bytes
    model: int
    shown: bool
    author: int
    counter: int


def by_ids(store: Store, wanted: Sequence[bytes]) -> list[Object]:
    """The objects with these ids, of any model."""
    if len(wanted) == 1:
        rows = store.db.execute("SELECT * FROM _ro_object WHERE id = ?", (wanted[0],))
    else:
        rows = store.db.execute(_BY_IDS, (b"".join(wanted),))
    return list(map(Object._make, rows))


def by_numbers(store: Store, numbers: Iterable[int]) -> list[Object]:
    query = "SELECT o.* FROM json_each(?) j CROSS JOIN _ro_object o ON o.number = j.value"
    return list(map(Object._make, store.db.execute(query, (sql.listed(numbers),))))


def one(store: Store, model: str, id: bytes) -> Object | None:
    number = store.catalog.find(model)
    return next((found for found in by_ids(store, [id]) if found.model == number), None)


def hidden(store: Store, numbers: Iterable[int]) -> set[int]:
    query = f"SELECT object FROM _ro_hidden WHERE object IN {sql.EACH}"
    return {row[0] for row in store.db.execute(query, (sql.listed(numbers),))}


class Objects:
    """One write transaction's cache of the table."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._numbers: defaultdict[int, dict[bytes, int]] = defaultdict(dict)
        self.parked: set[int] = set()
        """Those of the objects looked up that are not in the application's tables."""

    def numbers(self, model: int, wanted: Sequence[bytes]) -> list[int]:
        """The number of each id, or 0 for one that is not known."""
        cache = self._numbers[model]
        missing = {id for id in wanted if id not in cache}
        missing.discard(ids.NIL)
        if missing:
            for found in by_ids(self._store, list(missing)):
                self._numbers[found.model][found.id] = found.number
                if not found.shown:
                    self.parked.add(found.number)
        return list(map(cache.get, wanted, repeat(0)))

    def insert(self, origin: Origin, model: int, new: Sequence[bytes]) -> range | None:
        """Adds objects as shown. If any of them is known or repeated, adds none."""
        state, db = self._store.state, self._store.db
        numbers = range(state.next_object, state.next_object + len(new))
        inserted = db.executemany(
            "INSERT OR IGNORE INTO _ro_object VALUES (?, ?, ?, 1, ?, ?)",
            zip(numbers, new, repeat(model), repeat(origin.author), repeat(origin.counter)),
        )
        if inserted.rowcount != len(new):
            db.execute("DELETE FROM _ro_object WHERE number >= ?", (numbers.start,))
            return None
        state.next_object = numbers.stop
        self._numbers[model].update(zip(new, numbers, strict=True))
        return numbers

    def set_shown(self, numbers: Iterable[int], shown: bool) -> None:
        numbers = list(numbers)
        self._store.db.execute(
            f"UPDATE _ro_object SET shown = ? WHERE number IN {sql.EACH}",
            (shown, sql.listed(numbers)),
        )
        if shown:
            self.parked.difference_update(numbers)
        else:
            self.parked.update(numbers)

    def forget(self) -> None:
        self._numbers.clear()
        self.parked.clear()

    def shrink(self) -> None:
        if sum(map(len, self._numbers.values())) > _CACHED:
            self.forget()
