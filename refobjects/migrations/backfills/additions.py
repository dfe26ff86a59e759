"""The references and the rows that a revision adds.

- They are made only for objects that no other run is known to have seen as they are.
- A reference that a user made at or beyond the revision stays.
- What stems from an edit gets a stamp, to beat the result of a run that had not seen the edit.
- A Ref that a cycle hides reads as None, and stays for a user to settle, whatever it is set to.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator

from refobjects.evolution import ranking
from refobjects.evolution.backfill_queue import NewObject, Pointer, Work
from refobjects.migrations.backfills.dataflow import Key, Sources
from refobjects.migrations.backfills.provenance import Provenance, Subject
from refobjects.migrations.backfills.workspace import UNSET, Workspace, Written, stable_id
from refobjects.protocol import ids
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Reference, Schema, Table
from refobjects.store import deletions, outrefs
from refobjects.store.merging import cycles
from refobjects.store.outrefs import Outref


class Additions:
    def __init__(self, workspace: Workspace, past: Provenance, written: Written) -> None:
        self._store = workspace.store
        self._workspace = workspace
        self._past = past
        self._written = written
        self._stamps: defaultdict[Key, int] = defaultdict(int)
        """By model and id, the stamps of the inserted rows' values."""

    def work(self, before: Schema) -> Work:
        """With the rows of new models that another run has made, if they stem from edits."""
        work = self._work()
        for model in sorted(self._written.rows.keys() - {table.key for table in before.tables}):
            made = self._past.subjects[model]
            work.objects += [self._row(model, id) for id in made if self._stamps[model, id]]
        return work

    def _row(self, model: str, id: str) -> NewObject:
        row, table = self._written.rows[model][id], self._store.catalog.tables[model]
        values: dict[str, object] = {field.key: row[field.key] for field in table.fields}
        return NewObject(model, bytes.fromhex(id), values, self._stamps[model, id])

    def _stamp_row(self, row: Key, tied_to: Key) -> None:
        """An inserted row is taken to be made from the objects that a reference ties it to."""
        (model, id), rows = tied_to, self._written.rows
        subject = None if id in rows.get(model, ()) else self._past.subjects[model].get(id)
        if subject and not subject.is_done and row[1] in rows.get(row[0], ()):
            read = [key for of, key in self._workspace.inputs[row[0]] if of == model]
            self._stamps[row] = max(self._stamps[row], subject.stamp(read))

    def _work(self) -> Work:
        """A row that was inserted goes by what it is tied to.

        If it is tied only to objects that are done, an earlier run has made it, and a user may
        have deleted it since. So it is with a row that is always the same, once any run is known.
        """
        catalog, written = self._store.catalog, self._written
        self._replace_deleted()
        new = set()
        for model, rows in written.rows.items():
            existing = self._past.find(model, rows)
            new |= {(model, id) for id in rows if id not in existing}
        pointers: list[tuple[Pointer, Key, Key]] = []
        ties: defaultdict[Key, list[bool]] = defaultdict(list)
        for table in catalog.schema.tables:
            for ref in table.references:
                for pointer, due in self._pointers(table, ref, new):
                    source = (table.key, pointer.source.hex())
                    target = (ref.target, pointer.target.hex())
                    self._stamp_row(source, target)
                    self._stamp_row(target, source)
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
        return Work(
            [self._row(model, id) for model, id in sorted(wanted)],
            [pointer for pointer, source, _ in pointers if source in wanted or source not in new],
        )

    def _replace_deleted(self) -> None:
        """Gives a row another id if a user is deleting it, and a visible object must refer to it.

        That object could not show until the deletion had ended, and never if it was done.
        """
        for table in self._store.catalog.schema.tables:
            for ref in (ref for ref in table.refs if ref.required):
                rows = self._written.rows.get(ref.target, {})
                values = self._written.values.get((table.key, ref.key), {})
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

    def _pairs(self, table: Table, ref: Reference) -> list[tuple[str, Value]]:
        """What the revision put in one Ref or RefSet. A None in a new Ref is a result too."""
        key, written = (table.key, ref.key), self._written
        if ref.many:
            return [*written.elements.get(key, [])]
        is_new = key not in self._workspace.existing
        changed = [
            (id, now)
            for id, (was, now) in written.values.get(key, {}).items()
            if was != now or (is_new and now is None)
        ]
        inserted = written.rows.get(table.key, {}).items()
        return changed + [(id, row[ref.key]) for id, row in inserted if row[ref.key]]

    def _pointers(
        self, table: Table, ref: Reference, new: set[Key]
    ) -> Iterator[tuple[Pointer, bool]]:
        """Each of those, with whether it is to be written."""
        if not (pairs := self._pairs(table, ref)):
            return
        key, where = (table.key, ref.key), f"{table.name}.{ref.name}"
        targets = [self._past.id(target, where) for _, target in pairs]
        sources = self._past.find(table.key, (source for source, _ in pairs))
        self._past.find(ref.target, (target.hex() for target in targets))
        held = defaultdict(list)
        numbers = {sources[source].number for source, _ in pairs if source in sources}
        for outref in outrefs.of(self._store, numbers, self._store.catalog.number(*key)):
            held[outref.source].append(outref)
        standing = ranking.stamps(self._store, *key, numbers)
        read = self._workspace.flow.sources.get(key, Sources()).all
        breaks = cycles.in_field(self._store, self._store.catalog.number(*key))
        for (source, _), target in zip(pairs, targets, strict=True):
            self._require_named(where, (table.key, source), new)
            if target != ids.NIL or ref.required or ref.many:
                self._require_named(where, (ref.target, target.hex()), new)
            pointer, subject = Pointer(*key, bytes.fromhex(source), target), sources.get(source)
            if subject is None or source in self._written.rows.get(table.key, ()):
                yield pointer, subject is None
            elif ref.many:
                pointer.stamp = subject.stamp(subject.edits)
                yield pointer, not subject.is_done
            elif subject.number in breaks:
                yield pointer, False
            else:
                values = held[subject.number]
                pointer.replaces, pointer.stamp = [v.dot for v in values], subject.stamp(read)
                outranks = pointer.stamp > standing.get(subject.number, 0)
                yield pointer, self._is_due(ref, pointer, subject, values, outranks)

    def _require_named(self, where: str, named: Key, new: set[Key]) -> None:
        model, id = named
        if id not in self._past.subjects[model] and named not in new:
            name = self._store.catalog.table_name(model)
            raise self._workspace.refusal(f"{where} names {name} {id}, which does not exist")

    def _is_due(
        self, ref: Reference, pointer: Pointer, subject: Subject, held: list[Outref], outranks: bool
    ) -> bool:
        """A Ref that was there before is converted in place, and must not be so twice."""
        cell = (pointer.source, ref.key)
        if any(self._past.is_newer(value.dot, cell) for value in held):
            users = any(self._past.is_users(value.dot, cell) for value in held)
            in_place = (pointer.model, ref.key) in self._workspace.existing
            return outranks and not (subject.is_done or users or in_place)
        if held or ref.required:
            return True
        return not subject.is_done and (outranks or pointer.target != ids.NIL)
