"""Doing an old replica's undelivered work again, as one transaction of its successor.

- `choice` says which objects and references to make.
- An edit beats the group's value. A reference replaces the values that the old replica had seen,
  so one that the group assigned meanwhile stays, as a conflict.
- What the work needs and the group has in its trash is restored. Merged fields are joined.
- A deletion is given up if the group has since done what would have cancelled it.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from uuid import UUID

from refobjects.engine import deferred, revisions
from refobjects.engine.writer import Writer
from refobjects.evolution import backfill_queue, usage
from refobjects.generators import edits, reachability, trash_generator, unfinished
from refobjects.generators.chunks import chunks
from refobjects.membership.rejoin import common_past, doubts, removed_work
from refobjects.membership.rejoin.carried_revisions import CarriedRevisions
from refobjects.membership.rejoin.choice import Choice
from refobjects.membership.rejoin.counterparts import Counterparts
from refobjects.membership.rejoin.plain_values import PlainValues, by_model
from refobjects.protocol import clocks, ids
from refobjects.protocol.claims import Claim
from refobjects.protocol.effectors import Link, Note
from refobjects.store import (
    deletions,
    local_values,
    notes,
    objects,
    outrefs,
)
from refobjects.store.objects import Object
from refobjects.store.store import Store

_LinkKey = tuple[str, str, str, bool]


@dataclass
class Outcome:
    created: int = 0
    edited: int = 0
    """Fields and references."""
    deleted: int = 0
    recreated: dict[UUID, UUID] = field(default_factory=dict)
    discarded: dict[UUID, UUID] = field(default_factory=dict)
    """Like `recreated`, for the copies that show only if a replayed deletion is cancelled."""
    skipped: list[str] = field(default_factory=list)


class Replay:
    def __init__(self, old: Store, writer: Writer) -> None:
        self._old = old
        self._new = writer.store
        self._writer = writer
        self._past = common_past.CommonPast(old, writer.store)
        self._outcome = Outcome()
        self._counterparts = Counterparts(old, writer.store, self._past)
        self._choice = Choice(old, writer, self._past, self._counterparts)
        if trash_generator.restore(writer, self._choice.trashed()):
            self._counterparts = Counterparts(old, writer.store, self._past)
            self._choice = Choice(old, writer, self._past, self._counterparts)
        self._made = self._choice.made
        self._carried = CarriedRevisions(old, writer)
        self._values = PlainValues(old, writer, self._past, self._counterparts, self._carried)

    def run(self, released: set[tuple[str, str]]) -> Outcome:
        """`released` has the keys that the group has dropped."""
        old, new, choice, outcome = self._old, self._new, self._choice, self._outcome
        new.state.clock = max(new.state.clock, old.state.clock)
        outcome.created, outcome.edited = choice.created, len(choice.edited)
        outcome.recreated = {
            UUID(bytes=was.id): UUID(bytes=id) for id, was in choice.copies.items()
        }
        outcome.skipped += doubts.listed(
            old, new, self._past, self._counterparts, {*self._made.values()}
        )
        self._repeat_notes()
        self._values.dropped = released
        if self._past.undelivered():
            self._replay()
        else:
            self._edit()  # Writes may have been deferred in the old file.
        self._values.restore_released(released)
        backfill_queue.take_over(old, new, choice.backfilled.pointers, self._is_gone)
        return outcome

    def _is_gone(self, ours: Object) -> bool:
        return self._made.get(ours.number) != ours.id and not self._counterparts.of(ours)

    def _replay(self) -> None:
        dropped = removed_work.dropped_references(self._old, self._new, self._past)
        copies = {id: was.id for id, was in self._choice.copies.items()}
        self._writer.emit(Note(revisions.REPLAYED, self._past.note(revisions.REPLAY, copies)))
        self._values.create(self._made)
        self._edit()
        self._claim()
        self._link(self._choice.references, self._without_backfilled(dropped))
        self._delete()
        self._carried.tell()

    def _repeat_notes(self) -> None:
        """Says of the new member what the old one had said of itself."""
        local_values.put(self._new, usage.USED, local_values.get(self._old, usage.USED))
        self._carried.repeat_record(self._past)
        for topic, value in notes.of_member(self._old, self._old.group.me).items():
            if topic not in (revisions.TOPIC, revisions.REPLAYED, revisions.CARRIED):
                self._writer.emit(Note(topic, value))

    def _without_backfilled(self, dropped: list[outrefs.Outref]) -> list[outrefs.Outref]:
        """A reference that a backfill replaced goes only when the queue replaces it."""
        new = self._new
        ids = {o.number: o.id for o in objects.by_numbers(new, {r.source for r in dropped})}
        pointers = {(p.model, p.field, p.source): p for p in self._choice.backfilled.pointers}
        others = []
        for outref in dropped:
            pointer = pointers.get((*new.catalog.key(outref.field), ids[outref.source]))
            if pointer and not new.catalog.is_many(outref.field):
                pointer.replaces.append(outref.dot)
            else:
                others.append(outref)
        return others

    def _edit(self) -> None:
        edited, left_out = self._values.edited(self._made), dict(self._choice.left_out)
        writes: defaultdict[int, list[deferred.Write]] = defaultdict(list)
        for found, other in self._choice.rivals:
            merged, lost = self._values.merged(found, other, edited[found.number])
            if lost:
                model, doubt = (
                    self._old.catalog.key(found.model).model,
                    "which creation is the later",
                )
                self._outcome.skipped.append(doubts.told(self._old, model, found.id, doubt, lost))
            writes[other.theirs.number] += merged
        for model, some in by_model(self._old, edited):
            made = [self._made.get(found.number, ids.NIL) for found in some]
            numbers = self._writer.applier.objects.numbers(self._new.catalog.number(model), made)
            for found, number in zip(some, numbers, strict=True):
                own = sum(not clocks.is_weak(write.stamp) for write in edited[found.number])
                if own and not number and not self._counterparts.survives(found):
                    if copy := self._choice.earlier_copy(found):
                        number = copy.number
                        self._outcome.edited += own
                    else:
                        left_out[found.number] = found
                # An object that the group has only hidden gets its edits if it comes back.
                if not number and (counterpart := self._counterparts.of(found)):
                    number = counterpart.theirs.number
                    self._outcome.edited += own
                if number:
                    writes[number] += edited[found.number]
        self._values.write(writes)
        catalog = self._old.catalog
        self._outcome.skipped += [
            f"The edits to {catalog.describe(catalog.key(one.model).model, one.id)} were left "
            "out: the group has deleted it."
            for one in left_out.values()
            if not self._past.is_undelivered(*one.created)
        ]

    def _claim(self) -> None:
        """Cancels the deletions that other members may be making meanwhile.

        An unfinished object that is about to be completed is claimed too, against `collect()`.
        """
        cut_off, completed = unfinished.cut_off(self._new), []
        for found in objects.by_numbers(self._old, {r.source for r in self._choice.edited}):
            other = self._counterparts.of(found)
            if other and not other.theirs.shown and other.theirs.author in cut_off:
                completed.append(found)
        for reason, claimed in (self._choice.claimed | {Claim.COMPLETED: completed}).items():
            there = {
                o.number
                for o in claimed
                if o.number in self._made or self._counterparts.survives(o)
            }
            for model, some in by_model(self._old, sorted(there)):
                # A "referenced" object may be out of everyone's reach already.
                if reason != Claim.MOVED or not reachability.is_referenced(
                    self._old, some[0].model
                ):
                    named = [self._made.get(one.number, one.id) for one in some]
                    edits.claim_themselves(self._writer, reason, model, named)

    def _link(self, added: list[outrefs.Outref], dropped: list[outrefs.Outref]) -> None:
        old, new = self._old, self._new
        source_ids = {o.number: o.id for o in objects.by_numbers(old, {r.source for r in added})}
        additions: defaultdict[_LinkKey, dict[tuple[bytes, bytes], None]] = defaultdict(dict)
        for outref in added:
            source = self._made.get(outref.source, source_ids[outref.source])
            target = self._choice.target_id(outref)
            additions[_link_key(old, outref)][source, target] = None
            name = old.catalog.key(outref.field).field
            self._carried.replays(outref.dot, (source_ids[outref.source], name), (source, name))
        for key, distinct in additions.items():
            pairs = list(distinct)
            for part in chunks(len(pairs)):
                self._writer.emit(Link(*key, pairs[part], []))
        self._writer.applier.flush()

        source_ids = {o.number: o.id for o in objects.by_numbers(new, {r.source for r in dropped})}
        going = {r.id for r in dropped}
        staying = {(r.source, r.field) for r in outrefs.of(new, source_ids) if r.id not in going}
        drops = defaultdict(list)
        for outref in dropped:
            known = new.catalog.references.get(outref.field)
            replaced = (outref.source, outref.field) in staying
            if replaced or not (known and known.required):
                row = outref.dropped_from(source_ids[outref.source])
                drops[_link_key(new, outref)].append(row)
                self._outcome.edited += not replaced or new.catalog.is_many(outref.field)
        for key, rows in drops.items():
            for part in chunks(len(rows)):
                self._writer.emit(Link(*key, [], rows[part]))
        self._writer.applier.flush()

    def _delete(self) -> None:
        new, outcome = self._new, self._outcome
        originals = {id: was.number for id, was in self._choice.copies.items()}
        groups = removed_work.deleted_groups(
            self._old, new, self._past, self._counterparts, originals
        )
        for group, objection, period in groups:
            if refusal := objection or removed_work.delete_again(self._writer, group, period):
                outcome.skipped.append(refusal)
            else:
                outcome.deleted += sum(found.author != new.group.me for found in group)
        if not originals:
            return
        copies = objects.by_ids(new, list(originals))
        spare = [found for found in copies if originals[found.id] not in self._choice.wanted]
        removed_work.delete_again(self._writer, removed_work.unneeded(new, spare))
        hidden = deletions.hidden(new, (found.number for found in copies))
        gone = {found.id for found in copies if found.number in hidden}
        for was in [was for was, now in outcome.recreated.items() if now.bytes in gone]:
            outcome.discarded[was] = outcome.recreated.pop(was)


def _link_key(store: Store, outref: outrefs.Outref) -> _LinkKey:
    model, key = store.catalog.key(outref.field)
    target = store.catalog.key(outref.target_model).model if outref.target else model
    return model, key, target, store.catalog.is_many(outref.field)
