"""Agreeing on the keys of rewritten fields, with members that ran a revision and kept the old key.

Release 1 converts a column under its key. Such a file stays as it is, and goes on syncing with
release 1, until some member runs that revision under a new key. It then *adopts* that key. The
values that were written under the old key in the new shape are *absorbed*: logged under the new.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

from msgspec.structs import replace

from refobjects.engine import deferred, marks, revisions
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.evolution import reshape
from refobjects.generators import edits
from refobjects.protocol import clocks
from refobjects.protocol.clocks import Dot
from refobjects.protocol.schema import Field, Retired, Schema, Table, split_key
from refobjects.store import fields, objects
from refobjects.store.merging import states
from refobjects.store.store import Store


def known(records: Records) -> set[Retired]:
    """The rewrites that any member has told of."""
    return {one for record in records.all().values() for one in record.rewrites}


def with_known(store: Store, schema: Schema) -> Schema:
    """A schema that lists the rewrites which other members have told of, too."""
    return replace(schema, retired=(*schema.retired, *known(Records(store)) - {*schema.retired}))


def to_adopt(
    store: Store, more: Collection[Retired] = ()
) -> Iterator[tuple[Table, Field, Retired]]:
    """The rewrites by this replica's own revisions that its keys do not show, oldest first."""
    order = {revision: at for at, revision in enumerate(store.catalog.schema.lineage)}
    told = [r for r in {*known(Records(store)), *more} if r.revision in order and r.is_rewrite]
    for rewrite in sorted(told, key=lambda one: (order[one.revision], one.model, one.field)):
        table = store.catalog.tables.get(rewrite.model)
        for field in table.fields if table else ():
            first, own = split_key(field.key)
            later = all(order.get(one, 0) < order[rewrite.revision] for one in own)
            if table and later and first == split_key(rewrite.successor)[0]:
                yield table, field, rewrite


def adopt(writer: Writer, more: Collection[Retired] = ()) -> None:
    """Takes the keys that other members have told of, and these too."""
    store, adopted = writer.store, []
    while found := next(to_adopt(store, more), None):
        (table, old, told), schema = found, store.catalog.schema
        adopted.append(rewrite := replace(told, field=old.key))
        # If release 1 converted it again later, it has yet to adopt that revision's key.
        converted = "" if old.converted == rewrite.revision else old.converted
        new = replace(old, key=rewrite.successor, converted=converted, backfilled=rewrite.revision)
        changed = replace(table, fields=tuple(new if one is old else one for one in table.fields))
        fields.park_column(store, table, old, {})
        store.set_schema(
            replace(
                schema,
                tables=tuple(changed if one is table else one for one in schema.tables),
                retired=(*schema.retired, rewrite),
                needs=",".join(sorted({*schema.needs.split(","), rewrite.revision} - {""})),
            )
        )
        reshape.reveal(store, changed, new)
    if not adopted:
        return
    record = revisions.own(store)
    record.adopted += [(one, writer.next_counter()) for one in adopted]
    writer.emit(revisions.note(record))
    absorb(writer)
    for table in store.catalog.schema.tables:
        for field in table.fields:
            if any((one.model, one.successor) == (table.key, field.key) for one in adopted):
                reshape.blank_stand_ins(store, table, field)
    writer.footprint.overflowed = True


def laggards(store: Store) -> dict[int, int]:
    """The members that write under a key which is rewritten here, with their counters."""
    records, rewrites = Records(store), store.catalog.schema.rewrites
    return {
        member: counter
        for member, counter in store.group.vector.items()
        if any(records.kept_key(member, rewrite, still=True) for rewrite in rewrites)
    }


class InPlace:
    """Tells which values under a rewritten field's old key are in the new shape already."""

    def __init__(self, store: Store, records: Records, rewrite: Retired) -> None:
        self._members = {
            m: records.adopted_at(m, rewrite)
            for m in store.group.members
            if records.kept_key(m, rewrite)
        }
        """Each with the counter from which it writes under the new key."""
        runs = (record.seen for m, record in records.all().items() if m in self._members)
        self._vectors = [seen[rewrite.revision] for seen in runs if rewrite.revision in seen]

    def __bool__(self) -> bool:
        return bool(self._members)

    def __contains__(self, dot: Dot) -> bool:
        """A value that such a member's run saw and left alone is the same in both shapes."""
        if dot[0] in self._members:
            return dot[1] < self._members[dot[0]]
        return any(vector.get(dot[0], 0) >= dot[1] for vector in self._vectors)


def to_absorb(store: Store) -> Iterator[tuple[int, deferred.Write]]:
    """Each such value with the number of its old key."""
    records, schema = Records(store), store.catalog.schema
    later = {(one.model, one.field): one for one in schema.rewrites}
    shapes = {one: InPlace(store, records, one) for one in later.values()}
    for rewrite in (one for one, in_place in shapes.items() if in_place):
        number = store.catalog.number(rewrite.model, rewrite.field)
        values = fields.parked_column(store, number)
        stamps, times = fields.stamps(store, number, values), marks.creation_times(store, values)
        merging = deferred.winning(store, deferred.load(store)).get(
            (rewrite.model, rewrite.field), {}
        )
        merged = states.of_field(store, number, values)
        for one in objects.by_numbers(store, values.keys() - merging.keys()):
            stamp = stamps.get(one.number)
            dot = stamp.dot if stamp else one.created
            if dot not in shapes[rewrite] or (stamp and stamp.stamp == clocks.STAND_IN):
                continue
            if not records.is_known(dot, (one.id, rewrite.field)):
                continue  # A revision that is not known here may have changed its shape again.
            if one.number in merged and _will_adopt(store, records, dot[0], rewrite):
                continue  # Its author's next edits need the state, and it will absorb them all.
            last = rewrite
            while (step := later.get((last.model, last.successor))) and dot in shapes[step]:
                last = step
            at = stamp.stamp if stamp else clocks.creation_stamp(times.get(one.number, 0))
            if at < clocks.EDITED and _was_given(store, last, one.number):
                continue  # Release 1 showed a stand-in for it, and made no note of that.
            write = deferred.Write(
                last.model, last.successor, one.number, values[one.number], at | 1
            )
            yield number, write


def _will_adopt(store: Store, records: Records, member: int, rewrite: Retired) -> bool:
    return store.group.members[member].active and records.kept_key(member, rewrite, still=True)


def _was_given(store: Store, rewrite: Retired, number: int) -> bool:
    """Whether an object's creation gave it its value under the new key."""
    field = store.catalog.number(rewrite.model, rewrite.successor)
    held = field in store.catalog.fields or (number, field) in fields.parked(store, [number])
    return held and not fields.stamps(store, field, [number])


def absorb(writer: Writer) -> None:
    """The old key lets go of them, so that no rejoin replays them as values of the old shape."""
    store, found = writer.store, list(to_absorb(writer.store))
    for number in {number for number, _ in found}:
        fields.set_stand_ins(store, number, (write.object for n, write in found if n == number))
    edits.update_stamped(writer, (write for _, write in found))
