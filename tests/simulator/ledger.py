"""The oracle's record: every committed write, and what its author had seen.

It knows nothing of effectors, inrefs or stamps. A write travels in a span of its author's entries,
and a replica may hold just part of a pure causal span. A rejoin gives the write another span.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations
from math import inf
from typing import NamedTuple

from refobjects.protocol.clocks import covers


class Span(NamedTuple):
    author: int
    first: int
    last: float

    def begun(self, vector):
        return vector.get(self.author, 0) >= self.first

    def whole(self, vector):
        return vector.get(self.author, 0) >= self.last


@dataclass(eq=False)
class Write:
    kind: str
    """create, edit, assign, add or remove; or a deletion: delete, collect (of stably unreferenced
    objects) or sweep (of unfinished ones)."""
    subject: bytes
    """The object written, or the deletion's id."""
    field: str = ""
    value: object = None
    """The text, the target, or the deletion's group."""
    span: Span = None
    past: dict = None
    order: int = 0


class Ledger:
    def __init__(self, writes=()):
        self.writes = list(writes)
        self.spans = {write: [write.span] for write in self.writes}
        self.original = {}
        """For an object that a rejoin made again, the id that it first had."""
        self.blurred = set()
        """Writes that a rejoiner could not tell from others, such as those in another's replay."""
        self.neighbours = defaultdict(set)
        """For a purged deletion that was replayed, the others that a reference joined it to."""
        self._rejoins = {}
        self._excused = set()

    def record(self, writes):
        for write in writes:
            write.order = len(self.writes)
            self.writes.append(write)
            self.spans[write] = [write.span]

    def replayed(self, old, group, dot, outcome):
        """Notes a rejoin: what the `old` view had, and the `group` view lacked, follows `dot`."""
        recreated = {
            was.bytes: now.bytes for was, now in (outcome.recreated | outcome.discarded).items()
        }
        span = Span(*dot, dot[1])
        unrecorded = []
        for write, spans in self.spans.items():
            if not self.may_hold(old.seen, write):
                continue
            theirs = [some for some in spans if some.whole(group.seen)]
            twice = sum(some.begun(old.seen) for some in spans) > 1
            if twice or any(not covers(old.seen, self._rejoins.get(some, {})) for some in theirs):
                self.blurred.add(write)
            # A purged deletion has left no record, and shares the fate of its neighbours.
            purged = not write.field and write.subject not in old.pending | old.cancelled
            if purged and (outcome.skipped or group.cancelled - old.cancelled):
                self.blurred.add(write)
            if purged and not theirs:
                unrecorded.append(write)
            if not theirs:
                if write.field and _is_excused(write, old, group, recreated, outcome):
                    self._excused.add(write)
                due = self.holds(old.seen, write) and write not in self._excused
                spans.append(span if due else span._replace(last=inf))
        self._join_neighbours(unrecorded, group)
        self._rejoins[span] = old.seen
        for was, now in recreated.items():
            self.original[now] = self.first_id(was)
            copies = [Write("create", now, "text", old.text.get(was), span, {})]
            for (source, field), targets in old.refs.items():
                if source == was:
                    targets = (recreated.get(target, target) for target in targets)
                    copies += [Write("add", now, field, target, span, {}) for target in targets]
            self.record(copies)
        if discarded := {now.bytes for now in outcome.discarded.values()}:
            self.record([Write("delete", b"", "", discarded, span, {})])
            self.blurred.add(self.writes[-1])

    def _join_neighbours(self, deletions, group):
        for one, other in permutations(deletions, 2):
            for (source, _), targets in group.refs.items():
                if source in one.value and not targets.isdisjoint(other.value):
                    self.neighbours[one].add(other)
                    self.neighbours[other].add(one)

    def first_id(self, id):
        return self.original.get(id, id)

    def holds(self, vector, write):
        return any(span.whole(vector) for span in self.spans[write])

    def may_hold(self, vector, write):
        return any(span.begun(vector) for span in self.spans[write])


def _is_excused(write, old, group, recreated, outcome):
    """Whether a rejoin may leave a write out. It has to say so, or put it in a copy."""
    if write.subject in recreated or write.subject not in old.model:
        return True
    hidden = write.subject in group.hidden and write.field != "text"
    return hidden and (bool(outcome.skipped) or write.kind == "remove")
