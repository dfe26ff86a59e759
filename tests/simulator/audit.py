"""Holding the healed state against the ledger: only a later write or a deletion explains a loss."""

from collections import defaultdict

from tests.simulator.models import COMPOSITE, is_chosen, spell
from tests.simulator.values import Column
from tests.simulator.view import Violation, cascade, describe


class Audit:
    merged = ()
    """The slots that another oracle judges."""

    def __init__(self, ledger, final, backfills, clocks_agree):
        self.ledger = ledger
        self.final = final
        self.backfills = backfills
        self.clocks_agree = clocks_agree
        self.spans = {
            write: arrived
            for write, spans in ledger.spans.items()
            if (arrived := [span for span in spans if span.begun(final.seen)])
        }
        """The writes that reached the group. The others were on a device that is lost."""
        self.whole = {write for write in self.spans if ledger.holds(final.seen, write)}
        self.deletions = [write for write in self.spans if write.is_deletion]
        self.creations = [write for write in self.spans if write.is_birth or write.kind == "copy"]
        self.adds = [write for write in self.spans if write.kind in ("assign", "add")]
        self.claims = [write for write in self.spans if write.kind in ("move", "old move", "keep")]
        self.outlived = set()
        """The writes to an object whose id has since been used for another."""
        for birth in (write for write in self.creations if write.ends):
            # Once the later object is gone too, a rejoin may bring back the earlier one, merged.
            stands = self.as_written(birth) and self.came_once(birth) and not self.is_undone(birth)
            for write in self.spans:
                if birth not in write.born and not birth.ends.isdisjoint(write.born):
                    self.whole.discard(write)
                    if stands:
                        self.outlived.add(write)

        # A rejoin may bring another creation of an id whose object the group has purged.
        for deletion in (one for one in self.deletions if not self.is_cancelled(one)):
            for id in filter(is_chosen, deletion.value & final.text.keys()):
                lives = ledger.lives(id, deletion.past, deletion.order)
                self.whole -= {w for w in self.spans if w.subject == id and w.born & lives}

    def is_cancelled(self, deletion):
        return deletion.subject in self.final.cancelled and self.came_once(deletion)

    def is_undone(self, birth):
        return any(
            birth.subject in one.value and self.follows(one, birth) and not self.is_cancelled(one)
            for one in self.deletions
        )

    def run(self):
        """Returns how many deletions ended done, and how many cancelled."""
        cells = defaultdict(list)
        for write in self.spans:
            if write.kind in ("assign", "add", "remove") and write not in self.outlived:
                cells[write.subject, write.field].append(write)
        for id in self.final.text.keys() - {write.subject for write in self.creations}:
            raise Violation("nothing comes from nowhere", f"nobody created {spell(id)}")
        for creation in self.creations:
            if creation.subject not in self.final.text:
                self.explain_absence(creation)
        for id in self.final.text:
            self.check_values(id)
        for subject, field in dict.fromkeys([*cells, *self.final.refs]):
            if subject in self.final.text:
                self.check_references(subject, field, cells[subject, field])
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

    def is_later(self, one, other):
        """Whether a write must win: it saw the other, or came later by clocks that agree."""
        direct = all(self.as_written(write) and self.came_once(write) for write in (one, other))
        if self.clocks_agree and direct and self.ledger.original == {}:
            return one.order > other.order
        return self.follows(one, other)

    def explain_absence(self, creation):
        id = creation.subject
        made_again = self.ledger.first_id(id) in self.ledger.original.values()
        if creation not in self.whole:
            return
        takers = [
            deletion
            for deletion in self.deletions
            if id in deletion.value
            if not self.is_cancelled(deletion)
            if deletion.kind != "sweep" or made_again
        ]
        if not takers:
            raise Violation(self.why_not_gone(id), f"{spell(id)} is gone")
        if made_again or any(deletion.kind != "delete" for deletion in takers):
            return
        reasons = [self.why_spared(creation, deletion) for deletion in takers]
        if all(reasons):
            raise Violation(reasons[0], f"{spell(id)} is gone")

    def why_not_gone(self, id):
        return "no write is lost"

    def why_spared(self, creation, deletion):
        """The rule by which a deletion may not take an object of its group, if there is one."""
        id = creation.subject
        if is_chosen(id) and not self.may_follow(deletion, creation):
            return "a creation cancels a deletion that had not seen it"
        unseen = [
            claim
            for claim in self.claims
            if claim in self.whole and not self.may_follow(deletion, claim)
            if not self.may_follow(claim, deletion)
            # What the group has purged, a rejoin can bring back only as far as it has it.
            if self.as_written(claim) or creation in self.ledger.rescuable.get(claim, ())
            if self.as_written(deletion) or not self.was_deleted_since(claim)
        ]
        if any(claim.kind == "keep" and claim.subject == id for claim in unseen):
            return "a merge keeps its survivor"
        moved = {(claim.subject, claim.value) for claim in unseen if claim.kind == "move"}
        if moved and deletion.named and id not in cascade(deletion.edges - moved, deletion.named):
            return "a cascade spares what was moved out"
        return None

    def was_deleted_since(self, claim):
        """Whether someone who knew of a move or a merge chose to delete that object, now gone."""
        return claim.subject not in self.final.model and any(
            claim.subject in one.value and self.as_written(one) and self.follows(one, claim)
            for one in self.deletions
        )

    def check_values(self, id):
        writes, shown = defaultdict(list), self.final.values
        own = [write for some in self.ledger.values[id].values() for write in some]
        for write in own:
            if write in self.spans and write not in self.outlived:
                writes[write.field].append(write)
        column, family = Column(self.backfills, writes), self.ledger.family(id)
        for slot in self.final.level.slots(self.final.model[id]).values():
            value = shown[id, slot]
            if slot in self.merged:
                continue
            if fault := self._fault(id, slot, value, column, family):
                raise Violation(self._rule(id, slot), f"{spell(id)} has {value!r}, {fault}")
        if (id, COMPOSITE[0]) in shown:
            price = [shown[id, name] for name in COMPOSITE]
            written = zip(*(family[name] for name in COMPOSITE), strict=True)
            if price not in [[write.value for write in pair] for pair in written]:
                raise Violation("a composite stays whole", f"{spell(id)} has {price}")
        if (id, "label") in shown and not any(write.kind == "unlabel" for write in self.spans):
            self.check_label(id, column, family)

    def check_label(self, id, column, family):
        """A label that no user gave stands for the column that it was made from."""
        value, slot = self.final.values[id, "label"], self.final.level.label_slot
        if value is None:
            raise Violation("a revision applies once", f"{spell(id)} has no label")
        if not slot or any(
            self.backfills[slot].revision in one.level for one in family["text"] if one.is_birth
        ):
            return
        if fault := self._fault(id, slot, value, column, family):
            raise Violation("a revision applies once", f"{spell(id)} has label {value!r}, {fault}")

    def _fault(self, id, slot, value, column, family):
        """A rejoin's copy may start with any value of its original."""
        if id == self.ledger.first_id(id) or not self.whole.isdisjoint(column.writes[slot]):
            return column.fault(slot, value, self)
        known = Column(self.backfills, family).candidates(slot)
        return None if any(one.value == value for one in known) else "which nobody wrote"

    def _rule(self, id, slot):
        if slot in self.backfills:
            return "a revision applies once"
        return "creations of one id merge" if is_chosen(id) else "no write is lost"

    def check_references(self, source, field, writes):
        first_id = self.ledger.first_id
        targets = {first_id(target) for target in self.final.refs.get((source, field), ())}
        allowed = set()
        for write in writes:
            if write.kind == "remove":
                continue
            target = first_id(write.value)
            rivals = [w for w in writes if w.kind == "assign" or first_id(w.value) == target]
            # A target that shows has outlived the deletions that cleared references to it.
            cleared = [one for one in rivals if one.cause and self.may_follow(one, write)]
            if cleared:
                undone = self.is_assigned_since(write, writes)
            else:
                undone = any(
                    self.follows(rival, write)
                    and (rival.kind == "assign" or rival.value == write.value)
                    for rival in rivals
                )
            if not undone:
                allowed.add(target)
            if target in targets or write not in self.whole:
                continue
            if not any(self.may_follow(rival, write) for rival in rivals):
                raise Violation("no write is lost", f"{describe(source, field, target)} is gone")
            if cleared and self.is_put_back(write, writes):
                told = f"{describe(source, field, target)} is gone"
                raise Violation("a cancelled deletion puts back what it cleared", told)
        for target in targets - allowed:
            raise Violation("no write is lost", f"{describe(source, field, target)} is back")

    def is_assigned_since(self, write, writes):
        """Whether a Ref has a later value, which nothing has taken away."""
        removed = {one.value for one in writes if one.kind == "remove"}
        return any(
            one.kind == "assign" and one.value not in removed and self.follows(one, write)
            for one in writes
        )

    def is_put_back(self, write, writes):
        """Whether only cancelled deletions have touched a reference's field since it was made."""
        if write.value not in self.final.text or is_chosen(write.value) or is_chosen(write.subject):
            return False
        return all(
            self.follows(write, other)
            or (other.cause and self.as_written(other.cause) and self.is_cancelled(other.cause))
            for other in writes
            if other is not write and (write.kind == "assign" or other.value == write.value)
        )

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
                unseen &= not (
                    write.value and is_chosen(write.value) and self.may_follow(write, deletion)
                )
                if unseen and write.value in group and self.as_written(write):
                    reference = describe(write.subject, write.field, write.value)
                    raise Violation("a concurrent reference cancels", f"{name}; {reference}")
            left = group & final.model.keys()
            left -= {w.subject for w in self.creations if not self.follows(deletion, w)}
            if left:
                raise Violation("what was deleted does not come back", name)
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
            if any(w.cause not in (None, some) and w.value in some.value for w in self.spans):
                return True  # Putting back what another had cleared makes a reference too.
            births = [w for w in self.creations if w.subject in group]
            if any(not self.came_once(w) for w in births):
                return True
            for write in [*self.adds, *self.claims, *(w for w in births if w.born)]:
                touched = {write.value} if write in self.adds else {write.subject, write.value}
                if group.isdisjoint(map(first_id, touched)):
                    continue
                seen_once = self.came_once(write) and self.ledger.holds(past, write)
                if write.order > some.order or not seen_once:
                    return True
                relied = {d for d in self.deletions if write.subject in d.value} - seen
                contested += relied
                seen |= relied
        return False
