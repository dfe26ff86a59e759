"""The references around one object, in both directions, within a depth and a size."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from uuid import UUID

from refobjects.inspection.naming import State, name
from refobjects.store import objects, sql
from refobjects.store.objects import Object
from refobjects.store.store import Store

_TARGETS = "SELECT DISTINCT target FROM _ro_outref WHERE source = ? AND target != 0 LIMIT ?"
_SOURCES = """
    SELECT DISTINCT source FROM _ro_inref
    WHERE target = ? AND drop_author IS NULL AND loose IS NULL LIMIT ?"""
_EDGES = f"""
    SELECT DISTINCT r.source, r.field, r.target,
        EXISTS (SELECT 1 FROM _ro_conflict c WHERE c.source = r.source AND c.field = r.field)
    FROM _ro_outref r WHERE r.source IN {sql.EACH} AND +r.target IN {sql.EACH}
    ORDER BY r.source, r.field, r.target"""
_DEGREE = """
    SELECT EXISTS (SELECT 1 FROM _ro_conflict WHERE source = ?1),
        (SELECT count(*) FROM (
            SELECT DISTINCT field, target FROM _ro_outref WHERE source = ?1 AND target != 0))
        + (SELECT count(*) FROM (
            SELECT DISTINCT field, source FROM _ro_inref
            WHERE target = ?1 AND drop_author IS NULL AND loose IS NULL))"""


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
    catalog, listed = store.catalog, sql.listed(found)
    drawn = dict.fromkeys(found, 0)
    edges = []
    for source, field, target, conflicted in store.db.execute(_EDGES, (listed, listed)).fetchall():
        drawn[source] += 1
        drawn[target] += 1
        ends = UUID(bytes=found[source].id), UUID(bytes=found[target].id)
        edges.append(
            Edge(ends[0], catalog.field_name(*catalog.key(field)), ends[1], bool(conflicted))
        )
    nodes = []
    for number, one in found.items():
        named = name(store, one)
        conflicted, degree = store.db.execute(_DEGREE, (number,)).fetchone()
        omitted = degree - drawn[number]
        nodes.append(
            Node(named.table, named.id, named.label, named.state, bool(conflicted), omitted)
        )
    return Graph(nodes, edges, truncated)


def _neighbours(store: Store, level: list[int], most: int) -> Iterator[int]:
    """Targets before sources, as there are fewer of them and they say more."""
    for query in (_TARGETS, _SOURCES):
        for number in level:
            yield from (row[0] for row in store.db.execute(query, (number, most)).fetchall())
