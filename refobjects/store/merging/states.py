"""`_ro_merged`: the state of each merged field that has been edited."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from refobjects.protocol.clocks import EDITED, Dot, Vector, is_weak
from refobjects.protocol.merging import cells
from refobjects.protocol.schema import Merging
from refobjects.store import sql
from refobjects.store.store import Store

_decode_vector = msgspec.msgpack.Decoder(Vector).decode


class Merged(NamedTuple):
    kind: Merging
    writers: Vector
    state: cells.State

    def dots(self, vector: Vector) -> list[Dot]:
        """The entries that its value is made of. A rejoin may bring a base without its entry."""
        base = self.state.base
        entered = base and 0 < base.counter <= vector.get(base.author, 0)
        return [*self.writers.items(), *([base.rank[1:]] if base and entered else [])]

    def edits(self, vector: Vector) -> list[Dot]:
        """Those that are users' edits. The base is one, if an app wrote it that did not merge."""
        stamp = self.state.base.stamp if self.state.base else 0
        is_edit = stamp >= EDITED and not is_weak(stamp)
        return self.dots(vector) if is_edit else [*self.writers.items()]


def _merged(kind: Merging, writers: bytes, state: bytes) -> Merged:
    return Merged(kind, _decode_vector(writers), cells.decode(state))


def of_field(store: Store, field: int, numbers: Iterable[int]) -> dict[int, Merged]:
    """By object."""
    if store.format < 2:
        return {}
    query = f"""SELECT object, kind, writers, state FROM _ro_merged
        WHERE object IN {sql.EACH} AND field = ?"""
    return {n: _merged(*row) for n, *row in store.db.execute(query, (sql.listed(numbers), field))}


def of_objects(store: Store, numbers: Iterable[int]) -> Iterator[tuple[int, int, Merged]]:
    """Each after its object and its field."""
    if store.format > 1:
        query = f"SELECT * FROM _ro_merged WHERE object IN {sql.EACH}"
        for number, field, *row in store.db.execute(query, (sql.listed(numbers),)):
            yield number, field, _merged(*row)


def in_fields(store: Store, fields: Iterable[int]) -> Iterator[tuple[int, Merged]]:
    """Each after its field."""
    if store.format > 1:
        query = f"SELECT field, kind, writers, state FROM _ro_merged WHERE field IN {sql.EACH}"
        for field, *row in store.db.execute(query, (sql.listed(fields),)):
            yield field, _merged(*row)


def changed_after(store: Store, vector: Vector) -> set[int]:
    """The objects with a state that the vector's authors changed beyond their counters in it."""
    rows = store.db.execute("SELECT * FROM _ro_merged") if store.format > 1 else ()
    held = store.group.vector
    return {
        number
        for number, _, *row in rows
        if any(c > vector.get(author, c) for author, c in _merged(*row).dots(held))
    }


def put(store: Store, field: int, some: dict[int, Merged]) -> None:
    if some:
        store.db.executemany(
            "INSERT OR REPLACE INTO _ro_merged VALUES (?, ?, ?, ?, ?)",
            (
                (number, field, kind, cells.encode(writers), cells.encode(state))
                for number, (kind, writers, state) in some.items()
            ),
        )


def remove(store: Store, numbers: Iterable[int], field: int | None = None) -> None:
    """Those of some objects, in one field or all."""
    if store.format > 1:
        query = f"DELETE FROM _ro_merged WHERE object IN {sql.EACH} AND field = coalesce(?, field)"
        store.db.execute(query, (sql.listed(numbers), field))


def remove_unstamped(store: Store, fields: Iterable[int]) -> None:
    """Those in these fields whose values have been let go of."""
    if store.format > 1:
        store.db.execute(
            f"""DELETE FROM _ro_merged AS m WHERE field IN {sql.EACH} AND NOT EXISTS (
                SELECT 1 FROM _ro_stamp s WHERE s.object = m.object AND s.field = m.field)""",
            (sql.listed(fields),),
        )
