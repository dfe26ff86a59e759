"""Which pieces two sequences have in common, in a time that grows about as their length does.

Up to `_MOST_EDITS` apart, the answer is a longest common subsequence, by Myers's algorithm. Beyond
that, the pieces that occur once on each side are matched first, and the stretches between them
are covered in steps of that many edits. `difflib` takes minutes on a long or repetitive text.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

Pair = tuple[int, int]
"""A position in the old sequence, and one in the new."""
_MOST_EDITS = 64


def matches(old: Sequence[str], new: Sequence[str]) -> list[Pair]:
    """In order. Blank pieces match nothing, or they would pair up unrelated passages."""
    shared = {piece for piece in set(old).intersection(new) if not piece.isspace()}
    in_old, in_new = ([at for at, one in enumerate(s) if one in shared] for s in (old, new))
    pairs = _matches([old[at] for at in in_old], [new[at] for at in in_new])
    return [(in_old[x], in_new[y]) for x, y in pairs]


def _matches(old: Sequence[str], new: Sequence[str]) -> list[Pair]:
    end = len(old), len(new)
    found, reached = _advance(old, new, (0, 0), end)
    if reached == end:
        return found
    found, reached = [], (0, 0)
    for anchor in (*_anchors(old, new), end):
        while reached[0] < anchor[0] and reached[1] < anchor[1]:
            more, reached = _advance(old, new, reached, anchor)
            found += more
        found.append(anchor)
        reached = anchor[0] + 1, anchor[1] + 1
    return found[:-1]


def _advance(
    old: Sequence[str], new: Sequence[str], start: Pair, end: Pair
) -> tuple[list[Pair], Pair]:
    """The matches on the way that gets furthest with the edits allowed, and where that ends."""
    ways = {start[0] - start[1]: _Way(start[0], start[0], start[0] - start[1], None)}
    for edits in range(_MOST_EDITS + 1):
        ways = _one_edit_on(ways, end) if edits else ways
        for diagonal, way in ways.items():
            x, last = way.stop, min(end[0], end[1] + diagonal)
            while x < last and old[x] == new[x - diagonal]:
                x += 1
            way.stop = x
            if (x, x - diagonal) == end:
                return way.pairs(), end
    best = max(ways.values(), key=lambda way: 2 * way.stop - way.diagonal)
    return best.pairs(), (best.stop, best.stop - best.diagonal)


@dataclass(slots=True)
class _Way:
    """A run of matches, and the way that led to it."""

    start: int
    stop: int
    diagonal: int
    """A position in the old sequence, less its match's."""
    before: _Way | None

    def pairs(self) -> list[Pair]:
        earlier = self.before.pairs() if self.before else []
        earlier += ((x, x - self.diagonal) for x in range(self.start, self.stop))
        return earlier


def _one_edit_on(ways: dict[int, _Way], end: Pair) -> dict[int, _Way]:
    """By diagonal, the furthest of the ways that skip one more piece."""
    longer: dict[int, _Way] = {}
    for way in ways.values():
        for x, diagonal in ((way.stop + 1, way.diagonal + 1), (way.stop, way.diagonal - 1)):
            is_inside = x <= end[0] and x - diagonal <= end[1]
            if is_inside and (diagonal not in longer or longer[diagonal].stop < x):
                longer[diagonal] = _Way(x, x, diagonal, way)
    return longer


def _anchors(old: Sequence[str], new: Sequence[str]) -> list[Pair]:
    """Of the pieces that each side has once, the most that come in the same order."""
    in_old, in_new = Counter(old), Counter(new)
    places = {one: y for y, one in enumerate(new) if in_new[one] == in_old[one] == 1}
    ends: list[Pair] = []
    before: dict[Pair, Pair | None] = {}
    for pair in ((x, places[one]) for x, one in enumerate(old) if one in places):
        length = bisect_left(ends, pair[1], key=lambda end: end[1])
        before[pair] = ends[length - 1] if length else None
        ends[length : length + 1] = [pair]
    chain = ends[-1:]
    while chain and (earlier := before[chain[-1]]):
        chain.append(earlier)
    return chain[::-1]
