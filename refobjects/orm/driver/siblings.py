"""One parent's children in the file, with the places that a write is about to give some of them.

Only the neighbours of a gap are read, by the index. A child that was not asked to move gets another
key only if its own leaves no room before it: it is NULL, or equal to the one before, or foreign.
"""

from __future__ import annotations

import heapq
import sqlite3
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from refobjects.protocol import positions
from refobjects.store.sql import quote

_NULL, _TEXT, _BLOB = range(3)


class Place(NamedTuple):
    """Places compare as SQLite orders their rows."""

    kind: int
    value: Any
    id: str

    @classmethod
    def of(cls, key: object, id: str) -> Place:
        kind = _NULL if key is None else _TEXT if isinstance(key, str) else _BLOB
        return cls(kind, "" if key is None else key, id)

    @property
    def key(self) -> str | None:
        return self.value if self.kind == _TEXT else None


START = Place(_NULL, "", "")
END = Place(_BLOB, b"", "")


class Siblings:
    """Ids are as the table spells them."""

    def __init__(
        self, db: sqlite3.Connection, table: str, ref: str, parent: str | None, member: int
    ) -> None:
        self._db, self._parent, self._member = db, parent, member
        self._position = quote(f"{ref}_position")
        self._select = (
            f"SELECT {self._position}, id FROM {quote(table)} WHERE {quote(f'{ref}_id')} IS ?"
        )
        self._lifted: set[str] = set()
        """Those whose rows no longer say where they are."""
        self._settled: dict[str, Place] = {}
        self._in_order: list[Place] = []
        self.keys: dict[str, str] = {}
        """What has to be written."""
        if blobs := [place.id for place in self._from(END)]:  # No text comes after those.
            self.put(blobs, None, after=False)

    def place(self, id: str) -> Place | None:
        """None for an object that is not among them."""
        if id in self._lifted:
            return self._settled.get(id)
        row = self._db.execute(f"{self._select} AND id = ?", (self._parent, id)).fetchone()
        return Place.of(*row) if row else None

    def lift(self, ids: Iterable[str]) -> None:
        """Takes these out of the order."""
        for id in ids:
            self._lifted.add(id)
            if place := self._settled.pop(id, None):
                del self._in_order[bisect_left(self._in_order, place)]

    def settle(self, place: Place) -> None:
        """Has a child be at a place that needs no writing."""
        self.lift([place.id])
        self._settled[place.id] = place
        insort(self._in_order, place)

    def put(self, ids: Sequence[str], beside: Place | None, after: bool) -> None:
        """Puts children right after or before a place. Before None is last, and after it first."""
        was = self.place(ids[0]) if len(ids) == 1 else None
        self.lift(ids)
        low = (beside or START) if after else self._before(beside or END)
        following = (place for place in self._from(low) if place > low)
        high = next(following, None)
        if was and low < was < (high or END):
            self.settle(was)
            return
        crowded: list[Place] = []
        while high and not (high.key and positions.between(low.key, high.key, self._member)):
            crowded.append(high)
            high = next(following, None)
        following.close()
        self._fill(ids, low.key, self._make_way(crowded, low.key, high.key if high else None))

    def _make_way(self, crowded: list[Place], low: str | None, high: str | None) -> str | None:
        """Gives these new keys in their present order, and returns the bound that is left."""
        ids = [place.id for place in crowded]
        if not ids:
            return high
        keys = ids == sorted(ids) and positions.untied(low, high, list(map(bytes.fromhex, ids)))
        if keys:
            for id, key in zip(ids, keys, strict=True):
                self._write(id, key)
        else:
            self._fill(ids, low, high)
        return self.keys[ids[0]]

    def _fill(self, ids: Sequence[str], low: str | None, high: str | None) -> None:
        for id in ids:
            low = positions.between(low, high, self._member)
            assert low is not None, "There is room beside a key that was made here."
            self._write(id, low)

    def _write(self, id: str, key: str) -> None:
        self.keys[id] = key
        self.settle(Place.of(key, id))

    def _from(self, start: Place) -> Iterator[Place]:
        if start.kind == _NULL:
            stored = self._rows("", "")
        else:
            stored = self._rows(f"AND {self._position} >= ?", "", start.value)
        order = self._in_order
        settled = (order[at] for at in range(bisect_left(order, start), len(order)))
        return iter(heapq.merge(stored, settled))

    def _before(self, end: Place) -> Place:
        if end.kind == _NULL:
            stored = self._rows(f"AND {self._position} IS NULL", "DESC")
        else:
            stored = self._rows(f"AND {self._position} <= ?", "DESC", end.value)
        at = bisect_left(self._in_order, end)
        # Where no key comes before, all that are NULL do.
        nothing = START if end.kind == _NULL else Place(_NULL, "", "~")
        last = next((place for place in stored if place < end), nothing)
        return max([last, *self._in_order[max(at - 1, 0) : at]])

    def _rows(self, condition: str, direction: str, *values: object) -> Iterator[Place]:
        query = f"{self._select} {condition} ORDER BY {self._position} {direction}, id {direction}"
        with closing(self._db.execute(query, (self._parent, *values))) as rows:
            yield from (Place.of(key, id) for key, id in rows if id not in self._lifted)
