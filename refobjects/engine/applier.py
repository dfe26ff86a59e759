"""Runs effectors, local and remote alike.

`written` says that the ORM has already made an effector's change in the application's tables,
which leaves only the bookkeeping.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import repeat
from operator import itemgetter

from refobjects.engine import marks, plain_fields, same_id
from refobjects.engine.deletion_lifecycle import DeletionLifecycle
from refobjects.engine.footprint import Footprint
from refobjects.engine.link_batch import LinkBatch
from refobjects.engine.merging import merged_fields
from refobjects.engine.projection import Projection
from refobjects.protocol import clocks, ids, limits
from refobjects.protocol.claims import CLAIMS
from refobjects.protocol.effectors import (
    Admit,
    Column,
    Create,
    Delete,
    Effector,
    Empty,
    Evict,
    Link,
    Merge,
    Newer,
    Note,
    RefColumn,
    Step,
    Trash,
    Update,
    Value,
)
from refobjects.protocol.entries import Origin, malformed
from refobjects.protocol.merging.cells import Base
from refobjects.protocol.schema import Field, Table
from refobjects.store import app_tables, fields, local_sql, log, notes, objects
from refobjects.store.merging import states
from refobjects.store.objects import ObjectCache
from refobjects.store.outrefs import ReferenceId
from refobjects.store.store import Store

_BATCH = 50_000
_SOURCE_ID, _TARGET_ID = itemgetter(0), itemgetter(1)
"""Of a row that a `Link` adds or drops."""


class Applier:
    """Serves one write transaction. The tables are up to date only after `flush`."""

    def __init__(self, store: Store, footprint: Footprint, wall: Callable[[], int]) -> None:
        self._store = store
        self._wall = wall
        self._footprint = footprint
        self._links = LinkBatch(store)
        self._rows = 0
        self.objects = ObjectCache(store)
        self.merges = merged_fields.MergeBatch(store, self.objects)
        self.projection = Projection(store, self.objects, footprint)
        self.lifecycle = DeletionLifecycle(store, self.objects, self.projection, footprint)

    def apply(self, origin: Origin, effector: Effector, written: bool = False) -> None:
        if isinstance(effector, Link):
            self._link(origin, effector, written)
        elif isinstance(effector, Update):
            self._update(origin, effector, written)
        elif isinstance(effector, Create):
            self._create(origin, effector, written)
        elif isinstance(effector, Delete):
            self._links.flush()
            self.lifecycle.start(origin, effector)
            self._rows += 1
        elif isinstance(effector, Newer):
            self._newer(origin, effector, written)
        elif isinstance(effector, Note):
            self._footprint.notable = True
            notes.put(self._store, effector.topic, origin.author, effector.value)
        else:
            self._membership(origin, effector)
        if self._rows > _BATCH:
            self.flush()

    def _newer(self, origin: Origin, effector: Newer, written: bool) -> None:
        log.note_newer(self._store, origin.author, origin.counter)
        if isinstance(effector, Merge):
            self.merges.add(origin, effector, written)
            self._touch(effector.model, ids.unpack(effector.ids), written)
            self._rows += len(effector.changes)
        elif isinstance(effector, Trash):
            self.lifecycle.put_in_trash(origin, effector, self._wall())
        elif isinstance(effector, Empty):
            self.lifecycle.empty(origin, effector)
        else:
            self.lifecycle.restore(origin, effector)

    def flush(self) -> None:
        self._links.flush()
        self.merges.flush()
        self.projection.flush()
        self._footprint.find_duplicates()
        self.objects.shrink()
        self._rows = 0

    def _touch(self, model: str, touched: Iterable[bytes], written: bool = False) -> None:
        if self._store.db.placeholders and (table := self._store.catalog.tables.get(model)):
            local_sql.prepare(self._store, table.name)  # Its duplicates are looked for.
        self._footprint.touch(model, touched, written)

    def _create(self, origin: Origin, create: Create, written: bool) -> None:
        store, number = self._store, self._store.catalog.number
        created = ids.unpack(create.ids)
        if ids.NIL in created:
            raise malformed("an object has the nil id")
        sources = self.objects.insert(origin, number(create.model), created)
        if sources is None:
            self._create_again(origin, create, created)
            return
        table = store.catalog.tables.get(create.model)
        showable = table is not None
        targets = {}
        for ref in create.refs:
            field, wanted = number(create.model, ref.field), ids.unpack(ref.targets)
            numbers = self._existing(ref.model, wanted)
            self._links.create(origin, field, sources, numbers)
            self.lifecycle.referred_to(origin, field, sources, numbers)
            if known := store.catalog.references.get(field):
                targets[ref.field] = wanted
                if known.acyclic:  # New objects can only make a cycle among themselves.
                    self.projection.trees[field].update(n for n in numbers if n in sources)
                right = known.target == ref.model and not known.many
                showable = showable and right and self.objects.parked.isdisjoint(numbers)
        if not written:
            showable = showable and self._show(table, created, create.columns, targets)
            if not showable:
                self.objects.set_shown(sources, False)
                self.projection.doubtful.update(sources)
            if table and (lacking := _lacking(table, create)):
                self._stand_in(origin, table, lacking, sources, parked=not showable)
            for column in create.columns:
                field = number(create.model, column.field)
                if not showable or field not in store.catalog.fields:
                    fields.park(store, field, sources, column.values)
        self._touch(create.model, created, written)
        self._rows += len(created)

    def _stand_in(
        self, origin: Origin, table: Table, lacking: list[Field], sources: range, parked: bool
    ) -> None:
        """Notes the fields that a creation on another revision gave no value.

        For an older creation, the fill of a field that no backfill writes is its true value.
        """
        store, dot = self._store, (origin.author, origin.counter)
        older = {*origin.revision.split(",")} <= {"", *store.catalog.schema.lineage}
        for field in lacking:
            number = store.catalog.number(table.key, field.key)
            if field.backfilled or not older:
                fields.set_stamps(store, number, sources, repeat(clocks.STAND_IN), dot)
            if parked and field.required:
                fields.park(store, number, sources, repeat(field.fill))

    def _show(
        self,
        table: Table | None,
        created: list[bytes],
        columns: list[Column],
        targets: dict[str, list[bytes]],
    ) -> bool:
        """Inserts new objects straight into their table, unless a required reference is missing."""
        if table is None:
            return False
        given = {column.field: column.values for column in columns}
        rows: list[list[Value]] = [[id.hex() for id in created]]
        for field in table.fields:
            rows.append(
                app_tables.showable(field, given.get(field.key) or [field.fill] * len(created))
            )
        for ref in table.refs:
            wanted = targets.get(ref.key) or [ids.NIL] * len(created)
            if ref.required and ids.NIL in wanted:
                return False
            rows.append([None if id == ids.NIL else id.hex() for id in wanted])
        app_tables.insert(self._store, table, zip(*rows, strict=True))
        return True

    def _create_again(self, origin: Origin, create: Create, created: list[bytes]) -> None:
        """Creates objects of which some are known here.

        Either the author has purged them and uses their ids again, or two replicas created one id
        concurrently, as when a rejoin replays work that also arrives another way. Then they are
        one object, whose fields `same_id` settles, and all the references stay.
        """
        if len(set(created)) < len(created):
            raise malformed("an object is created twice")
        store, model = self._store, self._store.catalog.number(create.model)
        self.flush()
        self.lifecycle.purge_reused(origin, self.objects.numbers(model, created))
        known = {o.id: o for o in objects.by_ids(store, created) if o.model == model}
        new = [row for row, id in enumerate(created) if id not in known]
        if new:
            columns = [Column(c.field, [c.values[row] for row in new]) for c in create.columns]
            packed = b"".join(created[row] for row in new)
            self._create(origin, Create(create.model, packed, columns, []), False)
        if merged := {row: known[id] for row, id in enumerate(created) if id in known}:
            same_id.merge(store, origin, create, merged)
        untimed = Origin(origin.author, origin.counter, 0, origin.past)
        for ref in create.refs:
            self._link(untimed, _as_link(create.model, created, ref), False)
        self._touch(create.model, created)

    def _update(self, origin: Origin, update: Update, written: bool) -> None:
        store, edited = self._store, ids.unpack(update.ids)
        numbers = self.objects.numbers(store.catalog.number(update.model), edited)
        field = store.catalog.number(update.model, update.field)
        stamps = plain_fields.stamps_of(origin, update.stamps, len(edited))
        self.merges.flush_field(field)
        won = plain_fields.stamp_winners(store, origin, field, numbers, stamps)
        if merged := states.of_field(store, field, numbers):
            won = [row for row in won if numbers[row] not in merged]
            dot = (origin.author, origin.counter)
            bases = [
                Base.of(v, (max(s, 1), *dot)) for v, s in zip(update.values, stamps, strict=True)
            ]
            merged_fields.rebase(store, self.objects, field, numbers, edited, bases, merged)
        if not written and plain_fields.has_values(update.field):
            plain_fields.write(store, self.objects, field, numbers, edited, update.values, won)
        self._touch(update.model, edited, written)
        self._rows += len(edited)

    def _link(self, origin: Origin, link: Link, written: bool) -> None:
        number = self._store.catalog.number
        field, step = number(link.model, link.field, link.many), link.step
        known = self._store.catalog.references.get(field)
        if known and known.many != link.many:
            raise malformed("it takes a Ref for a RefSet, or a RefSet for a Ref")
        rows = [*link.added, *link.dropped]
        source_ids, target_ids = list(map(_SOURCE_ID, rows)), list(map(_TARGET_ID, rows))
        sources = self.objects.numbers(number(link.model), source_ids)
        targets = self.objects.numbers(number(link.target_model), target_ids)
        added = len(link.added)
        for row in range(added):
            if not sources[row] or (not targets[row] and target_ids[row] != ids.NIL):
                raise malformed("a reference names an object that does not exist")
            if step is Step.DROP_INREF or (link.many and not targets[row]):
                raise malformed("a reference is added where none can be")
            self._links.add(origin, step, sources[row], field, targets[row])
        if added and step is not Step.SET_OUTREF:
            self.lifecycle.referred_to(origin, field, sources[:added], targets[:added])
        for row, (_, _, author, counter) in enumerate(link.dropped, added):
            if step is Step.ADD_INREF or not origin.saw(author, counter):
                raise malformed("a reference is dropped that its author had not seen")
            id = ReferenceId(sources[row], field, targets[row], author, counter)
            self._links.drop(origin, step, id)
        if any(row[2:] == (origin.author, origin.counter) for row in link.dropped):
            self._links.flush()  # The same entry may add it again, under the same id.
        self._rows += len(rows)
        if link.field in CLAIMS:
            dot = (origin.author, origin.counter)
            marks.put(self._store, link.field, link.model, sources[:added], dot, origin.time)
            return
        if step in (Step.ADD_INREF, Step.DROP_INREF):
            return
        if known and known.acyclic:
            self.projection.trees[field].update(filter(None, sources))
        if written:
            if len(link.dropped) > 1 and not link.many:
                self.projection.set_conflicts(field, sources, set())
        elif link.many:
            pairs = self.projection.sets[field]
            for row, source in enumerate(sources):
                pairs[source, targets[row]] = (source_ids[row], target_ids[row])
        else:
            self.projection.refs[field].update(zip(sources, source_ids, strict=True))
        self._touch(link.model, source_ids, written)

    def _existing(self, model: str, wanted: list[bytes]) -> list[int]:
        numbers = self.objects.numbers(self._store.catalog.number(model), wanted)
        if numbers.count(0) != wanted.count(ids.NIL):
            raise malformed("a reference names an object that does not exist")
        return numbers

    def _membership(self, origin: Origin, effector: Admit | Evict) -> None:
        group = self._store.group
        self._footprint.notable = True
        if isinstance(effector, Admit):
            if len(group.members) >= limits.MEMBERS:
                raise malformed(f"a group admits at most {limits.MEMBERS} members")
            group.admit(origin, effector)
        elif effector.member in group.members:
            group.evict(origin, effector.member)
        else:
            raise malformed("an eviction names no member")


def _lacking(table: Table, create: Create) -> list[Field]:
    given = {column.field for column in create.columns}
    return [field for field in table.fields if field.key not in given]


def _as_link(model: str, created: list[bytes], ref: RefColumn) -> Link:
    pairs = zip(created, ids.unpack(ref.targets), strict=True)
    added = [(source, target) for source, target in pairs if target != ids.NIL]
    return Link(model, ref.field, ref.model, False, added, [])
