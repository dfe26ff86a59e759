"""Holding the healed state against the ledger: only a later write or a deletion explains a loss."""

from collections import defaultdict

from tests.simulator.models import spell
from tests.simulator.view import Violation, describe


class Audit:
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
        """Returns how many deletions ended done, and how many cancelled."""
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
            left = group & final.model.keys()
            if any(w.subject in left and self.came_once(w) for w in self.creations):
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
            if not self.as_written(some):  # A replay leaves out what the group has hidden already.
                overlapping = {d for d in self.deletions if d.value & some.value}
                overlapping = (overlapping | self.ledger.neighbours[some]) - seen
                contested += overlapping
                seen |= overlapping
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
