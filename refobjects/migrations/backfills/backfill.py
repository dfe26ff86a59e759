"""Ending a revision: the new schema takes effect, and what the revision wrote becomes effectors.

Every replica runs the same backfill, at its own time, on the data that it has by then. So:

- A backfill leaves alone whatever a replica wrote at or beyond its revision. That is a user's edit
  in the new shape, or the same backfill's result, which must not be converted twice.
- Its writes are weak: they lose to any concurrent edit.
- It fills a new field only for objects that no other run is known to have seen as they are. Between
  concurrent runs, the one that saw the object's latest edit wins.
- It does not convert a value that missed an earlier revision's conversion, by arriving after it.
  The value's author will run both.
- A value that changes its type keeps its place in time, so the latest edit wins in either type.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.evolution import backfill_queue, reshape
from refobjects.evolution.backfill_queue import NewObject, Pointer, Work
from refobjects.generators import edits
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.workspace import UNSET, Key, Workspace, Written
from refobjects.protocol import clocks
from refobjects.protocol.effectors import Update, Value
from refobjects.protocol.schema import Field, Reference, Schema, Table
from refobjects.store import app_tables, fields, objects, outrefs, sql
from refobjects.store.sql import quote

_FILLED = clocks.weak_stamp(clocks.stamp(1))
"""The least stamp of a new field's backfill. It beats a later revision's work on the mere fill."""
_EDITED = clocks.stamp(clocks.MAX_TIME >> 10)
"""Stamps from here on stem from a user's edit, and smaller ones from backfills alone."""
_FRESHNESS = clocks.stamp(1024)
"""Divides an edit's stamp into a time that keeps its order, and is before any real one."""


class MissingTargets(SchemaMismatch):
    """A revision leaves visible objects without a required reference."""


class Outcome(NamedTuple):
    wrote: bool
    linked: bool


class Backfill:
    def __init__(
        self, writer: Writer, workspace: Workspace, revision: str, ran: Collection[str]
    ) -> None:
        """`ran` holds the revisions that have run before it in this transaction."""
        self._writer = writer
        self._store = writer.store
        self._workspace = workspace
        self._revision = revision
        self._past = Provenance(writer.store, workspace, revision, ran)
        self._known = _keys(writer.store.catalog.schema)
        self._converted = {
            (table.key, field.key): field.converted
            for table in writer.store.catalog.schema.tables
            for field in table.fields
        }

    def finish(self, schema: Schema) -> Outcome:
        written = self._workspace.close()
        schema = replace(schema, tables=tuple(map(self._with_conversions, schema.tables)))
        self._store.set_schema(schema)
        unset = {
            (table, ref): self._unset(table, ref)
            for table in schema.tables
            for ref in table.refs
            if ref.required
        }
        self._unpark(schema)
        work = self._structure(written)
        updates = [
            update
            for table in schema.tables
            for field in table.fields
            for update in self._updates(table, field, written)
        ]
        for update in updates:
            self._writer.emit(update)
        self._writer.applier.flush()
        linked = backfill_queue.perform(self._writer, work)
        for (table, ref), some in unset.items():
            self._require_targets(table, ref, some)
        return Outcome(bool(updates or work), linked)

    def _with_conversions(self, table: Table) -> Table:
        converted = self._workspace.updated & self._known
        marked = (
            replace(field, converted=self._revision)
            if (table.key, field.key) in converted
            else field
            for field in table.fields
        )
        return replace(table, fields=tuple(marked))

    def _unset(self, table: Table, ref: Reference) -> list[str]:
        query = f"SELECT id FROM {quote(table.name)} WHERE {quote(ref.place)} = ?"
        return sql.column(self._store.db.execute(query, (UNSET,)))

    def _unpark(self, schema: Schema) -> None:
        """Shows what newer replicas had already sent of the new models and fields."""
        store, references = self._store, []
        for table in schema.tables:
            for field in table.fields:
                if (table.key, field.key) not in self._known:
                    self._unpark_field(table, field)
            references += [
                store.catalog.number(table.key, ref.key)
                for ref in table.references
                if (table.key, ref.key) not in self._known
            ]
        if references:
            sources = outrefs.sources_in(store, references)
            shown = [one for one in objects.by_numbers(store, sources) if one.shown]
            self._writer.applier.projection.park(shown)
        reshape.show_all(self._writer)

    def _unpark_field(self, table: Table, field: Field) -> None:
        store = self._store
        parked = fields.unpark_column(store, store.catalog.number(table.key, field.key))
        values = app_tables.showable(field, list(parked.values()))
        app_tables.update(store.db, table, field.name, list(zip(values, parked, strict=True)))

    def _updates(self, table: Table, field: Field, written: Written) -> list[Update]:
        store, key = self._store, (table.key, field.key)
        values = written.values.get(key, {})
        if not values:
            return []
        subjects = self._past.find(table.key, values)
        numbers = [subjects[id].number for id in values]
        held = fields.stamps(store, store.catalog.number(*key), numbers)
        former = written.heirs.get(key)
        was = fields.stamps(store, store.catalog.find(table.key, former or "") or 0, numbers)
        earlier = self._converted.get((table.key, former or field.key), "")
        edited, cells, stamps = [], [], []
        for id, (old, new) in values.items():
            subject = subjects[id]
            last, changes = held.get(subject.number), type(old) is not type(new) or old != new
            seen = last.stamp if last else 0
            stamp = clocks.weak_stamp(seen)
            if former:
                edit = was.get(subject.number)
                stamp = edit.stamp if edit else 0
                stamp = stamp + _FILLED if stamp < _EDITED else clocks.weak_stamp(stamp)
                due = stamp > seen and (bool(edit) or not subject.is_newer)
                due = due and self._past.has_passed(edit.dot if edit else subject.created, earlier)
            elif key in self._known:
                dot = last.dot if last else subject.created
                due = (
                    changes
                    and not self._past.is_newer(*dot)
                    and self._past.has_passed(dot, earlier)
                )
            else:
                fresh = clocks.weak_stamp(clocks.stamp(subject.edited // _FRESHNESS))
                stamp = max(stamp, max(fresh, _FILLED) + clocks.is_weak(subject.edited))
                due = not subject.is_done and (_is_filled(seen) if last else changes)
            if due:
                edited.append(bytes.fromhex(id))
                cells.append(new)
                stamps.append(stamp)
        return [
            Update(*key, b"".join(edited[part]), cells[part], stamps[part])
            for part in edits.chunks(len(edited), [cells])
        ]

    def _structure(self, written: Written) -> Work:
        """The objects and references to make. A row that was inserted goes by what it is tied to.

        If it is tied only to objects that are done, an earlier run has made it, and a user may
        have deleted it since.
        """
        catalog = self._store.catalog
        new = set()
        for model, rows in written.rows.items():
            existing = self._past.find(model, rows)
            new |= {(model, id) for id in rows if id not in existing}
        pointers: list[tuple[Pointer, Key, Key]] = []
        ties: defaultdict[Key, list[bool]] = defaultdict(list)
        for table in catalog.schema.tables:
            for ref in table.references:
                for pointer, due in self._pointers(table, ref, written, new):
                    source = (table.key, pointer.source.hex())
                    target = (ref.target, pointer.target.hex())
                    if source not in new:
                        ties[target].append(due)
                    elif subject := self._past.subjects[ref.target].get(pointer.target.hex()):
                        ties[source].append(not subject.is_done)
                    if due:
                        pointers.append((pointer, source, target))
        wanted = {one for one in new if any(ties[one]) or not (ties[one] or self._past.is_repeat())}
        needs = defaultdict(list)
        for _, source, target in pointers:
            needs[source].append(target)
        level = list(wanted)
        while level:
            level = list({t for source in level for t in needs[source] if t in new} - wanted)
            wanted.update(level)
        work = Work([], [p for p, source, _ in pointers if source in wanted or source not in new])
        for model, id in sorted(wanted):
            row = written.rows[model][id]
            values: dict[str, object] = {f.key: row[f.key] for f in catalog.tables[model].fields}
            work.objects.append(NewObject(model, bytes.fromhex(id), values))
        return work

    def _pointers(
        self, table: Table, ref: Reference, written: Written, new: set[Key]
    ) -> Iterator[tuple[Pointer, bool]]:
        """What the revision put in one Ref or RefSet, each with whether it is to be written."""
        key, inserted = (table.key, ref.key), written.rows.get(table.key, {})
        pairs: list[tuple[str, Value]] = [*written.elements.get(key, [])]
        if not ref.many:
            pairs += [
                (id, now) for id, (was, now) in written.values.get(key, {}).items() if was != now
            ]
            pairs += [(id, row[ref.key]) for id, row in inserted.items() if row[ref.key]]
        if not pairs:
            return
        where = f"{table.name}.{ref.name}"
        targets = [self._past.id(target, where) for _, target in pairs]
        sources = self._past.find(table.key, (source for source, _ in pairs))
        existing = self._past.find(ref.target, (target.hex() for target in targets))
        held = defaultdict(list)
        numbers = {sources[source].number for source, _ in pairs if source in sources}
        for outref in outrefs.of(self._store, numbers, self._store.catalog.number(*key)):
            held[outref.source].append(outref)
        for (source, _), target in zip(pairs, targets, strict=True):
            for model, id, found in (
                (table.key, source, sources),
                (ref.target, target.hex(), existing),
            ):
                if (
                    id not in found
                    and (model, id) not in new
                    and (id != UNSET or ref.required or ref.many)
                ):
                    name = self._store.catalog.table_name(model)
                    raise self._workspace.refusal(
                        f"{where} names {name} {id}, which does not exist"
                    )
            subject = sources.get(source)
            values = held[subject.number] if subject else []
            if subject is None:
                due = True
            elif source in inserted:
                due = False
            elif ref.many:
                due = not subject.is_done
            elif values:
                due = not any(self._past.is_newer(*value.dot) for value in values)
            else:
                due = ref.required or not subject.is_done
            dots = [] if ref.many else [value.dot for value in values]
            yield Pointer(*key, bytes.fromhex(source), target, dots), due

    def _require_targets(self, table: Table, ref: Reference, unset: list[str]) -> None:
        """Refuses to hide what the user sees. What a later revision left without is just parked."""
        subjects = self._past.find(table.key, unset)
        lacking = {subjects[id].number: id for id in unset}
        self._writer.applier.projection.doubtful.update(lacking)
        self._writer.applier.flush()
        field = self._store.catalog.number(table.key, ref.key)
        for outref in outrefs.of(self._store, lacking, field):
            if outref.target:
                lacking.pop(outref.source, None)
        if missed := [id for id in lacking.values() if not subjects[id].is_done]:
            error = self._workspace.refusal(
                f"{table.name}.{ref.name} is required, and {len(missed):,} of its objects would "
                f"have no target or a deleted one. Have the revision set {ref.place}, as with "
                'op.execute("UPDATE ..."), or make the Ref optional'
            )
            labels = [
                self._store.catalog.label(table.key, bytes.fromhex(id)) for id in missed[:100]
            ]
            raise MissingTargets(str(error), objects=labels)


def _is_filled(stamp: int) -> bool:
    """Whether a write is a backfill's, and no user's edit came before it."""
    return clocks.is_weak(stamp) and stamp < _EDITED


def _keys(schema: Schema) -> set[Key]:
    return {
        (table.key, key)
        for table in schema.tables
        for key in (*(f.key for f in table.fields), *(r.key for r in table.references))
    }
