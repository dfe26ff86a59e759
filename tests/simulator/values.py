"""What a plain column may show: each committed write, put through the later revisions once."""

from itertools import product
from typing import NamedTuple

CREATED, FILLED, EDITED = range(3)


class Candidate(NamedTuple):
    value: str
    rank: int
    """Any edit beats what a backfill derived, and what was given at creation."""
    roots: tuple
    """The writes that it stems from."""
    certain: bool = True
    """False if its root may have been overwritten before any backfill could read it."""


class Column:
    """The slots of one object. `writes` has the writes to each."""

    def __init__(self, backfills, writes):
        self._backfills = backfills
        self.writes = writes

    def candidates(self, slot):
        direct = [
            Candidate(write.value, CREATED if write.kind == "create" else EDITED, (write,))
            for write in self.writes.get(slot, ())
        ]
        backfill = self._backfills.get(slot)
        if backfill is None:
            return direct
        creations = [write for write in self.writes.get("text", ()) if write.kind == "create"]
        early = [write for write in creations if backfill.revision not in write.level]
        if not backfill.inputs:
            return direct + [Candidate(backfill.apply(), CREATED, (write,)) for write in early]
        for inputs in product(*map(self.candidates, backfill.inputs)):
            value = backfill.apply(*(one.value for one in inputs))
            roots = tuple(root for one in inputs for root in one.roots)
            rank, certain = max(one.rank for one in inputs), all(one.certain for one in inputs)
            if backfill.moved:
                direct.append(Candidate(value, rank, roots, certain))
            elif early:
                # Its source lives on, and a write from beyond the revision may have replaced it.
                later = self.writes.get(backfill.inputs[0], ())
                certain &= not any(backfill.revision in write.level for write in later)
                if backfill.revision in roots[0].level:
                    rank = -1
                direct.append(Candidate(value, min(rank, FILLED), roots, certain))
        return direct

    def fault(self, slot, value, order):
        """Why the group may not end with this value, if it may not. `order` is the `Audit`."""
        candidates = self.candidates(slot)
        beaten = None
        for own in (one for one in candidates if one.value == value):
            beaten = next((one for one in candidates if self._beats(one, own, order)), None)
            if beaten is None:
                return None
        return f"not {beaten.value!r}" if beaten else "which nobody wrote"

    def _beats(self, one, other, order):
        if one.value == other.value or not one.certain or not order.whole.issuperset(one.roots):
            return False
        if len(one.roots) > 1 or len(other.roots) > 1:
            return self._beats_joined(one, other, order)
        if one.rank != other.rank:
            return one.rank > other.rank and not (one.rank == FILLED and self._given(other))
        return one.rank >= CREATED and order.is_later(one.roots[0], other.roots[0])

    def _given(self, candidate):
        """Whether a second creation of the id gave a value that a backfill derives as well."""
        creations = [write for write in self.writes["text"] if write.kind == "create"]
        return len(creations) > 1 and candidate.rank == CREATED

    def _beats_joined(self, one, other, order):
        """A value joined from several beats another if its writer had seen all that one has."""
        newest = max(one.roots, key=lambda write: write.order)
        seen = all(
            root is newest or order.follows(newest, root) for root in one.roots + other.roots
        )
        return seen and one.rank == EDITED and newest.kind == "edit" and newest not in other.roots
