"""Claims: a reference that is added and dropped in one entry.

Like any reference, a claim cancels the concurrent deletions of its target, and so every release
understands it. It is made in a field that no model has, whose name gives the reason.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import StrEnum

from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Link, Update


class Claim(StrEnum):
    CREATED = "(created)"
    """From an object to itself, when its id was chosen and so may be another replica's too."""
    MOVED = "(moved)"
    """From an object to the parent that it leaves, whose deletion would cascade to it."""
    KEPT = "(kept)"
    """From an object to itself, when a merge keeps it."""
    EDITED = "(edited)"
    """From an object to itself, when it is edited and its model has `delete_wins=False`."""
    RESTORED = "(restored)"
    """Only a mark, on each object that a restore has brought back."""
    COMPLETED = "(rejoin)"
    """From an unfinished object to itself, when a rejoin brings its references."""


CLAIMS = frozenset(claim.value for claim in Claim)
MARK = "~_ro_by:"
CLEARED = "(cleared)~_ro_of:"
"""With a member's id, the field for its record of the references to an object that it cleared."""


def mark_key(claim: str, author: int) -> str:
    """The field without values whose stamps are one author's marks of one kind."""
    return f"{claim}{MARK}{author:x}"


def effectors(
    claim: Claim, model: str, target: str, pairs: Sequence[tuple[bytes, bytes]], dot: Dot
) -> Iterator[Link | Update]:
    """`dot` is that of the entry which will hold them all."""
    head = (model, claim.value, target, True)
    yield Link(*head, list(pairs), [])
    yield Link(*head, [], [(*pair, *dot) for pair in pairs])
    if claim is Claim.KEPT:  # Release 1 makes no marks, and nothing else would show a merge there.
        kept = b"".join(source for source, _ in pairs)
        yield Update(model, mark_key(claim, dot[0]), kept, [None] * len(pairs))
