"""The paper's objects (`lifetime="referenced"`): who reaches them, and when nobody can again.

A group of them is stably unreferenced when their creation is stable, and they have no inref row
from outside the group and no dropped row at all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing

from refobjects.protocol.clocks import Vector
from refobjects.store import inrefs, objects
from refobjects.store.objects import Object
from refobjects.store.store import Store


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
        with closing(inrefs.shown_holders(store, level, started)) as holders:
            level = []
            for holder in holders:
                if not is_referenced(store, holder.model):
                    return True
                if holder.number not in seen:
                    seen.add(holder.number)
                    level.append(holder.number)
    return False


def unstable_dots(store: Store, group: Collection[Object]) -> Vector:
    """The creations and drops that must be stable before these objects are stably unreferenced."""
    dots = inrefs.latest_drops(store, (o.number for o in group))
    for found in group:
        if not store.group.is_stable(found.author, found.counter):
            dots[found.author] = max(found.counter, dots.get(found.author, 0))
    return dots


def garbage(store: Store) -> list[Object]:
    """The largest stably unreferenced group, cycles included."""
    models = [model for model in store.catalog.models if is_referenced(store, model)]
    group = {o.number: o for o in objects.shown_of(store, models)}
    kept = [o.number for o in group.values() if not store.group.is_stable(o.author, o.counter)]
    targets = defaultdict(list)
    for target, source, unsettled in inrefs.standings(store, group):
        if unsettled or source not in group:
            kept.append(target)
        else:
            targets[source].append(target)
    while kept:
        number = kept.pop()
        group.pop(number, None)
        kept += targets.pop(number, ())
    return list(group.values())
