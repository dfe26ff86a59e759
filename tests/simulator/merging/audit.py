"""The first family's audit, with the lines for merged fields, restores, duplicates and lists."""

from collections import defaultdict
from functools import cached_property

from tests.simulator.audit import Audit
from tests.simulator.merging import lists, trees
from tests.simulator.merging.apps import KINDS
from tests.simulator.merging.fields import Cell, shown
from tests.simulator.models import is_chosen, spell
from tests.simulator.view import Violation, describe


class MergingAudit(Audit):
    """`final` may be any view. Then only `check_step` applies."""

    merged = KINDS

    def __init__(self, world, final):
        super().__init__(world.ledger, final, {}, not world.skews)
        self.world = world
        self.levels = world.app.levels
        self.restores = [write for write in self.spans if write.kind == "restored"]
        self.claims += self.restores
        self.healed = False
        # A creation that arrives twice may bring back a purged object, as its second bearer had it.
        twice = {w.subject for w in self.creations if w.is_birth and not self.came_once(w)}
        gone = set().union(*(one.value for one in self.deletions if not self.is_cancelled(one)))
        self.whole -= {write for write in self.spans if write.subject in twice & gone}

    def check_step(self):
        for id in self.final.text:
            self.check_merged(id)
        for write in self.restores:
            taken = write.named[0] not in self.final.cancelled
            if taken and self.as_written(write):
                told = f"the deletion of {spell(write.subject)} stands"
                raise Violation("a restore cancels its deletion", told)
        back = set().union(*(one.value for one in self.deletions if self.is_cancelled(one)))
        for creation in self.creations:
            if creation.subject in back and creation.subject not in self.final.text:
                self.explain_absence(creation)

    def run(self):
        self.healed = True
        self.check_step()
        for restore in self.restores:
            self.check_restore(restore)
        self.check_duplicates()
        self.check_lists()
        if self.clocks_agree and not self.world.troubled:
            trees.check_latest(self)
        return super().run()

    def check_merged(self, id):
        for column, writes in self.ledger.cells(id).items():
            writes = [w for w in writes if w in self.spans and w not in self.outlived]
            certain = [write for write in writes if self.is_certain(write, writes)]
            lapse = next((one for one in self.levels if KINDS[column] in one.lapsed), None)
            if lapse and lapse.name not in self.final.level.revisions:
                if self.world.troubled or any(lapse.name in write.level for write in writes):
                    continue  # A file without its models holds values that it has no column for.
            elif lapse:
                if not self.healed and not shown(self.final, id, column):
                    continue  # A stand-in, until an older app's value has been carried over.
                certain = self.after_lapse(lapse, writes, certain)
            Cell(self.ledger, writes, certain, self).check(self.final, id, column)

    def after_lapse(self, lapse, writes, certain):
        """Older apps' edits still merge. Beside a plain write, one that saw all others stays."""
        if not self.healed:
            return []
        if not self.world.troubled and not any(lapse.name in write.level for write in writes):
            return certain
        *earlier, last = writes
        if last.subject in self.ledger.original.values():  # A rejoin carried it over to a copy.
            return []
        if last not in certain or last.origin or not all(self.follows(last, w) for w in earlier):
            return []
        if not any(lapse.name in write.level for write in writes):
            return certain
        value = shown(self.final, last.subject, last.field)
        if lapse.name in last.level and value != last.value:
            raise Violation("no write is lost", f"{spell(last.subject)} has {value!r}")
        return []

    def is_certain(self, write, writes):
        """Whether a write to a merged field must have had its effect here."""
        if write not in self.whole:
            return False
        if self.world.troubled and self.ledger.is_reused(write.subject):
            return False
        if write in self.ledger.waiting:
            members = {device.view.author for device in self.world.devices if device.view}
            return self.healed and self.ledger.waiting[write] in members
        if write.kind == "edit" or sum(one.kind == "create" for one in writes) == 1:
            return True
        # It takes an entry to make one object of two creations, by a replica whose field merges.
        return self.healed and all(KINDS[write.field] in level.features for level in self.levels)

    def why_not_gone(self, id):
        cancelled = any(id in one.value for one in self.deletions)
        return "nothing is restored in part" if cancelled else super().why_not_gone(id)

    def explain_absence(self, creation):
        if not any(twin < creation.subject for twin in self.twins[creation.subject]):
            super().explain_absence(creation)

    def why_spared(self, creation, deletion):
        reason = super().why_spared(creation, deletion)
        return "an edit outlives a deletion" if reason == "a merge keeps its survivor" else reason

    def check_lists(self):
        if "ordered" in self.final.level.features:
            apps = [device for device in self.world.devices if not device.hub]
            lists.check_alike(apps, self.final)
        # To part items that have one position, or none, a device moves more than it is asked to.
        ordered = all("ordered" in level.features for level in self.levels)
        if ordered and not self.world.branches.count:
            lists.check_moves(self)

    def check_restore(self, restore):
        id, first_id = restore.subject, self.ledger.first_id
        if (
            not restore.field
            or restore not in self.whole
            or first_id(id) in map(first_id, self.final.text)
        ):
            return
        if self.twins[id] or any(
            first_id(id) in map(first_id, deletion.value)
            for deletion in self.deletions
            if not (self.follows(restore, deletion) or self.is_cancelled(deletion))
        ):
            return
        raise Violation("a restore beats a concurrent emptying", f"{spell(id)} is gone")

    @cached_property
    def twins(self):
        """By tag, those that it may have become one with, directly or not."""
        found, by_code = defaultdict(set), defaultdict(set)
        if any("duplicates" in level.features for level in self.levels):
            for write in self.creations:
                for code in self.ledger.family(write.subject)["code"]:
                    by_code[code.value].add(write.subject)
        for same in by_code.values():
            if len(joined := same.union(*(found[id] for id in same))) > 1:
                found.update(dict.fromkeys(joined, joined))
        return found

    def check_duplicates(self):
        codes = [value for (_, column), value in self.final.values.items() if column == "code"]
        if "duplicates" in self.final.level.features and len(set(codes)) < len(codes):
            raise Violation("no duplicates are left", f"the tags' codes are {sorted(codes)}")

    def check_references(self, source, field, writes):
        targets = self.final.refs.get((source, field), set())
        if not any(self.twins[id] for id in targets | {write.value for write in writes}):
            return super().check_references(source, field, writes)

        def heirs(id):
            return self.twins[id] or {id}

        made = [write for write in writes if write.kind != "remove"]
        for target in targets.difference(*(heirs(write.value) for write in made)):
            raise Violation("no write is lost", f"{describe(source, field, target)} is new")
        for write in made:
            rivals = [w for w in writes if w.kind == "assign" or w.value in heirs(write.value)]
            if (
                write in self.whole
                and targets.isdisjoint(heirs(write.value))
                and not any(self.may_follow(rival, write) for rival in rivals)
            ):
                told = f"{describe(source, field, write.value)} is gone"
                raise Violation("a merged duplicate's referrers stay", told)

    def check_deletion(self, deletion):
        """A merge of duplicates claims the one that it keeps, and nobody tells the ledger."""
        if not (any(self.twins[id] for id in deletion.value) and self.is_given_up(deletion)):
            super().check_deletion(deletion)

    def is_given_up(self, deletion):
        return deletion.subject in self.final.cancelled or not self.as_written(deletion)


def check_discarded(world, device, before, reported):
    """`reported` has the ids in the `SyncReport.discarded` of what has just reached a device."""
    view, ledger = device.look(), world.ledger
    own = [
        write
        for write in ledger.writes
        if write.kind in ("create", "edit", "assign", "add", "copy", "place")
        if any(span.author == view.author for span in ledger.spans[write])
    ]
    for id in reported:
        # A tag's mark tells only of its latest merge, so an earlier one's work looks like an edit.
        audit = world.audit(view)
        unclear = world.branches.count or any(len(same) > 2 for same in audit.twins.values())
        # Whoever sees a text meet a rival logs it again, and that looks like an edit too.
        whole = [w for w in ledger.cells(id).get("body", ()) if not w.merges]
        unclear |= (id, "body") in before.states and sum(len(ledger.spans[w]) for w in whole) > 1
        if (id in view.text and not is_chosen(id)) or not (
            unclear or any(write.subject == id for write in own)
        ):
            raise Violation("only lost edits are reported", f"{device} reports {spell(id)}")
    new = [
        one
        for one in ledger.writes
        if one.kind == "delete" and one.span.whole(view.seen) and not one.span.whole(before.seen)
        if one.subject and one.subject not in view.cancelled
    ]
    for write in (w for w in own if w.kind == "edit" and w.span.author == view.author):
        id, rivals = write.subject, ledger.values[write.subject][write.field]
        if id in reported or id not in before.text or is_chosen(id):
            continue
        if KINDS.get(write.field) in view.level.lapsed:  # A revision has rewritten the column.
            continue
        stands = getattr(write, "merges", False) or all(
            other.order <= write.order and ledger.holds(write.past, other)
            for other in rivals
            if ledger.may_hold(view.seen, other)
        )
        if stands and any(id in one.value and not ledger.may_hold(one.past, write) for one in new):
            raise Violation("a lost edit is reported", f"{device} is not told of {spell(id)}")
