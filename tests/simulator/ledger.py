"""The oracle's record: every committed write, and what its author had seen.

It knows nothing of effectors, inrefs or stamps. A write travels in a span of its author's entries,
and a replica may hold just part of a pure causal span. A rejoin gives the write another span.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations
from math import inf
from typing import NamedTuple
from uuid import UUID

from tests.simulator.models import is_chosen
from tests.simulator.view import cascade, cascading


def covers(vector, other):
    return all(vector.get(author, 0) >= counter for author, counter in other.items())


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
    """create or edit, of a plain column; assign, add or remove, of a reference; move (out of a
    parent), old move (on release 1, which need not spare it) or keep (by a merge); or a deletion:
    delete, collect (of stably unreferenced objects), sweep (of unfinished ones) or unlabel."""
    subject: bytes
    """The object written, or the deletion's id."""
    field: str = ""
    value: object = None
    """The column's value, the target, the former parent, or the deletion's group."""
    span: Span = None
    past: dict = None
    order: int = 0
    level: frozenset = frozenset()
    """The revisions that its author had run."""
    named: tuple = ()
    edges: frozenset = frozenset()
    """For a deletion, the objects asked for, and the (child, parent) pairs that cascade."""
    born: frozenset = frozenset()
    """For a chosen id, the creations that made the object as its author had it."""
    ends: frozenset = frozenset()
    """For a creation, the earlier ones of its id that its author had seen come and go."""
    cause: "Write | None" = None
    """For a removal that a "set_null" rule made, the deletion."""

    @property
    def is_deletion(self):
        return self.kind in ("delete", "collect", "sweep")

    @property
    def is_birth(self):
        return self.kind == "create" and self.field == "text"


class Ledger:
    def __init__(self, writes=()):
        self.writes = list(writes)
        self.spans = {write: [write.span] for write in self.writes}
        self.values = defaultdict(lambda: defaultdict(list))
        """By object and slot, the writes to plain columns."""
        for write in self.writes:
            self._index(write)
        self.original = {}
        """For an object that a rejoin made again, the id that it first had."""
        self.blurred = set()
        """Writes that a rejoiner could not tell from others, such as those in another's replay."""
        self.neighbours = defaultdict(set)
        """For a purged deletion that was replayed, the others that a reference joined it to."""
        self.rescuable = {}
        """For a replayed move or merge, the creations of what its rejoiner had under the object."""
        self._rejoins = {}
        self._excused = set()

    def record(self, writes):
        for write in writes:
            write.order = len(self.writes)
            self.writes.append(write)
            self.spans[write] = [write.span]
            if is_chosen(write.subject or bytes(16)) and not write.is_deletion:
                write.born = self.lives(write.subject, write.past)
                if write.is_birth:
                    births = self._births(write.subject, write.past)
                    write.ends = frozenset(one for one in births if self.holds(write.past, one))
                    write.born = frozenset([write])
            self._index(write)

    def _index(self, write):
        if write.kind in ("create", "edit"):
            self.values[write.subject][write.field].append(write)

    def _births(self, id, vector):
        writes = self.values[id]["text"]
        return frozenset(w for w in writes if w.is_birth and self.may_hold(vector, w))

    def lives(self, id, vector, before=inf):
        """The creations that make the object which has this id, for a replica at a vector."""
        births = frozenset(birth for birth in self._births(id, vector) if birth.order < before)
        return births.difference(*(birth.ends for birth in births))

    def replayed(self, old, group, span, outcome):
        """Notes a rejoin: what the `old` view had, and the `group` view lacked, is in `span`."""
        recreated = {
            was.bytes: now.bytes
            for was, now in (outcome.recreated | outcome.discarded).items()
            if was.bytes in old.model  # The ledger knows nothing of labels.
        }
        unrecorded = []
        for write, spans in self.spans.items():
            if not self.may_hold(old.seen, write):
                continue
            theirs = [some for some in spans if some.whole(group.seen)]
            twice = sum(some.begun(old.seen) for some in spans) > 1
            if twice or any(not covers(old.seen, self._rejoins.get(some, {})) for some in theirs):
                self.blurred.add(write)
            # A purged deletion has left no record, and shares the fate of its neighbours.
            purged = write.is_deletion and write.subject not in old.pending | old.cancelled
            if purged and (outcome.skipped or group.cancelled - old.cancelled):
                self.blurred.add(write)
            if write.is_deletion and _is_kept_in_doubt(write, group, outcome):
                self.blurred.add(write)
            if purged and not theirs:
                unrecorded.append(write)
            if write.kind in ("move", "keep") and not theirs:
                under = cascade(cascading(old, old.refs), [write.subject])
                self.rescuable[write] = {b for id in under for b in self.lives(id, old.seen)}
            if not theirs:
                if not write.is_deletion and _is_excused(write, old, group, recreated, outcome):
                    self._excused.add(write)
                due = self.holds(old.seen, write) and write not in self._excused
                spans.append(span if due else span._replace(last=inf))
        self._join_neighbours(unrecorded, group)
        self._rejoins[span] = old.seen
        for was, now in recreated.items():
            self.original[now] = self.first_id(was)
            copies = [Write("copy", now, "text", was, span, {})]
            for (source, field), targets in old.refs.items():
                if source == was:
                    targets = (recreated.get(target, target) for target in targets)
                    copies += [Write("add", now, field, target, span, {}) for target in targets]
            self.record(copies)
        if discarded := {now.bytes for now in outcome.discarded.values()} & {*recreated.values()}:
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

    def family(self, id):
        """By slot, the writes to an object, to its original and to that one's other copies."""
        first, writes = self.first_id(id), defaultdict(list)
        for one in [first, *(copy for copy, was in self.original.items() if was == first)]:
            for slot, some in self.values[one].items():
                writes[slot] += some
        return writes

    def holds(self, vector, write):
        return any(span.whole(vector) for span in self.spans[write])

    def may_hold(self, vector, write):
        return any(span.begun(vector) for span in self.spans[write])


def _is_excused(write, old, group, recreated, outcome):
    """Whether a rejoin may leave a write out. It has to say so, or put it in a copy."""
    if write.kind in ("move", "keep"):
        return write.subject not in old.text or _is_listed(write.subject, outcome, "cannot tell")
    if write.subject in recreated or write.subject not in old.model:
        return True
    if _is_listed(write.subject, outcome, "cannot tell"):
        return True
    hidden = write.subject in group.hidden and write.kind not in ("create", "edit")
    return hidden and (bool(outcome.skipped) or write.kind == "remove")


def _is_kept_in_doubt(deletion, group, outcome):
    """Whether a rejoin says that it cannot tell about a deletion, or about what is in its way."""
    referred = [(source, id) for (source, _), ids in group.refs.items() for id in ids]
    return any(_is_listed(id, outcome, "has had its deletion") for id in deletion.value) or any(
        _is_listed(doubted, outcome, "cannot tell") and _is_listed(id, outcome, "not deleted")
        for doubted, id in [*referred, *((id, id) for id in deletion.value)]
        if id in deletion.value
    )


def _is_listed(id, outcome, reason):
    return any(str(UUID(bytes=id)) in line and reason in line for line in outcome.skipped)
