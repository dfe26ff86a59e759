"""Who gets the room in a full medium.

Each other member has a queue: what it lacks, in causal order, as far as the medium holds that
without a gap. The queues get equal room, so a member that stays away keeps only its share. A parcel
that is in several queues counts where it is nearest the front.

Members that cannot fetch just now get what the rest leave over.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from refobjects.protocol.clocks import Vector
from refobjects.store.store import Store
from refobjects.sync.relay import publishing
from refobjects.sync.relay.items import Item, Parcel, Position
from refobjects.sync.relay.publishing import Ahead, Gap, Rank


class Claim(NamedTuple):
    """To room in the medium. The lesser claim is the better."""

    idle: bool
    """Only members that cannot fetch just now make it."""
    depth: int
    """The bytes in a queue up to here."""
    rank: Rank


class Shares(NamedTuple):
    parcels: dict[Parcel, Claim]
    """Those in some queue."""
    next: tuple[Claim, Gap] | None
    """The gap that ends the shortest queue."""
    served: list[int]
    """The members whose queues are not empty."""


class Queues:
    def __init__(
        self, store: Store, vector: Vector, ahead: Ahead, fetching: Collection[int]
    ) -> None:
        group = store.group
        self._vector = vector
        self._members: dict[tuple[bool, tuple[Position, ...]], list[int]] = defaultdict(list)
        self._authors = list(group.members)
        for member in group.others():
            wanted = tuple(
                max(publishing.first_unstable(store, a), publishing.wanted_by(member, a, ahead))
                for a in self._authors
            )
            self._members[member.id not in fetching, wanted].append(member.id)
        self._ranks: dict[tuple[int, Position], Rank] = {}

    def shares(self, store: Store, sound: Iterable[Item]) -> Shares:
        held = publishing.usable(store, sound)
        claims: dict[Parcel, Claim] = {}
        ends, served = [], []
        for (idle, positions), members in self._members.items():
            wanted = dict(zip(self._authors, positions, strict=True))
            gaps = publishing.gaps(store, held, wanted, self._vector)
            gap, depth = min(gaps, default=None), 0
            queue = {
                parcel: self._rank(store, parcel.author, max(parcel.start, wanted[parcel.author]))
                for parcel in held
                if wanted.get(parcel.author, parcel.stop) < parcel.stop
            }
            for parcel in sorted(queue, key=queue.__getitem__):
                if gap and gap.rank < queue[parcel]:
                    break
                depth += parcel.size
                claim = Claim(idle, depth, queue[parcel])
                claims[parcel] = min(claim, claims.get(parcel, claim))
            if gap:
                ends.append((Claim(idle, depth, gap.rank), gap))
            if depth:
                served += members
        return Shares(claims, min(ends, default=None), served)

    def _rank(self, store: Store, author: int, position: Position) -> Rank:
        if (author, position) not in self._ranks:
            self._ranks[author, position] = publishing.rank(store, author, position)
        return self._ranks[author, position]
