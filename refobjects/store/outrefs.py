"""`_ro_outref`: references as their sources hold them. `_ro_conflict` lists the Refs with several.

An outref's `time` only orders concurrent ones, so its last bit is free to give `Outref.since`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from itertools import starmap
from typing import NamedTuple

from msgspec import Struct

from refobjects.protocol import ids
from refobjects.protocol.clocks import Dot, Vector
from refobjects.store import sql
from refobjects.store.store import Store, new_mark


class ReferenceId(NamedTuple):
    """What an outref and its inref share. The dot is that of the entry that added the inref."""

    source: int
    field: int
    target: int
    """0 for an assigned None, which has no inref."""
    author: int
    counter: int


SAME_ID = "source = ? AND field = ? AND target = ? AND author = ? AND counter = ?"
"""Finds a row of either table by a `ReferenceId`."""
NewOutref = tuple[int, int, int, int, int, int]
"""A `ReferenceId`, then a time from `stored_time`, or 0 if it comes with its source's creation."""


class Outref(Struct, frozen=True):
    source: int
    field: int
    target: int
    target_id: bytes
    """`ids.NIL` for an assigned None."""
    target_model: int
    target_shown: bool
    author: int
    counter: int
    since: int
    """The counter of the entry that set it. In pure causal delivery that follows its inref's."""

    @property
    def id(self) -> ReferenceId:
        return ReferenceId(self.source, self.field, self.target, self.author, self.counter)

    @property
    def dot(self) -> Dot:
        return self.author, self.counter

    def dropped_from(self, source_id: bytes) -> tuple[bytes, bytes, int, int]:
        """Its row in `Link.dropped`."""
        return source_id, self.target_id, self.author, self.counter


class Assignment(NamedTuple):
    source: int
    field: int
    time: int
    author: int
    counter: int


class EdgeRow(NamedTuple):
    source: int
    field: int
    target: int
    conflicted: bool


class SourceField(NamedTuple):
    """One reference field of one object."""

    source: int
    field: int


_OUTREFS = f"""
    SELECT r.source, r.field, r.target, coalesce(t.id, x'{ids.NIL.hex()}'), t.model, t.shown,
        r.author, r.counter, r.counter + (r.time & 1)
    FROM json_each(?) j CROSS JOIN _ro_outref r ON {{}}
    LEFT JOIN _ro_object t ON t.number = r.target
    ORDER BY r.time, r.author, r.counter, t.id"""
_OF_SOURCES = _OUTREFS.format("r.source = j.value")
_OF_FIELD = _OUTREFS.format("r.source = j.value AND r.field = ?")
_OF_PAIRS = _OUTREFS.format("r.source = j.value ->> 0 AND r.field = ? AND r.target = j.value ->> 1")
_EDGES = f"""
    SELECT DISTINCT r.source, r.field, r.target,
        EXISTS (SELECT 1 FROM _ro_conflict c WHERE c.source = r.source AND c.field = r.field)
    FROM _ro_outref r WHERE r.source IN {sql.EACH} AND +r.target IN {sql.EACH}
    ORDER BY r.source, r.field, r.target"""


def of(store: Store, sources: Iterable[int], field: int | None = None) -> list[Outref]:
    """The outrefs of these objects, in one field or all, the latest last."""
    if field is None:
        rows = store.db.execute(_OF_SOURCES, (sql.listed(sources),))
    else:
        rows = store.db.execute(_OF_FIELD, (sql.listed(sources), field))
    return list(starmap(Outref, rows))


def between(store: Store, field: int, pairs: Iterable[tuple[int, int]]) -> list[Outref]:
    """The outrefs of a field between these (source, target) pairs."""
    return list(starmap(Outref, store.db.execute(_OF_PAIRS, (sql.listed(pairs), field))))


def exists(store: Store, id: ReferenceId) -> bool:
    return bool(store.db.execute(f"SELECT 1 FROM _ro_outref WHERE {SAME_ID}", id).fetchall())


def assignments(store: Store, sources: Iterable[int]) -> Iterator[Assignment]:
    """When, and by which entry, each outref of these objects was made."""
    query = (
        f"SELECT source, field, time, author, counter FROM _ro_outref WHERE source IN {sql.EACH}"
    )
    return map(Assignment._make, store.db.execute(query, (sql.listed(sources),)))


def sources_in(store: Store, fields: Iterable[int], limit: int = -1) -> list[int]:
    """The objects that have an outref in one of these fields."""
    query = f"SELECT DISTINCT source FROM _ro_outref WHERE field IN {sql.EACH} LIMIT ?"
    return sql.column(store.db.execute(query, (sql.listed(fields), limit)))


def sources_set_after(store: Store, vector: Vector) -> set[int]:
    """The objects with an outref that the vector's authors set beyond their counters in it."""
    query = "SELECT source FROM _ro_outref WHERE author = ? AND counter + (time & 1) > ?"
    return {source for dot in vector.items() for (source,) in store.db.execute(query, dot)}


def targets_of(store: Store, source: int, limit: int) -> list[int]:
    query = "SELECT DISTINCT target FROM _ro_outref WHERE source = ? AND target != 0 LIMIT ?"
    return sql.column(store.db.execute(query, (source, limit)))


def edges_among(store: Store, numbers: Iterable[int]) -> list[EdgeRow]:
    listed = sql.listed(numbers)
    return list(map(EdgeRow._make, store.db.execute(_EDGES, (listed, listed))))


def count_edges(store: Store, source: int) -> int:
    query = """SELECT count(*) FROM (
        SELECT DISTINCT field, target FROM _ro_outref WHERE source = ? AND target != 0)"""
    return int(store.db.execute(query, (source,)).fetchone()[0])


def stored_time(time: int, after_inref: bool) -> int:
    """An entry's time, rounded down to be odd just if an earlier entry added the inref."""
    return time - (time + after_inref) % 2


def add(store: Store, rows: Iterable[NewOutref]) -> None:
    store.db.executemany("INSERT OR REPLACE INTO _ro_outref VALUES (?, ?, ?, ?, ?, ?)", rows)


def remove(store: Store, rows: Iterable[ReferenceId]) -> None:
    store.db.executemany(f"DELETE FROM _ro_outref WHERE {SAME_ID}", rows)


def remove_objects(store: Store, sources: Iterable[int]) -> None:
    """Removes all their outrefs and conflicts."""
    listed = sql.listed(sources)
    for table in ("_ro_outref", "_ro_conflict"):
        store.db.execute(f"DELETE FROM {table} WHERE source IN {sql.EACH}", (listed,))
    store.state.conflict_mark = new_mark()


def conflicts(store: Store) -> list[SourceField]:
    return list(map(SourceField._make, store.db.execute("SELECT source, field FROM _ro_conflict")))


def conflicted_ids(store: Store) -> dict[int, list[bytes]]:
    """By field, the ids of the objects that have a conflict in it."""
    found: dict[int, list[bytes]] = {}
    query = "SELECT field, id FROM _ro_conflict CROSS JOIN _ro_object ON number = source"
    for field, id in store.db.execute(query):
        found.setdefault(field, []).append(id)
    return found


def has_conflict(store: Store, source: int) -> bool:
    query = "SELECT 1 FROM _ro_conflict WHERE source = ? LIMIT 1"
    return bool(store.db.execute(query, (source,)).fetchall())


def set_conflicts(
    store: Store, field: int, sources: Iterable[int], conflicted: Collection[int]
) -> None:
    """Records which of these sources have a conflict in a field."""
    ended = store.db.execute(
        f"DELETE FROM _ro_conflict WHERE source IN {sql.EACH} AND field = ?",
        (sql.listed(sources), field),
    ).rowcount
    if conflicted:
        rows = [(source, field) for source in conflicted]
        store.db.executemany("INSERT INTO _ro_conflict VALUES (?, ?)", rows)
    if ended or conflicted:
        store.state.conflict_mark = new_mark()
