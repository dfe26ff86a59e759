"""Keeping a backfill's objects and references from counting as a user's work in a replay.

Its references go to the backfills' queue, and so give way to a user's in the group.
"""

from __future__ import annotations

from refobjects.engine.revisions import Record, Records
from refobjects.evolution import ranking
from refobjects.evolution.backfill_queue import Pointer
from refobjects.membership.rejoin.counterparts import Counterparts
from refobjects.protocol import clocks
from refobjects.protocol.clocks import Dot
from refobjects.store import fields, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.outrefs import Outref
from refobjects.store.store import Store


class Backfilled:
    def __init__(
        self, old: Store, new: Store, counterparts: Counterparts, made: dict[int, bytes]
    ) -> None:
        """`made` is the replay's choice of objects, as that grows."""
        self._old, self._new = old, new
        self._ours, self._theirs = Records(old), Records(new)
        self._counterparts = counterparts
        self._made = made
        self.pointers: list[Pointer] = []

    def leave_out_orphans(self) -> None:
        """A row that a backfill made for an object brings nothing back, unless a user edited it."""
        old = self._old
        made = objects.by_numbers(old, self._made)
        rows = {one.number for one in made if self._ours.is_backfill(one.created)}
        rows -= {n for n, _, write in fields.all_stamps(old, rows) if write.stamp >= clocks.EDITED}
        references = [r for r in outrefs.of(old, rows) if r.target]
        rows -= {r.source for r in references if not self._ours.is_backfill(r.dot)}
        targets = objects.by_numbers(old, {r.target for r in references} - self._made.keys())
        gone = {one.number for one in targets if not self._counterparts.survives(one)}
        while gone := {r.source for r in references if r.target in gone} & rows & self._made.keys():
            for number in gone:
                del self._made[number]

    def defer(self, source: Object, outref: Outref) -> bool:
        """Takes a backfill's reference out of the replay, unless its source needs a copy to show.

        It goes to the queue, unless a run in the group has seen what it was made from.
        """
        ref = self._old.catalog.references.get(outref.field)
        if ref is None or not self._ours.is_backfill(outref.dot):
            return False
        other, key = self._counterparts.of(source), self._old.catalog.key(outref.field)
        if other is None:
            return True
        lacking = not outrefs.of(self._new, [other.theirs.number], self._new.catalog.number(*key))
        if ref.required and lacking and not other.hidden and not self._has_target(outref):
            return False
        standing = ranking.stamps(self._new, *key, [other.theirs.number]).values()
        pointer = self._pointer(source.id, outref)
        outranks = pointer.stamp > max(standing, default=0)
        if ref.required or outranks or not self._is_covered(other.theirs, outref.dot):
            self.pointers.append(pointer)
        return True

    def defer_new(self, outref: Outref) -> bool:
        """The same for a Ref of an object that is to be made."""
        ref = self._old.catalog.references.get(outref.field)
        if not ref or ref.many or not outref.target or not self._ours.is_backfill(outref.dot):
            return False
        if deferred := self._has_target(outref):
            self.pointers.append(self._pointer(self._made[outref.source], outref))
        return deferred

    def _pointer(self, source: bytes, outref: Outref) -> Pointer:
        key = self._old.catalog.key(outref.field)
        stamp = ranking.stamps(self._old, *key, [outref.source]).get(outref.source, 0)
        return Pointer(*key, source, self._made.get(outref.target, outref.target_id), stamp=stamp)

    def _is_covered(self, theirs: Object, run: Dot) -> bool:
        """Whether the group has put an object through every backfill that an entry ran."""
        record = self._ours.of(run[0]) or Record()
        ran = [revision for revision in record.seen if record.reached.get(revision) == run[1]]
        covered = all(self._theirs.is_covered(theirs.created, revision) for revision in ran)
        return bool(ran) and covered and theirs.id not in self._theirs.owed

    def _has_target(self, outref: Outref) -> bool:
        (target,) = objects.by_numbers(self._old, [outref.target])
        return self._made.get(target.number) == target.id or self._counterparts.survives(target)
