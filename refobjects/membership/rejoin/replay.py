"""Doing an old replica's undelivered work again, as one transaction of its successor.

- A new object keeps its id. One that the work refers to, moved out of a deleted parent or kept in a
  merge, and that the group has deleted, is created again from the old copy, under a new id. A mere
  edit brings nothing back.
- An edit beats the group's value. A reference replaces the values that the old replica had seen,
  so one that the group assigned meanwhile stays, as a conflict.
- A deletion is given up if the group has since done what would have cancelled it.
- What a backfill wrote stays a backfill's: it gives way to whatever the group has.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from uuid import UUID

from refobjects.engine import deferred, marks, plain_fields, revisions
from refobjects.engine.writer import Writer
from refobjects.evolution import backfill_queue, usage
from refobjects.evolution.backfill_queue import Pointer
from refobjects.generators import edits, reachability, unfinished
from refobjects.generators.edits import chunks
from refobjects.membership.rejoin import common_past, doubts, removed_work
from refobjects.membership.rejoin.carried_revisions import CarriedRevisions
from refobjects.membership.rejoin.counterparts import Counterpart, Counterparts, Kind
from refobjects.membership.rejoin.plain_values import PlainValues, by_model
from refobjects.protocol import clocks, ids
from refobjects.protocol.claims import Claim
from refobjects.protocol.effectors import Link, Note
from refobjects.store import (
    deletions,
    fields,
    inrefs,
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
        self._undelivered = self._past.undelivered()
        self._outcome = Outcome()
        self._made: dict[int, bytes] = {}
        """The old objects to create, by their old numbers, with their ids in the group."""
        self._copies: dict[bytes, int] = {}
        """The old numbers of those that get a new id, by that id."""
        self._wanted: set[int] = set()
        """Those that are made again for their own sake, not as something's target."""
        self._listed: set[int] = set()
        self._backfilled: list[Pointer] = []
        self._rivals: list[tuple[Object, Counterpart]] = []
        """The new objects whose ids the group has used too."""
        self._counterparts = Counterparts(old, writer.store, self._past)
        self._carried = CarriedRevisions(old, writer)
        self._values = PlainValues(old, writer, self._past, self._counterparts, self._carried)

    def run(self, released: set[tuple[str, str]]) -> Outcome:
        """`released` has the keys that the group has dropped."""
        old, writer = self._old, self._writer
        self._new.state.clock = max(self._new.state.clock, old.state.clock)
        self._repeat_notes()
        self._outcome.skipped += doubts.listed(old, self._new, self._past, self._counterparts)
        if self._undelivered:
            self._replay()
        else:
            self._edit()
        self._values.restore_released(released)
        backfill_queue.take_over(old, writer.store, self._backfilled)
        return self._outcome

    def _replay(self) -> None:
        dropped = removed_work.dropped_references(self._old, self._new, self._past)
        self._choose_new_objects()
        claimed = self._choose_claimed()
        added = self._choose_references()
        copies = {now.bytes: was.bytes for was, now in self._outcome.recreated.items()}
        self._writer.emit(Note(revisions.REPLAYED, self._past.note(revisions.REPLAY, copies)))
        self._values.create(self._made)
        self._edit()
        self._claim(claimed, added)
        self._link(added, self._without_backfilled(dropped))
        self._delete()
        self._carried.tell()

    def _repeat_notes(self) -> None:
        """Says of the new member what the old one had said of itself."""
        local_values.put(self._new, usage.USED, local_values.get(self._old, usage.USED))
        self._carried.repeat_record(self._past)
        for topic, value in notes.of_member(self._old, self._old.group.me).items():
            if topic not in (revisions.TOPIC, revisions.REPLAYED, revisions.CARRIED):
                self._writer.emit(Note(topic, value))

    def _choose_new_objects(self) -> None:
        old = self._old
        numbers = {*objects.created_after(old, self._undelivered)}
        marked = fields.edits_after(old, self._undelivered)
        numbers.update(
            one.object for one in marked if marks.claim_of(old, one.field) == Claim.CREATED
        )
        created = objects.by_numbers(old, sorted(numbers))
        # Hidden ones too: they come back if their deletion is given up or cancelled.
        hidden = deletions.hidden(old, (found.number for found in created))
        for found in created:
            other, own = self._counterparts.of(found), not self._carried.is_backfill(found.created)
            if other is None and not objects.by_ids(self._new, [found.id]):
                self._made[found.number] = found.id
            elif other is None or (own and other.hidden):
                if found.number not in hidden:
                    self._rescue(found)
            elif other.kind is not Kind.SAME and own:
                self._rivals.append((found, other))
        self._outcome.created = len(self._made.keys() - hidden) + len(self._rivals)

    def _choose_claimed(self) -> dict[Claim, list[Object]]:
        """Spares what a claim would have spared. Returns the objects to claim again."""
        old, claimed = self._old, defaultdict(list)
        parents = defaultdict(list)
        moves = [n for n, key in old.catalog.all_keys().items() if key.field == Claim.MOVED]
        for source, parent in inrefs.dropped_targets(old, moves):
            parents[source].append(parent)
        for edit in fields.edits_after(old, self._undelivered):
            reason = marks.claim_of(old, edit.field)
            if reason in (Claim.CREATED, Claim.MOVED, Claim.KEPT):
                [found] = objects.by_numbers(old, [edit.object])
                left = objects.by_numbers(old, parents[found.number])
                # If the parents that it left are there still, it was deleted for its own sake.
                cascaded = not left or not all(map(self._counterparts.survives, left))
                spared = reason == Claim.KEPT or (reason == Claim.MOVED and cascaded)
                if (
                    spared
                    and found.number not in self._made
                    and not deletions.hidden(old, [found.number])
                ):
                    self._rescue(found)
                claimed[Claim(reason)].append(found)
        return claimed

    def _rescue(self, found: Object) -> None:
        """If the group has deleted an object, makes it again with all that cascades from it."""
        references = self._old.catalog.references
        cascading = [number for number, ref in references.items() if ref.on_delete == "cascade"]
        level = [found]
        while level:
            gone = [
                one.number
                for one in level
                if one.number not in self._wanted
                and (one.number in self._made or not self._counterparts.survives(one))
                and (one.number in self._made or self._must_make(one))
            ]
            self._wanted.update(gone)
            level = [r.source for r in inrefs.live(self._old, gone, cascading) if not r.hidden_by]

    def _choose_references(self) -> list[outrefs.Outref]:
        """The references to add. What they need is added to the objects to create."""
        edited = outrefs.sources_set_after(self._old, self._undelivered)
        self._choose_unfinished(edited)
        sources = {o.number: o for o in objects.by_numbers(self._old, edited - self._made.keys())}
        own = []
        for outref in outrefs.of(self._old, sources):
            if not self._past.is_undelivered(outref.author, outref.since):
                continue
            if (
                self._carried.is_backfill(outref.dot)
                and outref.field in self._old.catalog.references
            ):
                self._defer(sources[outref.source], outref)
            elif self._is_editable(sources[outref.source]):
                own.append(outref)
        level = own + outrefs.of(self._old, self._made)
        while level:
            targets = {outref.target for outref in level} - self._made.keys() - {0}
            needed = [t for t in objects.by_numbers(self._old, targets) if self._must_make(t)]
            level = outrefs.of(self._old, [target.number for target in needed])
        own = [outref for outref in own if outref.source not in self._made]
        self._outcome.edited += len(own)
        return own + outrefs.of(self._old, self._made)

    def _defer(self, source: Object, outref: outrefs.Outref) -> None:
        """Leaves a backfill's reference to the queue, unless a run in the group has had its say."""
        other, ref = self._counterparts.of(source), self._old.catalog.references[outref.field]
        record = revisions.Records(self._old).of(outref.author) or revisions.Record()
        ran = [revision for revision, since in record.reached.items() if since == outref.counter]
        records = revisions.Records(self._new)
        done = other and any(records.is_covered(other.theirs.created, one) for one in ran)
        if other and (ref.required or not done):
            key = self._old.catalog.key(outref.field)
            self._backfilled.append(Pointer(*key, source.id, outref.target_id))

    def _without_backfilled(self, dropped: list[outrefs.Outref]) -> list[outrefs.Outref]:
        """A reference that a backfill replaced goes only when the queue replaces it."""
        new = self._new
        ids = {o.number: o.id for o in objects.by_numbers(new, {r.source for r in dropped})}
        pointers = {(p.model, p.field, p.source): p for p in self._backfilled}
        others = []
        for outref in dropped:
            pointer = pointers.get((*new.catalog.key(outref.field), ids[outref.source]))
            if pointer and not new.catalog.is_many(outref.field):
                pointer.replaces.append(outref.dot)
            else:
                others.append(outref)
        return others

    def _choose_unfinished(self, edited: set[int]) -> None:
        """Adds the objects that the group removed because their references never came."""
        removed = unfinished.removed(self._new, self._old)
        for number in deletions.hidden(self._old, removed):
            del removed[number]
        for number in inrefs.with_all_referrers(
            self._old, sorted(edited & removed.keys()), removed
        ):
            if number not in self._made:
                self._must_make(removed[number])
                self._wanted.add(number)

    def _is_editable(self, found: Object) -> bool:
        if self._counterparts.survives(found):
            return True
        if not self._past.is_undelivered(*found.created) and found.number not in self._listed:
            self._listed.add(found.number)
            catalog = self._old.catalog
            described = catalog.describe(catalog.key(found.model).model, found.id)
            self._outcome.skipped.append(
                f"The edits to {described} were left out: the group has deleted it."
            )
        return False

    def _must_make(self, target: Object) -> bool:
        other = self._counterparts.of(target)
        if other is None or other.hidden or self._is_abandoned(other.theirs):
            id = UUID(bytes=self._writer.context.rng.randbytes(ids.SIZE), version=4)
            self._made[target.number], self._copies[id.bytes] = id.bytes, target.number
            self._outcome.recreated[UUID(bytes=target.id)] = id
        return target.number in self._made

    def _is_abandoned(self, theirs: Object) -> bool:
        """Whether it is a "referenced" object that some member may be collecting."""
        return reachability.is_referenced(self._new, theirs.model) and any(
            reachability.unreachable(self._new, [theirs.number], self._writer.started)
        )

    def _edit(self) -> None:
        edited = self._values.edited(self._made)
        writes: defaultdict[int, list[deferred.Write]] = defaultdict(list)
        for found, other in self._rivals:
            if (merged := self._values.merged(found, other)) is None:
                values = plain_fields.read(self._old, [found])[found.number]
                model = self._old.catalog.key(found.model).model
                doubt = doubts.told(
                    self._old, model, found.id, "which creation is the later", values
                )
                self._outcome.skipped.append(doubt)
            writes[other.theirs.number] += merged or []
        for model, some in by_model(self._old, edited):
            made = [self._made.get(found.number, ids.NIL) for found in some]
            numbers = self._writer.applier.objects.numbers(self._new.catalog.number(model), made)
            for found, number in zip(some, numbers, strict=True):
                own = sum(not clocks.is_weak(write.stamp) for write in edited[found.number])
                if not number and own:
                    self._is_editable(found)
                # An object that the group has only hidden gets its edits if it comes back.
                if not number and (counterpart := self._counterparts.of(found)):
                    number = counterpart.theirs.number
                    self._outcome.edited += own
                if number:
                    writes[number] += edited[found.number]
        self._values.write(writes)

    def _claim(self, claimed: dict[Claim, list[Object]], added: list[outrefs.Outref]) -> None:
        """Cancels the deletions that other members may be making meanwhile.

        An unfinished object that is about to be completed is claimed too, against `collect()`.
        """
        sources = objects.by_numbers(self._old, {r.source for r in added} - self._made.keys())
        others = [(found, self._counterparts.of(found)) for found in sources]
        claimed[Claim.COMPLETED] = [
            one for one, other in others if other and not other.theirs.shown
        ]
        for reason, found in claimed.items():
            for model, some in by_model(self._old, sorted({one.number for one in found})):
                if reason is Claim.MOVED and reachability.is_referenced(self._old, some[0].model):
                    continue
                there = [
                    o for o in some if o.number in self._made or self._counterparts.survives(o)
                ]
                named = [self._made.get(one.number, one.id) for one in there]
                edits.claim_themselves(self._writer, reason, model, named)

    def _link(self, added: list[outrefs.Outref], dropped: list[outrefs.Outref]) -> None:
        old, new = self._old, self._new
        source_ids = {o.number: o.id for o in objects.by_numbers(old, {r.source for r in added})}
        additions: defaultdict[_LinkKey, dict[tuple[bytes, bytes], None]] = defaultdict(dict)
        for outref in added:
            source = self._made.get(outref.source, source_ids[outref.source])
            target = self._made.get(outref.target, outref.target_id)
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
        groups = removed_work.deleted_groups(
            self._old, new, self._past, self._counterparts, self._copies
        )
        for group, objection in groups:
            if refusal := objection or removed_work.delete_again(self._writer, group):
                outcome.skipped.append(refusal)
            else:
                outcome.deleted += sum(found.author != new.group.me for found in group)
        if not self._copies:
            return
        copies = objects.by_ids(new, list(self._copies))
        spare = [found for found in copies if self._copies[found.id] not in self._wanted]
        removed_work.delete_again(self._writer, removed_work.unneeded(new, spare))
        hidden = deletions.hidden(new, (found.number for found in copies))
        gone = {found.id for found in copies if found.number in hidden}
        for was in [was for was, now in outcome.recreated.items() if now.bytes in gone]:
            outcome.discarded[was] = outcome.recreated.pop(was)


def _link_key(store: Store, outref: outrefs.Outref) -> _LinkKey:
    model, key = store.catalog.key(outref.field)
    target = store.catalog.key(outref.target_model).model if outref.target else model
    return model, key, target, store.catalog.is_many(outref.field)
