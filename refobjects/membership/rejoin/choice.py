"""Which objects and references a replay is to make. Nothing is written here.

A new object keeps its id. One that the work refers to, restored, moved out of a deleted parent or
kept in a merge, and that the group has deleted, is created again from the old copy, under a new id.
A mere edit brings nothing back, unless its model has `delete_wins=False`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from refobjects.engine import marks
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.evolution import retiring
from refobjects.generators import trash_generator, unfinished
from refobjects.membership.rejoin.backfilled import Backfilled
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.membership.rejoin.copies import Copies
from refobjects.membership.rejoin.counterparts import Counterpart, Counterparts, Kind
from refobjects.protocol.claims import Claim
from refobjects.store import deletions, fields, inrefs, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.outrefs import Outref
from refobjects.store.store import Store


class Choice:
    """Objects go by their numbers in the old replica."""

    def __init__(
        self, old: Store, writer: Writer, past: CommonPast, counterparts: Counterparts
    ) -> None:
        self._old = old
        self._new = writer.store
        self._copies = Copies(old, writer)
        self._reused: dict[int, bytes] = {}
        self._past = past
        self._counterparts = counterparts
        self._ours = Records(old)
        self._unused = {(one.model, one.field) for one in retiring.unused(writer.store)}
        self.made: dict[int, bytes] = {}
        """The objects to create, with their ids in the group."""
        self.copies: dict[bytes, Object] = {}
        """Those of them that get a new id, by that id."""
        self.wanted: set[int] = set()
        """Those that are made again for their own sake, not as something's target."""
        self.rivals: list[tuple[Object, Counterpart]] = []
        """The new objects whose ids the group has used too."""
        self.claimed: defaultdict[Claim, list[Object]] = defaultdict(list)
        """The objects to claim again."""
        self.left_out: dict[int, Object] = {}
        """The objects with an edited reference, which the group has deleted."""
        self.backfilled = Backfilled(old, writer.store, counterparts, self.made)

        self._choose_claimed()
        self.created = self._choose_new_objects()
        """How many of its own new objects show."""
        self._spare_claimed()
        self.edited = self._choose_references()
        """The references to add to objects that the group has."""
        own = [r for r in self._outrefs(self.made) if not self.backfilled.defer_new(r)]
        self.references = self.edited + own

    def target_id(self, outref: Outref) -> bytes:
        """In the group."""
        return self.made.get(outref.target) or self._reused.get(outref.target, outref.target_id)

    def earlier_copy(self, ours: Object) -> Object | None:
        """What stands for a deleted object in the group, since another replay needed it too."""
        return None if ours.number in self.made else self._copies.existing(ours)

    def trashed(self) -> list[int]:
        """The group's objects that need no copy, if they can be restored."""
        hidden = deletions.hidden(self._old, (one.number for one in self.copies.values()))
        found = (self._counterparts.of(o) for o in self.copies.values() if o.number not in hidden)
        return [other.theirs.number for other in found if other and other.hidden]

    def _choose_claimed(self) -> None:
        for edit in fields.edits_after(self._old, self._past.undelivered()):
            reason = marks.claim_of(self._old, edit.field)
            if reason and reason != Claim.COMPLETED:
                self.claimed[Claim(reason)] += objects.by_numbers(self._old, [edit.object])

    def _choose_new_objects(self) -> int:
        old = self._old
        numbers = {*objects.created_after(old, self._past.undelivered())}
        numbers.update(found.number for found in self.claimed[Claim.CREATED])
        # Hidden ones too: they come back if their deletion is given up or cancelled.
        hidden, displaced = deletions.hidden(old, numbers), []
        for found in objects.by_numbers(old, sorted(numbers)):
            other, own = self._counterparts.of(found), not self._ours.is_backfill(found.created)
            if other is None and not objects.by_ids(self._new, [found.id]):
                self.made[found.number] = found.id
            elif other is None or (own and other.hidden):
                displaced.append(found)
            elif other.kind is not Kind.SAME and own:
                self.rivals.append((found, other))
        self.backfilled.leave_out_orphans()
        count = len(self.made.keys() - hidden) + len(self.rivals)
        self._rescue(displaced)
        trashed = trash_generator.recoverable(old, (found.number for found in displaced))
        self.wanted.update(
            o.number for o in displaced if o.number in trashed and self._must_make(o)
        )
        return count

    def _spare_claimed(self) -> None:
        """Brings back what a claim would have spared, had it reached the group in time."""
        old = self._old
        parents: defaultdict[int, list[int]] = defaultdict(list)
        moves = [n for n, key in old.catalog.all_keys().items() if key.field == Claim.MOVED]
        # A merge claims the object itself. The reference that it dropped shows the parent.
        for source, parent in inrefs.dropped_targets(old, [*moves, *old.catalog.cascading]):
            parents[source] += [parent] * (parent != source)

        def cascaded(found: Object) -> bool:
            """If the parents that it left are there still, it was deleted for its own sake."""
            left = objects.by_numbers(old, parents[found.number])
            return not left or not all(map(self._counterparts.survives, left))

        spared = [*self.claimed[Claim.KEPT], *filter(cascaded, self.claimed[Claim.MOVED])]
        spared += [*self.claimed[Claim.EDITED], *self.claimed.pop(Claim.RESTORED, ())]
        self._rescue([found for found in spared if found.number not in self.made])

    def _rescue(self, level: list[Object]) -> None:
        """Makes again those that the group has deleted, with all that cascades from them."""
        cascading = self._old.catalog.cascading
        while level:
            done = self.wanted | deletions.hidden(self._old, (one.number for one in level))
            gone = [
                number
                for number, one in {one.number: one for one in level}.items()
                if number not in done
                if number in self.made
                or (not self._counterparts.survives(one) and self._must_make(one))
            ]
            self.wanted.update(gone)
            level = [inref.source for inref in inrefs.live(self._old, gone, cascading)]

    def _choose_references(self) -> list[Outref]:
        """What they need is added to the objects to create."""
        edited = outrefs.sources_set_after(self._old, self._past.undelivered())
        self._choose_unfinished(edited)
        sources = {o.number: o for o in objects.by_numbers(self._old, edited - self.made.keys())}
        own = []
        for outref in self._outrefs(sources):
            source = sources[outref.source]
            if self._past.is_undelivered(outref.author, outref.since) and not self.backfilled.defer(
                source, outref
            ):
                if self._counterparts.survives(source):
                    own.append(outref)
                else:
                    self.left_out[source.number] = source
        level = own + self._outrefs(self.made)
        while level:
            targets = {outref.target for outref in level} - self.made.keys() - {0}
            needed = [t for t in objects.by_numbers(self._old, targets) if self._must_make(t)]
            level = self._outrefs(target.number for target in needed)
        return [outref for outref in own if outref.source not in self.made]

    def _outrefs(self, sources: Iterable[int]) -> list[Outref]:
        """One in a field that nobody uses any more would bring its target back for nothing."""
        key = self._old.catalog.key
        return [r for r in outrefs.of(self._old, sources) if key(r.field) not in self._unused]

    def _choose_unfinished(self, edited: set[int]) -> None:
        """Adds the objects that the group removed because their references never came."""
        removed = unfinished.removed(self._new, self._old)
        for number in deletions.hidden(self._old, removed):
            del removed[number]
        for number in inrefs.with_all_referrers(
            self._old, sorted(edited & removed.keys()), removed
        ):
            if number not in self.made:
                self._must_make(removed[number])
                self.wanted.add(number)

    def _must_make(self, target: Object) -> bool:
        other = self._counterparts.of(target)
        if other is None or other.hidden or self._copies.is_abandoned(other.theirs):
            if existing := self.earlier_copy(target):
                self._reused[target.number] = existing.id
            else:
                id = self._copies.id(target)
                self.made[target.number], self.copies[id] = id, target
        return target.number in self.made
