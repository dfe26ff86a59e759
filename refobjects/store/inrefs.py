"""`_ro_inref`: references as their targets hold them.

An inref is live until it is dropped. That only marks its row, which goes once the drop is stable.
A live one is loose while it has no outref, as between the steps of a pure causal transaction.
"""

from __future__ import annotations

from collections.abc import Container, Generator, Iterable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

from msgspec import Struct

from refobjects.protocol.clocks import Vector
from refobjects.store import sql
from refobjects.store.merging import cycles
from refobjects.store.objects import Object
from refobjects.store.outrefs import SAME_ID, ReferenceId
from refobjects.store.store import Store

Looseness = tuple[int, int, int, int, int, int | None]
"""A `ReferenceId`, then the author whose next effector it awaits if it is loose, or else None."""
Drop = tuple[int, int, int, int, int, int, int]
"""A `ReferenceId`, then the dot that drops it."""


class Inref(NamedTuple):
    """A live one, with what a deletion of its target has to know."""

    target: int
    field: int
    loose: bool
    conflicted: bool
    """Its Ref has other targets too, or is the break of a cycle."""
    hidden_by: bytes | None
    """The id of a pending deletion that hides the source."""
    source: Object


class Holder(Struct, frozen=True):
    number: int
    model: int


class Standing(NamedTuple):
    target: int
    source: int
    unsettled: bool
    """It is dropped or loose."""


_LIVE = """
    SELECT i.target, i.field, i.loose IS NOT NULL,
        EXISTS (SELECT 1 FROM _ro_conflict c WHERE c.source = i.source AND c.field = i.field),
        CASE WHEN NOT s.shown THEN (
            SELECT d.id FROM _ro_hidden h JOIN _ro_deletion d ON d.number = h.deletion
            WHERE h.object = i.source ORDER BY h.deletion LIMIT 1) END,
        s.*
    FROM json_each(?) j CROSS JOIN _ro_inref i ON i.target = j.value {}
    CROSS JOIN _ro_object s ON s.number = i.source WHERE i.drop_author IS NULL"""
_LIVE_IN_ANY_FIELD = _LIVE.format("")
_LIVE_IN_FIELDS = _LIVE.format("AND i.field IN (SELECT value FROM json_each(?))")
_REFERRERS = """
    SELECT i.field, EXISTS (SELECT 1 FROM _ro_hidden WHERE object = i.source), s.*
    FROM json_each(?) j CROSS JOIN _ro_inref i ON i.target = j.value
    CROSS JOIN _ro_object s ON s.number = i.source
    WHERE i.drop_author IS NULL AND i.loose IS NULL"""
_HOLDERS = """
    SELECT s.number, s.model FROM json_each(?) j CROSS JOIN _ro_inref i ON i.target = j.value
    CROSS JOIN _ro_object s ON s.number = i.source
    WHERE s.shown AND i.loose IS NULL
        AND (i.drop_author IS NULL OR (i.drop_author = ? AND i.drop_counter > ?))"""
_ID = range(5)
"""Where a row has its `ReferenceId`."""
_COMPLETE_TO = "FROM _ro_inref WHERE target = ? AND drop_author IS NULL AND loose IS NULL"


def live(
    store: Store, targets: Iterable[int], fields: Iterable[int] | None = None
) -> Generator[Inref]:
    """The live inrefs of these objects, in some fields or all."""
    breaks = cycles.breaks(store)
    if fields is None:
        rows = store.db.execute(_LIVE_IN_ANY_FIELD, (sql.listed(targets),))
    else:
        rows = store.db.execute(_LIVE_IN_FIELDS, (sql.listed(targets), sql.listed(fields)))
    return sql.streamed(rows, partial(_unless_break, breaks) if breaks else _inref)


def _unless_break(breaks: Container[tuple[int, int]], *row: Any) -> Inref:
    inref = _inref(*row)
    return (
        inref._replace(conflicted=True) if (inref.source.number, inref.field) in breaks else inref
    )


def _inref(
    target: int, field: int, loose: bool, conflicted: bool, hidden_by: bytes | None, *source: Any
) -> Inref:
    return Inref(target, field, loose, conflicted, hidden_by, Object._make(source))


def unhidden_referrers(
    store: Store, targets: Iterable[int], fields: Container[int]
) -> Iterator[Object]:
    """The objects, hidden ones apart, that refer to these in one of the fields."""
    for field, hidden, *source in store.db.execute(_REFERRERS, (sql.listed(targets),)):
        if field in fields and not hidden:
            yield Object._make(source)


def with_all_referrers(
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


def shown_holders(store: Store, targets: Iterable[int], since: int) -> Generator[Holder]:
    """The shown objects that refer to these, or did until this member's counter passed `since`."""
    rows = store.db.execute(_HOLDERS, (sql.listed(targets), store.group.me, since))
    return sql.streamed(rows, Holder)


def sources_of(store: Store, target: int, limit: int) -> list[int]:
    query = f"SELECT DISTINCT source {_COMPLETE_TO} LIMIT ?"
    return sql.column(store.db.execute(query, (target, limit)))


def count_edges(store: Store, target: int) -> int:
    query = f"SELECT count(*) FROM (SELECT DISTINCT field, source {_COMPLETE_TO})"
    return int(store.db.execute(query, (target,)).fetchone()[0])


def standings(store: Store, targets: Iterable[int]) -> Iterator[Standing]:
    """Every inref row of these objects."""
    query = (
        "SELECT target, source, drop_author IS NOT NULL OR loose IS NOT NULL FROM _ro_inref "
        f"WHERE target IN {sql.EACH}"
    )
    return map(Standing._make, store.db.execute(query, (sql.listed(targets),)))


def newest_by_author(store: Store, targets: Iterable[int]) -> list[ReferenceId]:
    """Each author's latest reference to any of these objects, dropped or not."""
    query = (
        "SELECT source, field, target, author, max(counter) FROM _ro_inref "
        f"WHERE target IN {sql.EACH} GROUP BY author"
    )
    return list(map(ReferenceId._make, store.db.execute(query, (sql.listed(targets),))))


def latest_drops(store: Store, targets: Iterable[int]) -> Vector:
    """What must be stable before these objects have no dropped inref left."""
    query = (
        "SELECT drop_author, max(drop_counter) FROM _ro_inref "
        f"WHERE target IN {sql.EACH} AND drop_author IS NOT NULL GROUP BY drop_author"
    )
    return dict(store.db.execute(query, (sql.listed(targets),)))


def dropped_targets(store: Store, fields: Iterable[int]) -> list[tuple[int, int]]:
    """The (source, target) of each dropped inref in these fields, while its drop is unstable."""
    query = (
        f"SELECT source, target FROM _ro_inref WHERE drop_author NOTNULL AND field IN {sql.EACH}"
    )
    return store.db.execute(query, (sql.listed(fields),)).fetchall()


def dropped_after(store: Store, vector: Vector) -> list[ReferenceId]:
    """Those that the vector's authors dropped beyond their counters, while that is unstable."""
    query = (
        "SELECT source, field, target, author, counter FROM _ro_inref "
        "WHERE drop_author = ? AND drop_counter > ?"
    )
    return [ReferenceId._make(r) for dot in vector.items() for r in store.db.execute(query, dot)]


def awaits_outref(store: Store, id: ReferenceId) -> bool:
    """Whether an inref is loose, and waits for its own author."""
    query = f"SELECT 1 FROM _ro_inref WHERE {SAME_ID} AND loose = author"
    return bool(store.db.execute(query, id).fetchall())


def add(store: Store, rows: Iterable[Looseness]) -> None:
    store.db.executemany(
        "INSERT OR REPLACE INTO _ro_inref (source, field, target, author, counter, loose) "
        "VALUES (?, ?, ?, ?, ?, ?)",
        rows,
    )


def set_looseness(store: Store, rows: Iterable[Looseness]) -> None:
    query = f"UPDATE _ro_inref SET loose = ? WHERE {SAME_ID} AND drop_author IS NULL"
    store.db.executemany(query, map(itemgetter(5, *_ID), rows))


def drop(store: Store, rows: Iterable[Drop]) -> None:
    store.db.executemany(
        "UPDATE _ro_inref SET loose = NULL, drop_author = ?, drop_counter = ? "
        f"WHERE {SAME_ID} AND drop_author IS NULL",
        map(itemgetter(5, 6, *_ID), rows),
    )


def drop_loose(store: Store, authors: Iterable[int]) -> None:
    """Drops the inrefs that await these authors. Each stays until its creation is stable."""
    store.db.executemany(
        "UPDATE _ro_inref SET loose = NULL, drop_author = author, drop_counter = counter "
        "WHERE loose = ?",
        zip(authors),
    )


def release_objects(store: Store, numbers: Iterable[int]) -> None:
    """Removes the inrefs to purged objects, and drops those from them, found by their outrefs.

    A dropped one stays until its creation is stable.
    """
    listed = sql.listed(numbers)
    store.db.execute(f"DELETE FROM _ro_inref WHERE target IN {sql.EACH}", (listed,))
    store.db.execute(
        f"""UPDATE _ro_inref SET drop_author = author, drop_counter = counter
        WHERE drop_author IS NULL AND (target, field, source, author, counter) IN (
            SELECT target, field, source, author, counter FROM _ro_outref
            WHERE source IN {sql.EACH})""",
        (listed,),
    )


def remove_dropped(store: Store, frontier: Vector) -> None:
    store.db.executemany(
        "DELETE FROM _ro_inref WHERE drop_author = ? AND drop_counter <= ?", frontier.items()
    )
