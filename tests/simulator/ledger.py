"""The oracle: every committed write, what its author had seen, and what that allows in the end.

It knows nothing of effectors, inrefs or stamps. A write travels in a span of its author's entries,
and a replica may hold just part of a pure causal span. A rejoin gives the write another span.
"""

from collections import defaultdict
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from refobjects.protocol.clocks import covers
from tests.simulator.models import spell
from tests.simulator.view import Violation, describe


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
        self._rejoins = {}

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
        for write, spans in self.spans.items():
            if not self.may_hold(old.seen, write):
                continue
            theirs = [some for some in spans if some.whole(group.seen)]
            if any(not covers(old.seen, self._rejoins.get(some, {})) for some in theirs):
                self.blurred.add(write)
            if not theirs and not self._is_excused(write, old, group, recreated, outcome):
                spans.append(span if self.holds(old.seen, write) else span._replace(last=inf))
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

    def _is_excused(self, write, old, group, recreated, outcome):
        """Whether a rejoin may leave a write out. It has to say so, or put it in a copy."""
        if not write.field:
            if outcome.skipped and write.subject not in old.pending:
                self.blurred.add(write)  # Once purged, it shares the fate of its neighbours.
            return False
        if write.subject not in old.model:
            return True
        hidden = write.subject in group.hidden and write.field != "text"
        return write.subject in recreated or (
            hidden and (outcome.skipped or write.kind == "remove")
        )

    def first_id(self, id):
        return self.original.get(id, id)

    def holds(self, vector, write):
        return any(span.whole(vector) for span in self.spans[write])

    def may_hold(self, vector, write):
        return any(span.begun(vector) for span in self.spans[write])

    def audit(self, final):
        """Checks the healed state. Returns how many deletions ended done, and cancelled."""
        return _Audit(self, final).run()


class _Audit:
    def __init__(self, ledger, final):
        self.ledger = ledger
        self.final = final
        self.spans = {
            write: arrived
            for write, spans in ledger.spans.items()
            if (arrived := [span for span in spans if span.begun(final.seen)])
        }
        """The writes that reached the group. The others were on a device that is lost."""
        self.whole = {write for write in self.spans if ledger.holds(final.seen, write)}
        self.deletions = [write for write in self.spans if not write.field]
        self.creations = [write for write in self.spans if write.kind == "create"]
        self.adds = [write for write in self.spans if write.kind in ("assign", "add")]

    def run(self):
        cells = defaultdict(list)
        for write in self.spans:
            if write.field:
                cells[write.subject, write.field].append(write)
        for id in self.final.text.keys() - {subject for subject, _ in cells}:
            raise Violation("nothing comes from nowhere", f"nobody created {spell(id)}")
        for (subject, field), writes in cells.items():
            if subject not in self.final.text:
                if writes[0].kind == "create":
                    self.explain_absence(writes[0])
            elif field == "text":
                self.check_text(subject, writes)
            else:
                self.check_references(subject, field, writes)
        for deletion in self.deletions:
            self.check_deletion(deletion)
        outcomes = [d.subject in self.final.cancelled for d in self.deletions if self.as_written(d)]
        return outcomes.count(False), outcomes.count(True)

    def as_written(self, write):
        """Whether the group has the write's own entries, and not only a replay."""
        return bool(write.subject) and write.span.whole(self.final.seen)

    def may_follow(self, later, write):
        return later.order > write.order and self.ledger.may_hold(later.past, write)

    def came_once(self, write):
        """Work that both syncs and is replayed, or is replayed twice, may outlast its undoing."""
        ways = len(self.ledger.spans[write]) - (not write.span.begun(self.final.seen))
        return ways == 1 and write not in self.ledger.blurred

    def follows(self, later, write):
        """Whether `later` saw all of a write, which reached the group just once."""
        return (
            later.order > write.order
            and later in self.whole
            and self.came_once(write)
            and self.ledger.holds(later.past, write)
        )

    def explain_absence(self, creation):
        id = creation.subject
        made_again = self.ledger.first_id(id) in self.ledger.original.values()
        if creation in self.whole and not any(
            (deletion.subject not in self.final.cancelled or not self.came_once(deletion))
            and (deletion.kind != "sweep" or made_again)
            for deletion in self.deletions
            if id in deletion.value
        ):
            raise Violation("no write is lost", f"{spell(id)} is gone")

    def check_text(self, subject, writes):
        text = self.final.text[subject]
        winner = next((write for write in writes if write.value in (text, None)), None)
        if winner is None:
            raise Violation("nothing comes from nowhere", f"nobody wrote {text!r}")
        for write in writes:
            beats_creation = winner.kind == "create" and write is not winner and write in self.whole
            if winner.value is not None and (beats_creation or self.follows(write, winner)):
                raise Violation(
                    "no write is lost", f"{spell(subject)} has {text!r}, not {write.value!r}"
                )

    def check_references(self, source, field, writes):
        first_id = self.ledger.first_id
        targets = {first_id(target) for target in self.final.refs.get((source, field), ())}
        allowed = set()
        for write in writes:
            if write.kind == "remove":
                continue
            target = first_id(write.value)
            rivals = [w for w in writes if w.kind == "assign" or first_id(w.value) == target]
            if not any(
                self.follows(rival, write)
                and (rival.kind == "assign" or rival.value == write.value)
                for rival in rivals
            ):
                allowed.add(target)
            if (
                target not in targets
                and write in self.whole
                and not any(self.may_follow(rival, write) for rival in rivals)
            ):
                raise Violation("no write is lost", f"{describe(source, field, target)} is gone")
        for target in targets - allowed:
            raise Violation("no write is lost", f"{describe(source, field, target)} is back")

    def check_deletion(self, deletion):
        group, final = deletion.value, self.final
        name = f"the deletion of {', '.join(sorted(map(spell, group)))}"
        cancelled = deletion.subject in final.cancelled
        if cancelled and deletion.kind == "collect":
            raise Violation("a stably unreferenced object stays deleted", f"{name} was cancelled")
        if deletion not in self.whole or deletion.kind == "sweep":
            return
        if self.as_written(deletion) and not cancelled:
            for write in self.adds:
                unseen = write.order > deletion.order or not write.span.begun(deletion.past)
                if unseen and write.value in group and self.as_written(write):
                    reference = describe(write.subject, write.field, write.value)
                    raise Violation("a concurrent reference cancels", f"{name}; {reference}")
            if not group.isdisjoint(final.model):
                raise Violation("a done deletion leaves no row", name)
        elif (cancelled or not group.isdisjoint(final.model)) and not self.is_contested(deletion):
            raise Violation("no write is lost", f"{name} was given up for no reason")

    def is_contested(self, deletion):
        """Whether a reference raced with a deletion, or with one that it may have relied on."""
        first_id = self.ledger.first_id
        contested, seen = [deletion], {deletion}
        for some in contested:
            past = some.past | {some.span.author: some.span.last}
            group = set(map(first_id, some.value))
            if some in self.ledger.blurred:
                return True
            if any(w.subject in group and not self.came_once(w) for w in self.creations):
                return True
            for write in self.adds:
                if first_id(write.value) not in group:
                    continue
                seen_once = self.came_once(write) and self.ledger.holds(past, write)
                if write.order > some.order or not seen_once:
                    return True
                relied = {d for d in self.deletions if write.subject in d.value} - seen
                contested += relied
                seen |= relied
        return False
