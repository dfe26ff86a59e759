"""Keeps the application's tables equal to the visible objects.

An object is shown when its model is known here, no pending deletion names it, its required
references have arrived, and every object that its known fields refer to is shown. Anything else is
parked. The last rule makes promise 1 hold for every prefix of a transaction, and between revisions.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

from refobjects.engine.footprint import Changes
from refobjects.protocol import limits
from refobjects.protocol.schema import Reference, Table
from refobjects.store import app_tables, fields, links, objects, sql
from refobjects.store.objects import Object, Objects
from refobjects.store.sql import quote
from refobjects.store.store import Store, new_mark

_REFERRERS = """
    SELECT i.field, EXISTS (SELECT 1 FROM _ro_hidden WHERE object = i.source), s.*
    FROM json_each(?) j CROSS JOIN _ro_inref i ON i.target = j.value
    CROSS JOIN _ro_object s ON s.number = i.source
    WHERE i.drop_author IS NULL AND i.loose IS NULL"""


class Projection:
    """Effectors note what they touched, and `flush` brings the tables up to date."""

    def __init__(self, store: Store, cache: Objects, changes: Changes) -> None:
        self._store = store
        self._objects = cache
        self._changes = changes
        self.doubtful: set[int] = set()
        """Objects that may have to be shown or parked."""
        self.refs: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
        """By field, the sources whose Ref changed, with their ids."""
        self.sets: defaultdict[int, dict[tuple[int, int], tuple[bytes, bytes]]] = defaultdict(dict)
        """By field, the (source, target) pairs that changed, with their ids."""

    def flush(self) -> None:
        while self.refs:
            self._project_refs(*self.refs.popitem())
        while self.sets:
            self._project_set(*self.sets.popitem())
        if self.doubtful:
            doubtful, self.doubtful = self.doubtful, set()
            self._reconsider(doubtful)

    def _project_refs(self, field: int, sources: dict[int, bytes]) -> None:
        store = self._store
        reference = store.catalog.references.get(field)
        latest: dict[int, links.Outref] = {}
        conflicted = set()
        for outref in links.outrefs(store, sources, field):
            if latest.setdefault(outref.source, outref).target != outref.target:
                conflicted.add(outref.source)
            latest[outref.source] = outref
            if reference and not self._fits(reference, outref):
                self.doubtful.add(outref.source)
        self.set_conflicts(field, sources, conflicted)
        if reference is None or reference.many:
            return
        rows: list[tuple[str | None, str]] = []
        for source, id in sources.items():
            last = latest.get(source)
            value = last.target_id.hex() if last and last.target else None
            if source in self._objects.parked or (value is None and reference.required):
                self.doubtful.add(source)
            else:
                rows.append((value, id.hex()))
        table = store.catalog.tables[store.catalog.key(field)[0]]
        app_tables.update(store.db, table, reference.place, rows)

    def _project_set(self, field: int, pairs: dict[tuple[int, int], tuple[bytes, bytes]]) -> None:
        reference = self._store.catalog.references.get(field)
        if reference is None or not reference.many:
            return
        present = set()
        for outref in links.elements(self._store, field, pairs):
            present.add((outref.source, outref.target))
            if not self._fits(reference, outref):
                self.doubtful.add(outref.source)
        added: list[tuple[str, str]] = []
        removed: list[tuple[str, str]] = []
        for pair, (source, target) in pairs.items():
            if pair[0] in self._objects.parked:
                self.doubtful.add(pair[0])
            else:
                (added if pair in present else removed).append((source.hex(), target.hex()))
        app_tables.unlink(self._store.db, reference, removed)
        app_tables.link(self._store.db, reference, added)

    def set_conflicts(self, field: int, sources: Iterable[int], conflicted: set[int]) -> None:
        """Records which of these sources have a conflict in a field."""
        db = self._store.db
        changed = db.execute(
            f"DELETE FROM _ro_conflict WHERE source IN {sql.EACH} AND field = ?",
            (sql.listed(sources), field),
        ).rowcount
        if conflicted:
            pairs = [(source, field) for source in conflicted]
            db.executemany("INSERT INTO _ro_conflict VALUES (?, ?)", pairs)
            self._changes.conflicts.update(pairs)
        if changed or conflicted:
            self._store.state.conflict_mark = new_mark()

    def _fits(self, reference: Reference, outref: links.Outref, coming: bool = False) -> bool:
        """Whether the application's table can hold this reference."""
        if not outref.target:
            return not reference.required and not reference.many
        right_model = outref.target_model == self._store.catalog.number(reference.target)
        return right_model and (coming or bool(outref.target_shown))

    def _reconsider(self, doubtful: set[int]) -> None:
        """Assumes that all that might be shown can be, then strikes out what cannot."""
        store = self._store
        hidden = objects.hidden(store, doubtful)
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
        known = self._store.catalog.references
        for row in self._store.db.execute(_REFERRERS, (sql.listed(targets),)):
            if row[0] in known and not row[1]:
                yield Object._make(row[2:])

    def _unfit(self, table: Table, some: list[Object], coming: dict[int, Object]) -> list[Object]:
        catalog = self._store.catalog
        present, unfit = set(), set()
        for outref in links.outrefs(self._store, (o.number for o in some)):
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
            listed = sql.listed(numbers)
            for field in table.fields:
                store.db.execute(
                    f"""INSERT OR REPLACE INTO _ro_parked SELECT o.number, ?, t.{quote(field.name)}
                    FROM json_each(?) j CROSS JOIN _ro_object o ON o.number = j.value
                    CROSS JOIN {quote(table.name)} t ON t.id = lower(hex(o.id))""",
                    (store.catalog.number(table.key, field.key), listed),
                )
            app_tables.delete(store.db, table, (o.id.hex() for o in some))
            self._objects.set_shown(numbers, False)
            self._changes.touch(table.key, (o.id for o in some))

    def _show(self, table: Table, some: list[Object]) -> None:
        store, number = self._store, self._store.catalog.number
        hexes = {o.number: o.id.hex() for o in some}
        values = fields.parked(store, hexes)
        keys = [number(table.key, field.key) for field in table.fields]
        columns = [
            fields.showable(field, [values.get((source, key), field.fill) for source in hexes])
            for field, key in zip(table.fields, keys, strict=True)
        ]
        elements = defaultdict(list)
        for outref in links.outrefs(store, hexes):
            target = outref.target_id.hex() if outref.target else None
            values[outref.source, outref.field] = target
            if target:
                elements[outref.field].append((hexes[outref.source], target))
        for ref in table.refs:
            key = number(table.key, ref.key)
            columns.append([values.get((source, key)) for source in hexes])
        app_tables.insert(store.db, table, zip(hexes.values(), *columns, strict=True))
        for reference in table.sets:
            app_tables.link(store.db, reference, elements[number(table.key, reference.key)])
        store.db.execute(
            f"DELETE FROM _ro_parked WHERE object IN {sql.EACH} AND field IN {sql.EACH}",
            (sql.listed(hexes), sql.listed(keys)),
        )
        self._objects.set_shown(hexes, True)
        self._changes.touch(table.key, (o.id for o in some))
