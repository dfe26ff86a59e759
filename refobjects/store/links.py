"""The outref and inref tables. Writes are gathered across entries and made in batches."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

from refobjects.protocol import ids
from refobjects.protocol.effectors import Step
from refobjects.protocol.entries import Origin, malformed
from refobjects.store import sql
from refobjects.store.store import Store

_KEY = "source = ?1 AND field = ?2 AND target = ?3 AND author = ?4 AND counter = ?5"
_AWAITED = f"SELECT 1 FROM _ro_inref WHERE {_KEY} AND loose = author"
_OUTREF = f"SELECT 1 FROM _ro_outref WHERE {_KEY}"
# In the order of a reference's life, so that a batch may hold several of its steps.
_STATEMENTS = (
    "INSERT OR REPLACE INTO _ro_inref VALUES (?3, ?2, ?1, ?4, ?5, ?6, NULL, NULL)",
    "INSERT OR REPLACE INTO _ro_outref VALUES (?, ?, ?, ?, ?, ?)",
    f"DELETE FROM _ro_outref WHERE {_KEY}",
    f"UPDATE _ro_inref SET loose = ?6 WHERE {_KEY} AND drop_author IS NULL",
    "UPDATE _ro_inref SET loose = NULL, drop_author = ?6, drop_counter = ?7 "
    f"WHERE {_KEY} AND drop_author IS NULL",
)


class Outref(NamedTuple):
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


_OUTREFS = f"""
    SELECT r.source, r.field, r.target, coalesce(t.id, x'{ids.NIL.hex()}'), t.model, t.shown,
        r.author, r.counter, r.counter + (r.time & 1)
    FROM json_each(?1) j CROSS JOIN _ro_outref r ON {{}}
    LEFT JOIN _ro_object t ON t.number = r.target
    ORDER BY r.time, r.author, r.counter, t.id"""
_OF_SOURCES = _OUTREFS.format("r.source = j.value")
_OF_FIELD = _OUTREFS.format("r.source = j.value AND r.field = ?2")
_OF_PAIRS = _OUTREFS.format(
    "r.source = j.value ->> 0 AND r.field = ?2 AND r.target = j.value ->> 1"
)


def outrefs(store: Store, sources: Iterable[int], field: int | None = None) -> list[Outref]:
    """The outrefs of these objects, in one field or all, the latest last."""
    if field is None:
        rows = store.db.execute(_OF_SOURCES, (sql.listed(sources),))
    else:
        rows = store.db.execute(_OF_FIELD, (sql.listed(sources), field))
    return list(map(Outref._make, rows))


def elements(store: Store, field: int, pairs: Iterable[tuple[int, int]]) -> list[Outref]:
    """The outrefs of a field between these (source, target) pairs."""
    return list(map(Outref._make, store.db.execute(_OF_PAIRS, (sql.listed(pairs), field))))


def with_referrers(
    store: Store, targets: Iterable[int], among: Container[int] | None = None
) -> list[int]:
    """These objects and those that refer to them, directly or not, through objects `among`."""
    query = (
        f"SELECT DISTINCT source FROM _ro_inref WHERE target IN {sql.EACH} AND drop_author ISNULL"
    )
    found = dict.fromkeys(targets)
    level = list(found)
    while level:
        rows = store.db.execute(query, (sql.listed(level),))
        level = [n for (n,) in rows if n not in found and (among is None or n in among)]
        found.update(dict.fromkeys(level))
    return list(found)


class Links:
    def __init__(self, store: Store) -> None:
        self._db = store.db
        self._rows: tuple[list[tuple[int | None, ...]], ...] = ([], [], [], [], [])

    def create(
        self, origin: Origin, field: int, sources: Sequence[int], targets: Sequence[int]
    ) -> None:
        """Adds the references that come with their sources' creation."""
        if 0 in targets:
            sources = [source for source, target in zip(sources, targets, strict=True) if target]
            targets = [target for target in targets if target]
        key = (sources, repeat(field), targets, repeat(origin.author), repeat(origin.counter))
        self._rows[0].extend(zip(*key, repeat(None), strict=False))
        self._rows[1].extend(zip(*key, repeat(0), strict=False))

    def add(self, origin: Origin, step: Step, source: int, field: int, target: int) -> None:
        add_inref, add_outref, _, set_loose, _ = self._rows
        author, counter = origin.author, origin.counter
        if target and step is Step.SET_OUTREF:
            counter -= 1  # The entry before this one added the inref.
            if not self._has(_AWAITED, (source, field, target, author, counter)):
                raise malformed("an outref comes without its inref")
            set_loose.append((source, field, target, author, counter, None))
        elif target:
            loose = author if step is Step.ADD_INREF else None
            add_inref.append((source, field, target, author, counter, loose))
        if step is not Step.ADD_INREF:
            # The time only orders concurrent outrefs, so its last bit is free to give `since`.
            time = origin.time - (origin.time + origin.counter - counter) % 2
            add_outref.append((source, field, target, author, counter, time))

    def drop(self, origin: Origin, step: Step, key: tuple[int, int, int, int, int]) -> None:
        """Drops the reference (source, field, target, author, counter)."""
        _, _, drop_outref, set_loose, drop_inref = self._rows
        if step is not Step.DROP_INREF:
            drop_outref.append(key)
        elif self._has(_OUTREF, key):
            raise malformed("an inref is dropped before its outref")
        if step is Step.SET_OUTREF:
            set_loose.append((*key, origin.author))
        else:
            drop_inref.append((*key, origin.author, origin.counter))
        if key[3] == origin.author and key[4] == origin.counter:
            self.flush()  # The same entry may add it again, under the same id.

    def _has(self, query: str, key: tuple[int, int, int, int, int]) -> bool:
        self.flush()
        return bool(self._db.execute(query, key).fetchall())

    def flush(self) -> None:
        for statement, rows in zip(_STATEMENTS, self._rows, strict=True):
            if rows:
                self._db.executemany(statement, rows)
                rows.clear()


def release_sources(store: Store, purged: str) -> None:
    """Removes the references of purged objects. An inref stays until its creation is stable."""
    store.db.execute(f"DELETE FROM _ro_inref WHERE target IN {sql.EACH}", (purged,))
    store.db.execute(
        f"""UPDATE _ro_inref SET drop_author = author, drop_counter = counter
        WHERE drop_author IS NULL AND (target, field, source, author, counter) IN (
            SELECT target, field, source, author, counter FROM _ro_outref
            WHERE source IN {sql.EACH})""",
        (purged,),
    )
    store.db.execute(f"DELETE FROM _ro_outref WHERE source IN {sql.EACH}", (purged,))


def release_loose(store: Store, authors: list[int]) -> None:
    """Drops the inrefs whose next effector will never come, because its author is evicted."""
    store.db.executemany(
        "UPDATE _ro_inref SET loose = NULL, drop_author = author, drop_counter = counter "
        "WHERE loose = ?",
        zip(authors),
    )


def forget_dropped(store: Store, frontier: dict[int, int]) -> None:
    store.db.executemany(
        "DELETE FROM _ro_inref WHERE drop_author = ? AND drop_counter <= ?", frontier.items()
    )
