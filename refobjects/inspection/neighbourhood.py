"""The references around one object, in both directions, within a depth and a size."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from uuid import UUID

from refobjects.inspection.conflicts import hidden_targets
from refobjects.inspection.naming import State, name
from refobjects.store import inrefs, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.store import Store


@dataclass(frozen=True)
class Node:
    table: str
    id: UUID
    label: str | None
    state: State
    conflicted: bool
    omitted: int
    """How many of its references, in or out, lead to objects that are left out."""


@dataclass(frozen=True)
class Edge:
    source: UUID
    field: str
    target: UUID
    conflicted: bool
    cycle: bool
    """It would close a cycle, so its column shows None."""


@dataclass(frozen=True)
class Graph:
    nodes: list[Node]
    """The centre first, then by distance."""
    edges: list[Edge]
    truncated: bool
    """Whether the size left out objects that are within the depth."""


def around(store: Store, centre: Object, depth: int, size: int) -> Graph:
    chosen = {centre.number: None}
    level, truncated = [centre.number], False
    for _ in range(depth):
        below = []
        for number in _neighbours(store, level, size + 1):
            if number in chosen:
                continue
            if truncated := len(chosen) == size:
                break
            chosen[number] = None
            below.append(number)
        level = below
        if truncated or not level:
            break

    found = {o.number: o for o in objects.by_numbers(store, chosen)}
    catalog = store.catalog
    drawn = dict.fromkeys(found, 0)
    edges, breaks = [], hidden_targets(store)
    for source, field, target, conflicted in outrefs.edges_among(store, found):
        drawn[source] += 1
        drawn[target] += 1
        start, end = UUID(bytes=found[source].id), UUID(bytes=found[target].id)
        cycle = breaks.get((source, field)) == target
        label = catalog.field_name(*catalog.key(field))
        edges.append(Edge(start, label, end, bool(conflicted) or cycle, cycle))
    nodes = []
    for number, one in found.items():
        named = name(store, one)
        conflicted = outrefs.has_conflict(store, number) or any(at == number for at, _ in breaks)
        degree = outrefs.count_edges(store, number) + inrefs.count_edges(store, number)
        omitted = degree - drawn[number]
        nodes.append(Node(named.table, named.id, named.label, named.state, conflicted, omitted))
    return Graph(nodes, edges, truncated)


def _neighbours(store: Store, level: list[int], most: int) -> Iterator[int]:
    """Targets before sources, as there are fewer of them and they say more."""
    for beside in (outrefs.targets_of, inrefs.sources_of):
        for number in level:
            yield from beside(store, number, most)
