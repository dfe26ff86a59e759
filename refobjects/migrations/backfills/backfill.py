"""Ending a revision: the new schema takes effect, and what the revision wrote becomes effectors.

Every replica runs the same backfill, at its own time, on the data that it has by then. `results`
has the rules for plain fields. For the rest:

- A backfill leaves alone a reference that a replica made at or beyond its revision.
- It adds references, and the rows that they need, only for objects that no other run is known to
  have seen as they are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.evolution import backfill_queue, reshape, rewriting
from refobjects.evolution.backfill_queue import NewObject, Pointer, Work
from refobjects.generators import edits
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.results import Results
from refobjects.migrations.backfills.workspace import UNSET, Workspace, Written, stable_id
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Reference, Schema, Table
from refobjects.store import deletions, objects, outrefs, sql
from refobjects.store.sql import quote


class MissingTargets(SchemaMismatch):
    """A revision leaves visible objects without a required reference."""


class Outcome(NamedTuple):
    wrote: bool
    linked: bool


class Backfill:
    def __init__(self, writer: Writer, workspace: Workspace, revision: str) -> None:
        self._writer = writer
        self._store = writer.store
        self._workspace = workspace
        self._revision = revision
        self._past = Provenance(writer, workspace, revision)
        self._before = writer.store.catalog.schema

    def finish(self, schema: Schema) -> Outcome:
        store, written = self._store, self._workspace.close()
        schema = replace(schema, tables=tuple(self._marked(t, written) for t in schema.tables))
        if written.results:
            schema = replace(schema, backfills=(*schema.backfills, self._revision))
        store.set_schema(schema)
        unset = {
            (table, ref): self._unset(table, ref)
            for table in schema.tables
            for ref in table.refs
            if ref.required
        }
        known = self._before.keys
        new = [(t, f) for t in schema.tables for f in t.fields if (t.key, f.key) not in known]
        for table, field in new:
            reshape.reveal(store, table, field)
        self._reveal_references(known)
        work = self._structure(written)
        results = Results(self._workspace, self._past, list(self._before.tables))
        writes = [
            write
            for table, field in new
            if field.backfilled
            for write in results.writes(table.key, field.key, written.results[table.key, field.key])
        ]
        edits.update_stamped(self._writer, writes)
        rewriting.absorb(self._writer)
        for table, field in new:
            reshape.blank_stand_ins(store, table, field)
        reshape.show_all(self._writer)
        linked = backfill_queue.perform(self._writer, work)
        for (table, ref), some in unset.items():
            self._require_targets(table, ref, some)
        return Outcome(bool(writes or work), linked)

    def _marked(self, table: Table, written: Written) -> Table:
        marked = (
            replace(field, backfilled=self._revision)
            if (table.key, field.key) in written.results.keys() - self._workspace.existing
            else field
            for field in table.fields
        )
        return replace(table, fields=tuple(marked))

    def _unset(self, table: Table, ref: Reference) -> list[str]:
        query = f"SELECT id FROM {quote(table.name)} WHERE {quote(ref.place)} = ?"
        return sql.column(self._store.db.execute(query, (UNSET,)))

    def _reveal_references(self, known: set[Key]) -> None:
        """Parks the objects that newer replicas gave a new reference, to show them with it."""
        store = self._store
        references = [
            store.catalog.number(table.key, ref.key)
            for table in store.catalog.schema.tables
            for ref in table.references
            if (table.key, ref.key) not in known
        ]
        if references:
            sources = outrefs.sources_in(store, references)
            shown = [one for one in objects.by_numbers(store, sources) if one.shown]
            self._writer.applier.projection.park(shown)

    def _structure(self, written: Written) -> Work:
        """The objects and references to make. A row that was inserted goes by what it is tied to.

        If it is tied only to objects that are done, an earlier run has made it, and a user may
        have deleted it since. So it is with a row that is always the same, once any run is known.
        """
        catalog = self._store.catalog
        self._replace_deleted(written)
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
        seeds = self._workspace.seeds if self._past.has_run() else ()
        untied = {one for one in new if not ties[one] and one[1] not in seeds}
        wanted = {one for one in new if any(ties[one])}
        wanted |= set() if untied and self._past.is_repeat() else untied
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

    def _replace_deleted(self, written: Written) -> None:
        """Gives a row another id if a user is deleting it, and a visible object must refer to it.

        That object could not show until the deletion had ended, and never if it was done.
        """
        for table in self._store.catalog.schema.tables:
            for ref in (ref for ref in table.refs if ref.required):
                rows = written.rows.get(ref.target, {})
                values = written.values.get((table.key, ref.key), {})
                hidden, sources = self._hidden(ref.target, rows), self._hidden(table.key, values)
                for source, (was, target) in values.items():
                    if was == UNSET and target in hidden and source not in sources:
                        values[source] = was, self._substitute(ref.target, str(target), rows)

    def _hidden(self, model: str, some: Collection[str]) -> set[str]:
        found = self._past.find(model, some)
        hidden = deletions.hidden(self._store, (found[id].number for id in some if id in found))
        return {id for id in some if id in found and found[id].number in hidden}

    def _substitute(self, model: str, id: str, rows: dict[str, dict[str, Value]]) -> str:
        other = stable_id(id)
        rows[other] = rows[id]
        return self._substitute(model, other, rows) if self._hidden(model, [other]) else other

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
                due = not any(
                    self._past.is_newer(v.dot, (bytes.fromhex(source), ref.key)) for v in values
                )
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
