"""Doing an old replica's undelivered work again, as one transaction of its successor.

- A new object keeps its id. One that the work refers to and the group has deleted is created again
  from the old copy, under a new id. A mere edit brings nothing back.
- An edit beats the group's value. A reference replaces the values that the old replica had seen,
  so one that the group assigned meanwhile stays, as a conflict.
- A deletion is given up if the group has since referred into it, as a sync would have cancelled it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from uuid import UUID

from refobjects.engine import revisions
from refobjects.engine.writer import Writer
from refobjects.generators import reachability, unfinished
from refobjects.generators.edits import chunks
from refobjects.membership.rejoin import common_past, removed_work
from refobjects.protocol import clocks, ids
from refobjects.protocol.effectors import Column, Create, Link, Note, Update, Value
from refobjects.store import app_tables, deletions, fields, inrefs, notes, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.store import Store

_LinkKey = tuple[str, str, str, bool]
_CLAIM = "(rejoin)"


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
        self._usable: dict[int, bool] = {}

    def run(self) -> Outcome:
        old, writer = self._old, self._writer
        self._new.state.clock = max(self._new.state.clock, old.state.clock)
        self._repeat_notes()
        if not self._undelivered:
            return self._outcome
        dropped = removed_work.dropped_references(old, self._new, self._past)
        self._choose_new_objects()
        added = self._choose_references()
        copies = {now.bytes: was.bytes for was, now in self._outcome.recreated.items()}
        writer.emit(Note(unfinished.REPLAYED, self._past.note(writer.next_counter(), copies)))
        self._create()
        self._edit()
        self._claim(added)
        self._link(added, dropped)
        self._delete()
        return self._outcome

    def _repeat_notes(self) -> None:
        """Says of the new member what the old one had said of itself."""
        for topic, value in notes.of_member(self._old, self._old.group.me).items():
            if topic == revisions.TOPIC:  # Its counters would name entries of the new member.
                record = revisions.own(self._old)
                record.reached, record.backfills = dict.fromkeys(record.reached, 0), []
                revisions.tell(self._writer, record)
            elif topic != unfinished.REPLAYED:
                self._writer.emit(Note(topic, value))

    def _is_undelivered(self, author: int, counter: int) -> bool:
        return counter > self._undelivered.get(author, counter)

    def _counterpart(self, found: Object) -> Object | None:
        return objects.one(self._new, self._old.catalog.key(found.model).model, found.id)

    def _survives(self, found: Object) -> bool:
        """Whether the group has an object, and has not deleted it."""
        if found.number not in self._usable:
            theirs = self._counterpart(found)
            alive = theirs is not None and not deletions.hidden(self._new, [theirs.number])
            self._usable[found.number] = alive
        return self._usable[found.number]

    def _choose_new_objects(self) -> None:
        numbers = objects.created_after(self._old, self._undelivered)
        # Hidden ones too: they come back if their deletion is given up or cancelled.
        for found in objects.by_numbers(self._old, sorted(numbers)):
            if self._counterpart(found) is None:
                self._made[found.number] = found.id
        self._outcome.created = len(self._made) - len(deletions.hidden(self._old, self._made))

    def _choose_references(self) -> list[outrefs.Outref]:
        """The references to add. What they need is added to the objects to create."""
        edited = outrefs.sources_set_after(self._old, self._undelivered)
        self._choose_unfinished(edited)
        sources = objects.by_numbers(self._old, edited - self._made.keys())
        kept = [source.number for source in sources if self._is_editable(source)]
        edits = [
            outref
            for outref in outrefs.of(self._old, kept)
            if self._is_undelivered(outref.author, outref.since)
        ]
        level = edits + outrefs.of(self._old, self._made)
        while level:
            targets = {outref.target for outref in level} - self._made.keys() - {0}
            needed = [t for t in objects.by_numbers(self._old, targets) if self._must_make(t)]
            level = outrefs.of(self._old, [target.number for target in needed])
        edits = [outref for outref in edits if outref.source not in self._made]
        self._outcome.edited += len(edits)
        return edits + outrefs.of(self._old, self._made)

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
        if self._survives(found):
            return True
        if not self._is_undelivered(found.author, found.counter):
            described = self._old.catalog.describe(
                self._old.catalog.key(found.model).model, found.id
            )
            message = f"The edits to {described} were left out: the group has deleted it."
            if message not in self._outcome.skipped[-1:]:
                self._outcome.skipped.append(message)
        return False

    def _must_make(self, target: Object) -> bool:
        theirs = self._counterpart(target)
        if theirs is None or not self._survives(target) or self._is_abandoned(theirs):
            id = UUID(bytes=self._writer.context.rng.randbytes(ids.SIZE), version=4)
            self._made[target.number], self._copies[id.bytes] = id.bytes, target.number
            self._outcome.recreated[UUID(bytes=target.id)] = id
        return target.number in self._made

    def _is_abandoned(self, theirs: Object) -> bool:
        """Whether it is a "referenced" object that some member may be collecting."""
        return reachability.is_referenced(self._new, theirs.model) and any(
            reachability.unreachable(self._new, [theirs.number], self._writer.started)
        )

    def _values(self, some: list[Object]) -> dict[int, dict[str, Value]]:
        """The old values of objects of one model, by field key."""
        catalog = self._old.catalog
        values: dict[int, dict[str, Value]] = {found.number: {} for found in some}
        for (number, key), value in fields.parked(self._old, values).items():
            values[number][catalog.key(key).field] = value
        if table := catalog.models.get(some[0].model):
            shown = {found.id.hex(): found.number for found in some if found.shown}
            for id, *row in app_tables.select(self._old.db, table, shown):
                values[shown[id]].update(zip((f.key for f in table.fields), row, strict=False))
        return values

    def _by_model(self, numbers: Iterable[int]) -> Iterator[tuple[str, list[Object]]]:
        grouped = defaultdict(list)
        for found in objects.by_numbers(self._old, numbers):
            grouped[found.model].append(found)
        for model, some in grouped.items():
            for part in chunks(len(some)):
                yield self._old.catalog.key(model).model, some[part]

    def _create(self) -> None:
        for model, some in self._by_model(self._made):
            alike = defaultdict(list)
            for number, values in self._values(some).items():
                alike[tuple(sorted(values))].append((self._made[number], values))
            for keys, rows in alike.items():
                columns = [[values[key] for _, values in rows] for key in keys]
                for part in chunks(len(rows), columns):
                    packed = b"".join(id for id, _ in rows[part])
                    cut = [Column(key, c[part]) for key, c in zip(keys, columns, strict=True)]
                    self._writer.emit(Create(model, packed, cut, []))

    def _edit(self) -> None:
        stamped = defaultdict(list)
        for edit in fields.edits_after(self._old, self._undelivered):
            stamped[edit.object].append((self._old.catalog.key(edit.field).field, edit.stamp))
        for model, some in self._by_model(stamped):
            # An object that the group has only hidden gets its edits, in case it comes back.
            some = [
                o
                for o in some
                if o.number in self._made or self._is_editable(o) or self._counterpart(o)
            ]
            values = self._values(some) if some else {}
            edits = defaultdict(list)
            for found in some:
                id, own = self._made.get(found.number, found.id), values[found.number]
                for key, stamp in stamped[found.number]:
                    if key in own:
                        edits[key].append((id, own[key], stamp))
                        self._outcome.edited += found.number not in self._made
            for key, rows in edits.items():
                self._update(model, key, *map(list, zip(*rows, strict=True)))

    def _update(
        self, model: str, key: str, edited: list[bytes], values: list[Value], stamps: list[int]
    ) -> None:
        """Old stamps are kept where they suffice, in case the edits also arrive as they were."""
        number = self._new.catalog.number
        numbers = self._writer.applier.objects.numbers(number(model), edited)
        theirs = fields.stamps(self._new, number(model, key), numbers)
        for row, found in enumerate(numbers):
            if found in theirs and not clocks.is_weak(stamps[row]):
                stamps[row] = max(stamps[row], clocks.weak_stamp(theirs[found].stamp))
        for part in chunks(len(edited), [values]):
            packed = b"".join(edited[part])
            self._writer.emit(Update(model, key, packed, values[part], stamps[part]))

    def _claim(self, added: list[outrefs.Outref]) -> None:
        """Refers to the unfinished objects that are about to be completed, and lets go again.

        That cancels a `collect()` which another member may be running on them.
        """
        dot = (self._new.group.me, self._writer.next_counter())
        for model, some in self._by_model({r.source for r in added} - self._made.keys()):
            number = self._new.catalog.number(model)
            theirs = objects.by_ids(self._new, [found.id for found in some])
            if pairs := [(o.id, o.id) for o in theirs if o.model == number and not o.shown]:
                self._writer.emit(Link(model, _CLAIM, model, True, pairs, []))
                self._writer.emit(Link(model, _CLAIM, model, True, [], [p + dot for p in pairs]))

    def _link(self, added: list[outrefs.Outref], dropped: list[outrefs.Outref]) -> None:
        old, new = self._old, self._new
        source_ids = {o.number: o.id for o in objects.by_numbers(old, {r.source for r in added})}
        additions: defaultdict[_LinkKey, dict[tuple[bytes, bytes], None]] = defaultdict(dict)
        for outref in added:
            source = self._made.get(outref.source, source_ids[outref.source])
            target = self._made.get(outref.target, outref.target_id)
            additions[_link_key(old, outref)][source, target] = None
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
        for group in removed_work.deleted_groups(self._old, new, self._past, self._copies):
            if refusal := removed_work.delete_again(self._writer, group):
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
