"""What a claim leaves behind: a mark on its source, with the claim's dot and time.

A claim's reference goes once it is stable, but a rejoin has to know of it much later. So each
author's latest claim of each kind is kept, as the stamp of a field that has no value. A second
creation of one id leaves a mark for both, with or without a claim.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

from refobjects.protocol.claims import MARK, Claim, mark_key
from refobjects.protocol.clocks import Dot
from refobjects.store import fields
from refobjects.store.store import Store


class Mark(NamedTuple):
    object: int
    time: int
    """0 if it is not known."""
    dot: Dot


def put(store: Store, claim: str, model: str, numbers: Sequence[int], dot: Dot, time: int) -> None:
    field = store.catalog.number(model, mark_key(claim, dot[0]))
    fields.set_stamps(store, field, numbers, repeat(time), dot)


def claim_of(store: Store, field: int) -> str | None:
    """Which claim's marks a field holds, if any."""
    claim, marked, _ = store.catalog.key(field).field.partition(MARK)
    return claim if marked else None


def of(store: Store, claim: Claim, numbers: Iterable[int]) -> Iterator[Mark]:
    for number, field, stamp in fields.all_stamps(store, numbers):
        if claim_of(store, field) == claim:
            yield Mark(number, stamp.stamp, stamp.dot)


def creation_times(store: Store, numbers: Iterable[int]) -> dict[int, int]:
    """When each of these objects was last created, if that is known."""
    return {mark.object: mark.time for mark in sorted(of(store, Claim.CREATED, numbers))}
