"""The paper's objects (`lifetime="referenced"`): who reaches them, and when nobody can again.

A group of them is stably unreferenced when their creation is stable, and they have no inref row
from outside the group and no dropped row at all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from refobjects.protocol.clocks import Vector
from refobjects.store import objects, sql
from refobjects.store.objects import Object
from refobjects.store.store import Store

_SOURCES = """
    SELECT s.number, s.model FROM json_each(?1) j CROSS JOIN _ro_inref i ON i.target = j.value
    CROSS JOIN _ro_object s ON s.number = i.source
    WHERE s.shown AND i.loose IS NULL
        AND (i.drop_author IS NULL OR (i.drop_author = ?2 AND i.drop_counter > ?3))"""


def is_referenced(store: Store, model: int) -> bool:
    table = store.catalog.models.get(model)
    return table is not None and table.lifetime == "referenced"


def unreachable(store: Store, targets: Iterable[int], started: int) -> Iterator[Object]:
    """The targets that no new reference may name.

    `started` is this member's counter before the transaction. An object made since is being
    initialised, and a reference dropped since still counts, so that a value can be moved.
    """
    me = store.group.me
    for target in objects.by_numbers(store, targets):
        fresh = target.author == me and target.counter > started
        if not fresh and not _is_reached(store, target.number, started):
            yield target


def _is_reached(store: Store, target: int, started: int) -> bool:
    seen, level = {target}, [target]
    while level:
        rows = store.db.execute(_SOURCES, (sql.listed(level), store.group.me, started))
        level = []
        for source, model in rows:
            if not is_referenced(store, model):
                rows.close()
                return True
            if source not in seen:
                seen.add(source)
                level.append(source)
    return False


def unstable_dots(store: Store, group: Collection[Object]) -> Vector:
    """The creations and drops that must be stable before these objects are stably unreferenced."""
    drops = store.db.execute(
        "SELECT drop_author, max(drop_counter) FROM _ro_inref "
        f"WHERE target IN {sql.EACH} AND drop_author IS NOT NULL GROUP BY drop_author",
        (sql.listed(o.number for o in group),),
    )
    dots: Vector = dict(drops)
    for found in group:
        if not store.group.is_stable(found.author, found.counter):
            dots[found.author] = max(found.counter, dots.get(found.author, 0))
    return dots


def garbage(store: Store) -> list[Object]:
    """The largest stably unreferenced group, cycles included."""
    models = [model for model in store.catalog.models if is_referenced(store, model)]
    rows = store.db.execute(
        f"SELECT * FROM _ro_object WHERE shown AND model IN {sql.EACH}", (sql.listed(models),)
    )
    group = {o.number: o for o in map(Object._make, rows)}
    kept = [o.number for o in group.values() if not store.group.is_stable(o.author, o.counter)]
    targets = defaultdict(list)
    for target, source, unsettled in store.db.execute(
        "SELECT target, source, drop_author IS NOT NULL OR loose IS NOT NULL FROM _ro_inref "
        f"WHERE target IN {sql.EACH}",
        (sql.listed(group),),
    ):
        if unsettled or source not in group:
            kept.append(target)
        else:
            targets[source].append(target)
    while kept:
        number = kept.pop()
        group.pop(number, None)
        kept += targets.pop(number, ())
    return list(group.values())
