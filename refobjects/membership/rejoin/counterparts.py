"""What the group has under the id of one of the old replica's objects.

It may be the same object; another one, if both sides chose that id; or a later one, if the group
has purged the first and used its id again.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from refobjects.engine import marks
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.protocol.claims import Claim
from refobjects.protocol.clocks import Dot
from refobjects.store import deletions, objects
from refobjects.store.objects import Object
from refobjects.store.store import Store


class Kind(Enum):
    SAME = auto()
    RIVAL = auto()
    """The group never had the old replica's creation. The two become one object."""
    FORMER = auto()
    """The old replica purged the group's object, and used its id again."""


class Counterpart(NamedTuple):
    theirs: Object
    kind: Kind
    hidden: bool


class Counterparts:
    def __init__(self, old: Store, new: Store, past: CommonPast) -> None:
        self._old = old
        self._new = new
        self._past = past
        self._found: dict[int, Counterpart | None] = {}

    def of(self, ours: Object) -> Counterpart | None:
        """As the group had it before the replay. A later object is none."""
        if ours.number not in self._found:
            theirs = objects.one(self._new, self._old.catalog.key(ours.model).model, ours.id)
            kind = theirs and self._kind(ours, theirs)
            hidden = bool(theirs and deletions.hidden(self._new, [theirs.number]))
            self._found[ours.number] = (
                Counterpart(theirs, kind, hidden) if theirs and kind else None
            )
        return self._found[ours.number]

    def survives(self, ours: Object) -> bool:
        """Whether the group has an object, and has not deleted it."""
        found = self.of(ours)
        return found is not None and not found.hidden

    def _kind(self, ours: Object, theirs: Object) -> Kind | None:
        past, me = self._past, self._new.group.me
        if theirs.author == me or (ours.created == theirs.created and past.had_seen(*ours.created)):
            return Kind.SAME
        own, others = _creations(self._old, ours), _creations(self._new, theirs)
        delivered = {dot for dot in own if not past.is_undelivered(*dot)}
        if delivered & others or any(past.is_replay_of(a, b) for a in own for b in others):
            return Kind.SAME
        if any(past.have_met(a, b) for a in delivered for b in others):
            return Kind.SAME
        seen = all(past.had_seen(*dot) for dot in others)
        if delivered:  # Release 1 merged two creations without leaving a mark.
            return Kind.SAME if seen else None
        return Kind.FORMER if seen else Kind.RIVAL


def _creations(store: Store, one: Object) -> set[Dot]:
    return {one.created, *(mark.dot for mark in marks.of(store, Claim.CREATED, [one.number]))}
