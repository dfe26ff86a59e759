"""Acyclic references.

An object's parent is the target of its latest outref. Where those make a cycle, the latest of them
is its *break*, and shows None. That depends on the entries alone. The outref stays, and so goes on
protecting its target.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from refobjects.store import outrefs
from refobjects.store.store import Store


def ancestry(
    store: Store, field: int, starts: Iterable[int], instead: Mapping[int, int] | None = None
) -> dict[int, int]:
    """The parent of these objects and of all their ancestors, or 0. `instead` overrides some."""
    parents: dict[int, int] = {}
    level, instead = set(starts), instead or {}
    while level:
        found = {outref.source: outref.target for outref in outrefs.of(store, level, field)}
        parents.update({one: instead.get(one, found.get(one, 0)) for one in level})
        level = {parents[one] for one in level if parents[one] not in parents} - {0}
    return parents


def cycles(parents: Mapping[int, int]) -> Iterator[list[int]]:
    """An object that is no key has no parent."""
    seen: set[int] = set()
    for start in parents:
        path, at = [], start
        while at in parents and at not in seen:
            seen.add(at)
            path.append(at)
            at = parents[at]
        if at in path:
            yield path[path.index(at) :]


def breaks(store: Store, field: int, starts: Iterable[int]) -> set[int]:
    """Those of the cycles that lie above these objects."""
    found = cycles(ancestry(store, field, starts))
    return {outrefs.of(store, cycle, field)[-1].source for cycle in found}
