"""Keeps the application's tables equal to the visible objects.

An object is shown when its model is known here, no pending deletion names it, its required
references have arrived, and every object that its known fields refer to is shown. Anything else is
parked. By the last rule nothing dangles, after any prefix of a transaction or between revisions.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

from refobjects.engine.footprint import Footprint
from refobjects.engine.merging import trees
from refobjects.protocol import limits
from refobjects.protocol.schema import Reference, Table
from refobjects.store import app_tables, deletions, fields, inrefs, objects, outrefs
from refobjects.store.merging import cycles
from refobjects.store.objects import Object, ObjectCache
from refobjects.store.outrefs import SourceField
from refobjects.store.store import Store


class Projection:
    """Effectors note what they touched, and `flush` brings the tables up to date."""

    def __init__(self, store: Store, cache: ObjectCache, footprint: Footprint) -> None:
        self._store = store
        self._objects = cache
        self._footprint = footprint
        self.doubtful: set[int] = set()
        """Objects that may have to be shown or parked."""
        self.refs: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
        """By field, the sources whose Ref changed, with their ids."""
        self.sets: defaultdict[int, dict[tuple[int, int], tuple[bytes, bytes]]] = defaultdict(dict)
        """By field, the (source, target) pairs that changed, with their ids."""
        self.trees: defaultdict[int, set[int]] = defaultdict(set)
        """By acyclic field, the sources that may have closed or opened a cycle."""

    def review_trees(self) -> None:
        """Call it when the schema has changed. The next flush finds all cycles anew."""
        store = self._store
        acyclic = [number for number, ref in store.catalog.references.items() if ref.acyclic]
        for field in {*acyclic, *(one.field for one in cycles.breaks(store))}:
            self.trees[field].update(outrefs.sources_in(store, [field]))

    def flush(self) -> None:
        while self.trees:
            self._project_tree(*self.trees.popitem())
        while self.refs:
            self._project_refs(*self.refs.popitem())
        while self.sets:
            self._project_set(*self.sets.popitem())
        if self.doubtful:
            doubtful, self.doubtful = self.doubtful, set()
            self._reconsider(doubtful)

    def _project_tree(self, field: int, sources: set[int]) -> None:
        store, reference = self._store, self._store.catalog.references.get(field)
        before = cycles.in_field(store, field)
        acyclic = reference and reference.acyclic
        now = trees.breaks(store, field, sources | before) if acyclic else set()
        if now != before:
            cycles.set_field(store, field, now)
            self._footprint.conflicts.update(SourceField(one, field) for one in now - before)
        for one in objects.by_numbers(store, now ^ before | now & sources) if now or before else ():
            self._objects.numbers(one.model, [one.id])  # So that it knows whether that is parked.
            self.refs[field][one.number] = one.id
            self._footprint.touch(store.catalog.key(field).model, [one.id])

    def _project_refs(self, field: int, sources: dict[int, bytes]) -> None:
        store = self._store
        reference = store.catalog.references.get(field)
        latest: dict[int, outrefs.Outref] = {}
        conflicted = set()
        for outref in outrefs.of(store, sources, field):
            if latest.setdefault(outref.source, outref).target != outref.target:
                conflicted.add(outref.source)
            latest[outref.source] = outref
            if reference and not self._fits(reference, outref):
                self.doubtful.add(outref.source)
        self.set_conflicts(field, sources, conflicted)
        if reference is None or reference.many:
            return
        rows: list[tuple[str | None, str]] = []
        breaks = cycles.in_field(store, field) if reference.acyclic else ()
        for source, id in sources.items():
            last = None if source in breaks else latest.get(source)
            value = last.target_id.hex() if last and last.target else None
            if source in self._objects.parked or (value is None and reference.required):
                self.doubtful.add(source)
            else:
                rows.append((value, id.hex()))
        table = store.catalog.tables[store.catalog.key(field).model]
        app_tables.update(store, table, reference.place, rows)

    def _project_set(self, field: int, pairs: dict[tuple[int, int], tuple[bytes, bytes]]) -> None:
        reference = self._store.catalog.references.get(field)
        if reference is None or not reference.many:
            return
        present = set()
        for outref in outrefs.between(self._store, field, pairs):
            present.add((outref.source, outref.target))
            if not self._fits(reference, outref):
                self.doubtful.add(outref.source)
        added: list[tuple[str, str]] = []
        removed: list[tuple[str, str]] = []
        for (source, target), (source_id, target_id) in pairs.items():
            if source in self._objects.parked:
                self.doubtful.add(source)
            else:
                rows = added if (source, target) in present else removed
                rows.append((source_id.hex(), target_id.hex()))
        app_tables.unlink(self._store, reference, removed)
        app_tables.link(self._store, reference, added)

    def set_conflicts(self, field: int, sources: Iterable[int], conflicted: set[int]) -> None:
        """Records which of these sources have a conflict in a field."""
        outrefs.set_conflicts(self._store, field, sources, conflicted)
        self._footprint.conflicts.update(SourceField(source, field) for source in conflicted)

    def _fits(self, reference: Reference, outref: outrefs.Outref, coming: bool = False) -> bool:
        """Whether the application's table can hold this reference."""
        if not outref.target:
            return not reference.required and not reference.many
        right_model = outref.target_model == self._store.catalog.number(reference.target)
        return right_model and (coming or bool(outref.target_shown))

    def _reconsider(self, doubtful: set[int]) -> None:
        """Assumes that all that might be shown can be, then strikes out what cannot."""
        store = self._store
        hidden = deletions.hidden(store, doubtful)
        known = [o for o in objects.by_numbers(store, doubtful) if o.model in store.catalog.models]
        coming = {o.number: o for o in known if not o.shown and o.number not in hidden}
        level = list(coming)
        while level:
            waiting = {o.number: o for o in self._referrers(level) if not o.shown}
            level = [number for number in waiting if number not in coming]
            coming.update(waiting)

        staying = [o for o in known if o.shown and o.number not in hidden]
        struck = {o.number: o for o in known if o.shown and o.number in hidden}
        for table, some in self._by_table([*coming.values(), *staying]):
            struck.update((o.number, o) for o in self._unfit(table, some, coming))
        level = list(struck)
        while level:
            found = {o.number: o for o in self._referrers(level) if o.shown or o.number in coming}
            level = [number for number in found if number not in struck]
            struck.update(found)

        self.park(o for o in struck.values() if o.shown)
        for table, some in self._by_table(o for o in coming.values() if o.number not in struck):
            self._show(table, some)

    def _referrers(self, targets: list[int]) -> Iterator[Object]:
        """The objects, hidden ones apart, whose known fields refer to these."""
        return inrefs.unhidden_referrers(self._store, targets, self._store.catalog.references)

    def _unfit(self, table: Table, some: list[Object], coming: dict[int, Object]) -> list[Object]:
        catalog = self._store.catalog
        present, unfit = set(), set()
        for outref in outrefs.of(self._store, (o.number for o in some)):
            reference = catalog.references.get(outref.field)
            present.add((outref.source, outref.field))
            if reference and not self._fits(reference, outref, outref.target in coming):
                unfit.add(outref.source)
        required = [catalog.number(table.key, ref.key) for ref in table.refs if ref.required]
        return [
            o
            for o in some
            if o.number in unfit or any((o.number, field) not in present for field in required)
        ]

    def _by_table(self, some: Iterable[Object]) -> Iterator[tuple[Table, list[Object]]]:
        grouped = defaultdict(list)
        for found in some:
            grouped[found.model].append(found)
        for model, rows in grouped.items():
            rows.sort()
            for at in range(0, len(rows), limits.ROWS_PER_EFFECTOR):
                yield self._store.catalog.models[model], rows[at : at + limits.ROWS_PER_EFFECTOR]

    def park(self, shown: Iterable[Object]) -> None:
        """Moves objects out of the application's tables."""
        store = self._store
        for table, some in self._by_table(shown):
            numbers = [o.number for o in some]
            fields.park_rows(store, table, numbers)
            app_tables.delete(store, table, (o.id.hex() for o in some))
            self._objects.set_shown(numbers, False)
            self._footprint.touch(table.key, (o.id for o in some))

    def _show(self, table: Table, some: list[Object]) -> None:
        store, number = self._store, self._store.catalog.number
        hexes = {o.number: o.id.hex() for o in some}
        values = fields.parked(store, hexes)
        keys = [number(table.key, field.key) for field in table.fields]
        columns = [
            app_tables.showable(field, [values.get((source, key), field.fill) for source in hexes])
            for field, key in zip(table.fields, keys, strict=True)
        ]
        elements = defaultdict(list)
        for outref in outrefs.of(store, hexes):
            target = outref.target_id.hex() if outref.target else None
            values[outref.source, outref.field] = target
            if target:
                elements[outref.field].append((hexes[outref.source], target))
        values.update(dict.fromkeys(cycles.breaks(store)))
        for ref in table.refs:
            key = number(table.key, ref.key)
            columns.append([values.get((source, key)) for source in hexes])
        app_tables.insert(store, table, zip(hexes.values(), *columns, strict=True))
        for reference in table.sets:
            app_tables.link(store, reference, elements[number(table.key, reference.key)])
        fields.unpark(store, hexes, keys)
        self._objects.set_shown(hexes, True)
        self._footprint.touch(table.key, (o.id for o in some))
