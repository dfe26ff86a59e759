"""The precondition of an acyclic reference: no local write closes a cycle."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NoReturn

from refobjects.engine.merging import trees
from refobjects.errors import WriteRefused
from refobjects.store import objects
from refobjects.store.merging import cycles
from refobjects.store.store import Store


def check_new(
    store: Store, model: str, field: str, created: Sequence[bytes], parents: Sequence[bytes]
) -> None:
    """New objects can only make a cycle among themselves."""
    rows = {id: row for row, id in enumerate(created)}
    for cycle in trees.cycles({row: rows.get(id, -1) for row, id in enumerate(parents)}):
        _refuse(store, model, field, [created[row] for row in cycle])


def check_moves(store: Store, model: str, field: str, moves: Mapping[int, int]) -> list[bytes]:
    """`moves` has each object's new parent. They are judged by the tree that shows.

    Returns the ids of the breaks that must be set to None along with them. Otherwise one of the
    moves would be the latest of that cycle, and the one to be hidden.
    """
    number = store.catalog.number(model, field)
    breaks = cycles.in_field(store, number) - moves.keys()
    settled: list[int] = []
    for cycle in trees.cycles(trees.ancestry(store, number, moves, moves)):
        if not moves.keys().isdisjoint(cycle):
            if breaks.isdisjoint(cycle):
                _refuse(store, model, field, [one.id for one in objects.by_numbers(store, cycle)])
            settled += breaks.intersection(cycle)
    return [one.id for one in objects.by_numbers(store, settled)]


def _refuse(store: Store, model: str, field: str, cycle: list[bytes]) -> NoReturn:
    catalog = store.catalog
    raise WriteRefused(
        f"{catalog.table_name(model)}.{catalog.field_name(model, field)} is acyclic, and this "
        f"would put {catalog.describe(model, cycle[0])} under itself. Choose a target that is not "
        "below it, or move that one out first.",
        objects=[catalog.label(model, id) for id in cycle[:100]],
    )
