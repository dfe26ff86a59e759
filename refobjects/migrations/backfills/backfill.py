"""Ending a revision: the new schema takes effect, and what the revision wrote becomes effectors.

Every replica runs the same backfill, at its own time, on the data that it has by then. `results`
has the rules for plain fields, and `additions` those for references and inserted rows.
"""

from __future__ import annotations

from typing import NamedTuple, NoReturn

from msgspec.structs import replace

from refobjects.engine.deferred import Write
from refobjects.engine.merging import finishing
from refobjects.engine.writer import Writer
from refobjects.errors import SchemaMismatch
from refobjects.evolution import backfill_queue, passed_over, reshape, rewriting
from refobjects.generators import edits
from refobjects.migrations.backfills.additions import Additions
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.results import Results
from refobjects.migrations.backfills.workspace import UNSET, Workspace, Written
from refobjects.protocol.schema import Reference, Schema, Table
from refobjects.store import objects, outrefs, sql
from refobjects.store.sql import quote


class MissingTargets(SchemaMismatch):
    """A revision leaves visible objects without a required reference."""


class Outcome(NamedTuple):
    wrote: bool
    linked: bool
    writes: list[Write]
    """Those to plain fields."""
    withheld: list[Write]
    """Those that were due too, of values that did not convert."""
    sources: dict[Key, tuple[set[str], set[str]]]
    """For each field with results, the keys that it takes over from, and all that it reads."""


class Backfill:
    def __init__(self, writer: Writer, workspace: Workspace, past: Provenance) -> None:
        self._writer = writer
        self._store = writer.store
        self._workspace = workspace
        self._revision = past.revision
        self._past = past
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
        work = Additions(self._workspace, self._past, written).work(self._before)
        results = Results(self._workspace, self._past, list(self._before.tables))
        filled = [(table.key, field.key) for table, field in new if field.backfilled]
        writes: list[Write] = []
        withheld: list[Write] = []
        for key in filled:
            column, left = written.results[key], self._workspace.unconverted.get(key, {})
            writes += results.writes(*key, {id: v for id, v in column.items() if id not in left})
            withheld += results.writes(*key, {id: v for id, v in left.items() if id in column})
        edits.update_stamped(self._writer, writes)
        rewriting.absorb(self._writer)
        for table, field in new:
            reshape.blank_stand_ins(store, table, field)
        reshape.show_all(self._writer)
        linked = backfill_queue.perform(self._writer, work)
        for (table, ref), some in unset.items():
            self._require_targets(table, ref, some)
            if (table.key, ref.key, self._revision) in schema.required:
                self._require_restorable(table, ref, work)
        sources = {key: results.sources(*key) for key in filled}
        return Outcome(bool(writes or work), linked, writes, withheld, sources)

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

    def _require_restorable(self, table: Table, ref: Reference, work: backfill_queue.Work) -> None:
        """What is in the trash could never show again without a Ref that is now required."""
        store, key, hidden = self._store, (table.key, ref.key), self._workspace.hidden
        subjects = self._past.find(table.key, hidden) if store.format > 1 else {}
        given = {one.source.hex() for one in work.pointers if (one.model, one.field) == key}
        due = {subjects[id].number: id for id in hidden & subjects.keys() - given}
        lacking = finishing.held_by_trash(store, due) - passed_over.numbers(store)
        field = store.catalog.number(*key)
        lacking -= {one.source for one in outrefs.of(store, lacking, field) if one.target}
        if missed := sorted(due[n] for n in lacking if not subjects[due[n]].is_done):
            self._refuse(table, ref, missed, "objects in the trash")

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
        left = self._workspace.unconverted.get((table.key, ref.key), {})  # Those are refused later.
        if missed := [id for id in lacking.values() if not (subjects[id].is_done or id in left)]:
            self._refuse(table, ref, missed, "objects")

    def _refuse(self, table: Table, ref: Reference, missed: list[str], what: str) -> NoReturn:
        error = self._workspace.refusal(
            f"{table.name}.{ref.name} is required, and {len(missed):,} of its {what} would "
            f"have no target or a deleted one. Have the revision set {ref.place}, as with "
            'op.execute("UPDATE ..."), or make the Ref optional'
        )
        labels = [self._store.catalog.label(table.key, bytes.fromhex(id)) for id in missed[:100]]
        raise MissingTargets(str(error), objects=labels)
