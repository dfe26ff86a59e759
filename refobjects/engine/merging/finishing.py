"""Which deletions are done.

1. A trashed deletion is not done until an entry empties it,
2. and that entry is stable. Until then a restore may be on its way.
3. No deletion is done before every deletion that it relies on. So a trashed child keeps its deleted
   parent. Without a trash that needs no rule, since what it relies on is in its past.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable

from refobjects.protocol.clocks import Dot, Vector
from refobjects.store import deletions
from refobjects.store.merging import trash
from refobjects.store.store import Store


def done(store: Store, before: Vector, risen: Vector) -> list[int]:
    """Those that are done now that the frontier has risen, for some authors, from `before`."""
    waiting = deletions.pending_between(store, before, risen)
    if store.format < 2:
        return waiting
    waiting = sorted({*waiting, *trash.emptied_between(store, before, risen)})
    found: set[int] = set()
    while waiting:  # A deletion's number is above those of the ones that it relies on.
        number = heapq.heappop(waiting)
        if number not in found and _is_final(store, number) and _is_free(store, number, found):
            found.add(number)
            for dependant in deletions.dependants(store, number):
                heapq.heappush(waiting, dependant)
    return sorted(found)


def last_step(store: Store, number: int) -> Dot | None:
    """The entry that must be stable before a deletion is done. None while it is in the trash."""
    if trashed := trash.of(store, [number]).get(number):
        return trashed.emptied
    [row] = deletions.by_numbers(store, [number])
    return row.author, row.counter


def _is_final(store: Store, number: int) -> bool:
    dot = last_step(store, number)
    return dot is not None and store.group.is_stable(*dot)


def _is_free(store: Store, number: int, done: set[int]) -> bool:
    return done.issuperset(deletions.reliances(store, number))


def held_by_trash(store: Store, numbers: Iterable[int]) -> set[int]:
    """Those of these objects that are hidden, and that it is safe to log a write to all the same.

    No replica purges one before this member has reported an emptying that it has yet to see.
    """
    hidings = list(deletions.hidings(store, numbers)) if store.format > 1 else []
    ending = {n for n in {one.deletion for one in hidings} if not awaited(store, n)[1]}
    return {one.object for one in hidings} - {o.object for o in hidings if o.deletion in ending}


def awaited(store: Store, number: int) -> tuple[Vector, set[int]]:
    """What must be stable before a deletion is done, and what must leave the trash first."""
    dots: Vector = {}
    trashed, seen, waiting = set(), {number}, [number]
    while waiting:
        if dot := last_step(store, number := waiting.pop()):
            dots[dot[0]] = max(dot[1], dots.get(dot[0], 0))
        else:
            trashed.add(number)
        waiting += (relied := set(deletions.reliances(store, number)) - seen)
        seen |= relied
    return dots, trashed
