"""`_ro_object`: from a model and an id to the local number that the other tables use."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

from refobjects.protocol import ids
from refobjects.protocol.clocks import Dot, Vector
from refobjects.protocol.entries import Origin
from refobjects.store import sql
from refobjects.store.store import Store

_CACHED = 300_000
_UNHIDDEN = "number NOT IN (SELECT object FROM _ro_hidden)"
_BY_IDS = """
    WITH RECURSIVE at(i) AS (SELECT 1 UNION ALL SELECT i + 16 FROM at WHERE i + 16 < ?)
    SELECT o.* FROM at CROSS JOIN _ro_object o ON o.id = substr(?, i, 16)"""


class Object(NamedTuple):
    number: int
    id: bytes
    model: int
    shown: bool
    author: int
    counter: int

    @property
    def created(self) -> Dot:
        return self.author, self.counter


class Counts(NamedTuple):
    shown: int
    parked: int


def _select(store: Store, condition: str, *parameters: object) -> list[Object]:
    rows = store.db.execute(f"SELECT * FROM _ro_object WHERE {condition}", parameters)
    return list(map(Object._make, rows))


def by_ids(store: Store, wanted: Sequence[bytes]) -> list[Object]:
    """The objects with these ids, of any model."""
    if len(wanted) == 1:
        rows = store.db.execute("SELECT * FROM _ro_object WHERE id = ?", (wanted[0],))
    else:
        rows = store.db.execute(_BY_IDS, (ids.SIZE * len(wanted), b"".join(wanted)))
    return list(map(Object._make, rows))


def by_numbers(store: Store, numbers: Iterable[int]) -> list[Object]:
    query = "SELECT o.* FROM json_each(?) j CROSS JOIN _ro_object o ON o.number = j.value"
    return list(map(Object._make, store.db.execute(query, (sql.listed(numbers),))))


def one(store: Store, model: str, id: bytes) -> Object | None:
    number = store.catalog.find(model)
    return next((found for found in by_ids(store, [id]) if found.model == number), None)


def by_id_ending(store: Store, digits: str, model: int | None, limit: int) -> list[Object]:
    """The objects, of one model or any, whose ids end in these hexadecimal digits."""
    whole = bytes.fromhex(digits) if len(digits) == 2 * ids.SIZE else None
    where, value = ("id = ?", whole) if whole else ("hex(id) LIKE ?", f"%{digits}")
    return _select(store, f"{where} AND model = coalesce(?, model) LIMIT ?", value, model, limit)


def parked(store: Store) -> list[Object]:
    return _select(store, "NOT shown")


def of_model(store: Store, model: int) -> list[Object]:
    return _select(store, "model = ?", model)


def shown_of(store: Store, models: Iterable[int]) -> list[Object]:
    return _select(store, f"shown AND model IN {sql.EACH}", sql.listed(models))


def unhidden_of(store: Store, models: Iterable[int], limit: int) -> list[Object]:
    return _select(store, f"model IN {sql.EACH} AND {_UNHIDDEN} LIMIT ?", sql.listed(models), limit)


def parked_unhidden_by(store: Store, authors: Iterable[int]) -> list[Object]:
    """The objects of these authors that are parked for another reason than a deletion."""
    return _select(
        store, f"NOT shown AND author IN {sql.EACH} AND {_UNHIDDEN}", sql.listed(authors)
    )


def unhidden_batches(store: Store, size: int) -> Iterator[list[Object]]:
    """All the objects that no pending deletion names."""
    last = 0
    while batch := _select(
        store, f"number > ? AND {_UNHIDDEN} ORDER BY number LIMIT ?", last, size
    ):
        yield batch
        last = batch[-1].number


def number_batches(store: Store, shown: bool, size: int) -> Iterator[list[int]]:
    """The numbers of the shown objects, or of the parked ones. A batch is read as it is needed."""
    condition = "shown" if shown else "NOT shown"
    query = f"SELECT number FROM _ro_object WHERE number > ? AND {condition} ORDER BY 1 LIMIT ?"
    last = 0
    while numbers := sql.column(store.db.execute(query, (last, size))):
        yield numbers
        last = numbers[-1]


def created_after(store: Store, vector: Vector) -> list[int]:
    """The numbers of the objects that the vector's authors created beyond their counters in it."""
    query = "SELECT number FROM _ro_object WHERE author = ? AND counter > ?"
    return [number for dot in vector.items() for (number,) in store.db.execute(query, dot)]


def creations(store: Store) -> list[Dot]:
    """The entries that created the objects."""
    return store.db.execute("SELECT DISTINCT author, counter FROM _ro_object").fetchall()


def counts(store: Store) -> Counts:
    row = store.db.execute("SELECT total(shown), total(NOT shown) FROM _ro_object").fetchone()
    return Counts._make(map(int, row))


def set_created(store: Store, numbers: Iterable[int], dot: Dot) -> None:
    store.db.executemany(
        "UPDATE _ro_object SET author = ?, counter = ? WHERE number = ?",
        [(*dot, number) for number in numbers],
    )


class ObjectCache:
    """One write transaction's cache of the table. Objects are added, shown and parked by it."""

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

    def park_model(self, model: int | None) -> None:
        self._store.db.execute("UPDATE _ro_object SET shown = 0 WHERE model = ?", (model,))
        self._forget()

    def remove(self, numbers: Iterable[int]) -> None:
        query = f"DELETE FROM _ro_object WHERE number IN {sql.EACH}"
        self._store.db.execute(query, (sql.listed(numbers),))
        self._forget()

    def _forget(self) -> None:
        self._numbers.clear()
        self.parked.clear()

    def shrink(self) -> None:
        if sum(map(len, self._numbers.values())) > _CACHED:
            self._forget()
