"""The plain and the merged fields in a replay: of the new objects, and of the edited ones.

A merged field's state is joined to the group's, so whatever part of it that has already is
harmless.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

from refobjects.engine import deferred, marks, plain_fields, same_id
from refobjects.engine.writer import Writer
from refobjects.generators import edits, merged_edits
from refobjects.generators.chunks import chunks
from refobjects.membership.rejoin.carried_revisions import CarriedRevisions
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.membership.rejoin.counterparts import Counterpart, Counterparts, Kind
from refobjects.protocol import clocks
from refobjects.protocol.effectors import Column, Create, Value
from refobjects.protocol.merging import cells
from refobjects.store import fields, objects
from refobjects.store.merging import states
from refobjects.store.objects import Object
from refobjects.store.store import Store


def by_model(store: Store, numbers: Iterable[int]) -> Iterator[tuple[str, list[Object]]]:
    """These objects, in batches of one model."""
    grouped = defaultdict(list)
    for found in objects.by_numbers(store, numbers):
        grouped[found.model].append(found)
    for model, some in grouped.items():
        for part in chunks(len(some)):
            yield store.catalog.key(model).model, some[part]


class PlainValues:
    def __init__(
        self,
        old: Store,
        writer: Writer,
        past: CommonPast,
        counterparts: Counterparts,
        carried: CarriedRevisions,
    ) -> None:
        self._old = old
        self._new = writer.store
        self._writer = writer
        self._past = past
        self._counterparts = counterparts
        self._carried = carried
        self.dropped: set[tuple[str, str]] = set()
        """The keys that the group has dropped. A stale state would pass for late work there."""

    def create(self, made: dict[int, bytes]) -> None:
        """`made` has the objects' old numbers, with their ids in the group."""
        for model, some in by_model(self._old, made):
            alike = defaultdict(list)
            for number, values in self._unmerged(some).items():
                alike[tuple(sorted(values))].append((made[number], values))
            for keys, rows in alike.items():
                columns = [[values[key] for _, values in rows] for key in keys]
                for part in chunks(len(rows), columns):
                    packed = b"".join(id for id, _ in rows[part])
                    cut = [Column(key, c[part]) for key, c in zip(keys, columns, strict=True)]
                    self._writer.emit(Create(model, packed, cut, []))
            for one in some:
                self._carried.replays(one.created, (one.id, ""), (made[one.number], ""))
        self._writer.applier.flush()

    def _unmerged(self, some: list[Object]) -> dict[int, dict[str, Value]]:
        """Their values, without the merged writes. Those follow as states."""
        values = plain_fields.read(self._old, some)
        for number, field, (kind, _, state) in states.of_objects(self._old, values):
            values[number][self._old.catalog.key(field).field] = cells.creation_value(kind, state)
        return values

    def edited(self, made: dict[int, bytes]) -> dict[int, list[deferred.Write]]:
        """By old object, the writes that the group lacks. A copy gets all of its original's."""
        old, key, vector = self._old, self._old.catalog.key, self._old.group.vector
        wanted = {edit.object for edit in fields.edits_after(old, self._past.undelivered())}
        wanted |= states.changed_after(old, self._past.common)
        found: defaultdict[int, list[deferred.Write]] = defaultdict(list)
        for model, some in by_model(old, sorted(wanted | made.keys())):
            values, ids = plain_fields.read(old, some), {one.number: one.id for one in some}
            stamps = {(n, field): stamp for n, field, stamp in fields.all_stamps(old, values)}
            for number, field, merged in states.of_objects(old, values):
                name, (kind, _, state) = key(field).field, merged
                values[number].pop(name, None)
                news = [dot for dot in merged.edits(vector) if self._past.is_undelivered(*dot)]
                if not news and number not in made and (model, name) in self.dropped:
                    continue
                at = clocks.weak_stamp(0)  # A weak one is not counted as an edit.
                if news and (own := stamps.get((number, field))):
                    at = clocks.edit_stamp(own.stamp)
                write = deferred.Write(model, name, number, cells.encode(state), at, kind)
                found[number].append(write)
                for dot in news[:1]:
                    now = made.get(number, ids[number])
                    self._carried.replays(dot, (ids[number], name), (now, name))
            for (number, field), stamp in stamps.items():
                name = key(field).field
                if name in values[number] and (
                    number in made or self._past.is_undelivered(*stamp.dot)
                ):
                    write = deferred.Write(model, name, number, values[number][name], stamp.stamp)
                    found[number].append(write)
                    now = made.get(number, ids[number])
                    self._carried.replays(stamp.dot, (ids[number], name), (now, name))
        for write in deferred.load(old):
            found[write.object].append(write)
        return found

    def write(self, writes: dict[int, list[deferred.Write]]) -> None:
        """`writes` is by the group's object. An edit beats the group's value.

        Its stamp is kept where that suffices, in case the edit also arrives as it was.
        """
        standing = {
            (number, self._new.catalog.key(field).field): stamp.stamp
            for number, field, stamp in fields.all_stamps(self._new, writes)
        }
        for number, some in writes.items():
            for write in some:
                write.object = number
                if not clocks.is_weak(write.stamp):
                    theirs = standing.get((number, write.field), 0)
                    write.stamp = max(write.stamp, clocks.weak_stamp(theirs))
        edits.update_stamped(self._writer, (write for some in writes.values() for write in some))

    def merged(
        self, ours: Object, other: Counterpart, edited: list[deferred.Write]
    ) -> tuple[list[deferred.Write], dict[str, Value]]:
        """The writes that make one object of two creations, and the values that are left out.

        Those are its plain ones, if the order of the two is not known. `edited` has its other
        writes, and is changed to suit.
        """
        model, theirs = self._old.catalog.key(ours.model).model, other.theirs
        own = self._unmerged([ours])[ours.number]
        time = marks.creation_times(self._old, [ours.number]).get(ours.number)
        if other.kind is Kind.FORMER:
            stamp = clocks.stamp(time or self._old.state.clock)
            stamped = {
                self._old.catalog.key(f).field
                for _, f, s in fields.all_stamps(self._old, [ours.number])
                if s.stamp >= clocks.EDITED
            }
            replaced = self._replacing_states(ours, theirs)
            edited[:] = [write for write in edited if write.field not in replaced]
            given = (k for k in own if k not in stamped and k not in replaced)
            writes = [deferred.Write(model, key, 0, own[key], stamp) for key in given]
            return [*writes, *replaced.values()], {}
        table = self._new.catalog.tables.get(model)
        kinds = {field.key: field.merged for field in table.fields} if table else {}
        # What it wrote before a field merged would otherwise take the place of the group's.
        edited[:] = [w if w.merging else same_id.as_merged(w, kinds.get(w.field)) for w in edited]
        for write in (write for write in edited if write.merging == "keys"):
            write.value = cells.encode(cells.lifted(cells.decode(write.value)))
        writes = same_id.outcome(self._new, model, theirs, own, time or 0)
        timed = time and marks.creation_times(self._new, [theirs.number]).get(theirs.number)
        kept = [write for write in writes if timed or write.merging]
        if len(kept) < len(writes):  # A backfill's results go with their sources.
            edited[:] = [write for write in edited if write.stamp >= clocks.EDITED or write.merging]
        lost = {write.field for write in writes} - {write.field for write in (*kept, *edited)}
        return kept, {key: value for key, value in own.items() if key in lost}

    def _replacing_states(self, ours: Object, theirs: Object) -> dict[str, deferred.Write]:
        """By key, the writes that give an earlier object's merged fields a later one's values."""
        old, found, hand = self._old, {}, merged_edits.hand(self._writer)
        values = plain_fields.read(old, [ours])[ours.number]
        own = {
            old.catalog.key(f).field: m.state for _, f, m in states.of_objects(old, [ours.number])
        }
        for _, field, (kind, _, state) in states.of_objects(self._new, [theirs.number]):
            model, key = self._new.catalog.key(field)
            if key in values:
                later = own.get(key) or cells.unedited(kind, values[key])
                whole = cells.encode(cells.replacing(kind, state, later, hand))
                found[key] = deferred.Write(model, key, 0, whole, clocks.weak_stamp(0), kind)
        return found

    def restore_released(self, released: set[tuple[str, str]]) -> None:
        """Keeps the old values of the fields that the group has let go of, and this replica uses.

        Its backfills will read them. They are no news to anyone, so nothing is logged.
        """
        new, cache = self._new, self._writer.applier.objects
        wanted = [number for number in new.catalog.fields if new.catalog.key(number) in released]
        for number, marked in fields.stand_ins(new, wanted).items():
            model, key = new.catalog.key(number)
            for theirs in marked:
                ours = objects.one(self._old, model, theirs.id)
                other = ours and self._counterparts.of(ours)
                if not (ours and other and other.kind is Kind.SAME):
                    continue
                values = plain_fields.read(self._old, [ours])[ours.number]
                if key in values:
                    some = cache.numbers(theirs.model, [theirs.id])
                    plain_fields.write(new, cache, number, some, [theirs.id], [values[key]], [0])
                    fields.remove_stamps(new, number, some)
                    stamps = fields.stamps(
                        self._old, self._old.catalog.number(model, key), [ours.number]
                    )
                    fields.set_stamps(
                        new, number, some, (s.stamp for s in stamps.values()), theirs.created
                    )
