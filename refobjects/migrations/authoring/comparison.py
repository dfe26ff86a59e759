"""The operations that turn the managed tables, as the revisions leave them, into the models'.

Whatever a backfill may want to read is dropped last. Each operation that can cost data gets one of
the `cautions`.
"""

from __future__ import annotations

import sqlite3
from datetime import timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from refobjects.migrations.authoring import cautions, revision_source, succession
from refobjects.migrations.authoring.revision_source import Code, call, comment
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.operations import bridging, ddl
from refobjects.migrations.operations.editor import position_of
from refobjects.orm.declaring import describe
from refobjects.orm.declaring.family import Family
from refobjects.protocol.schema import Field, Reference, Table
from refobjects.store import local_sql, sql
from refobjects.store.store import Store

_CLEAR, _CREATE, _LINK, _ADD, _FILL, _ALTER, _DROP, _DROP_MODELS, _CONSTRAIN = range(9)


class Comparison:
    def __init__(
        self, store: Store, types: dict[Key, Any], family: Family, wanted: sqlite3.Connection
    ) -> None:
        self._store = store
        self._types = types
        self._family = family
        self._wanted = wanted
        self._phases: list[list[str]] = [[] for _ in range(_CONSTRAIN + 1)]
        self._gaps: list[str] = []
        self._doubts: list[str] = []
        self._remade: set[tuple[str, str]] = set()
        """By table, the columns that go and come again. Their indexes and checks go with them."""

    def _emit(self, phase: int, operation: str, /, *arguments: object, **options: object) -> None:
        self._phases[phase].append(call(f"op.{operation}", *arguments, **options))

    def _gap(self, gap: str | None) -> None:
        if gap:
            self._gaps.append(gap)

    def run(self) -> tuple[list[str], list[str]]:
        """The notes for the head of the revision, and its lines."""
        have = self._store.catalog.named
        want = {table.name: table for table in describe.schema(self._family).tables}
        gone = [name for name in have if name not in want]
        if gone:
            self._doubts.append(cautions.models_dropped(gone, [n for n in want if n not in have]))
        for trigger in local_sql.survey(self._store).triggers:
            if trigger.alters:
                self._emit(
                    _CLEAR,
                    "execute",
                    f"DROP TRIGGER IF EXISTS {ddl.escaped(sql.quote(trigger.name))}",
                )
                self._doubts.append(
                    f"The trigger {trigger.name} writes a model's table, which cannot replicate, "
                    "so this drops it. Do its work in the app: by onupdate=, or a flush's events."
                )
        for name, table in want.items():
            self._compare(have.get(name), table)
        for name in gone:
            self._emit(_DROP_MODELS, "drop_table", name)
            for ref in have[name].references:
                self._let_go(name, ref)
        notes = [f"CHECK: {doubt}" for doubt in self._doubts]
        if self._gaps:
            notes.append(
                f"CANNOT BE BRIDGED: {'; '.join(self._gaps)}. A replica on an older revision "
                "stops syncing at the first entry from this one until it upgrades. Nothing is lost."
            )
        return notes, [line for phase in self._phases for line in phase]

    def _let_go(self, table: str, ref: Reference) -> None:
        target = self._family.by_table.get(self._store.catalog.table_name(ref.target))
        if target and target.lifetime == "referenced":
            cause = f"The links of {table}.{ref.name} go"
            self._doubts.append(cautions.unreferenced(target.table.name, cause))

    def _compare(self, old: Table | None, new: Table) -> None:
        declared, wanted = self._family.by_table[new.name].table, ddl.read(self._wanted, new.name)
        places = _implied(new)
        columns = {name: one for name, one in wanted.columns.items() if name not in places}
        sources = {c.name: c for c in declared.columns}
        if old is None:
            items = [revision_source.column(sources[name], one) for name, one in columns.items()]
            self._emit(_CREATE, "create_model", new.name, *items, **_changed(Table("", ""), new))
            stored = ddl.Definition({}, [])
        else:
            stored = ddl.read(self._store.db, old.name)
            self._compare_columns(old, new, stored, columns, sources)
            self._compare_options(old, new)
        self._compare_merging(old, new)
        self._compare_references(old, new)
        if old:
            self._compare_orders(old, new)
        self._compare_indexes(old, new)
        have, want = ({sql.words(c.body): c for c in d.checks} for d in (stored, wanted))
        kept = {key for key in have.keys() & want.keys() if not self._goes(new, have[key].body)}
        for key in sorted(have.keys() - kept):
            self._emit(_CLEAR, "drop_check", new.name, have[key].body)
        for key in sorted(want.keys() - kept):
            condition = ddl.escaped(want[key].body)
            self._emit(_CONSTRAIN, "create_check_constraint", want[key].name, new.name, condition)

    def _compare_options(self, old: Table, new: Table) -> None:
        if changed := _changed(old, new):
            self._emit(_ALTER, "alter_model", new.name, **changed)
        self._gap(bridging.lifetime_gap(new.name, old.lifetime, new.lifetime))
        if changed.get("lifetime") == "referenced":
            cause = f"{new.name} now lives by its references"
            self._doubts.append(cautions.unreferenced(new.name, cause))
        unmerged = {*new.uniques} - {*old.uniques} if old.merge_duplicates else {*new.uniques}
        if new.merge_duplicates and unmerged:
            self._doubts.append(cautions.duplicates_merged(new.name, sorted(unmerged)))

    def _compare_merging(self, old: Table | None, new: Table) -> None:
        have = {f.name: f for f in old.fields if f.name not in _positions(new)} if old else {}
        for field in new.fields:
            before = have.get(field.name)
            if field.merged != (before and before.merged):
                self._gap(bridging.merging_gap(new.name, before or field, field))
                phase = _ALTER if before else _ADD if old else _CREATE
                self._emit(phase, "set_merged", new.name, field.name, field.merged)

    def _goes(self, table: Table, text: str) -> bool:
        return any(of == table.name and sql.mentions(text, name) for of, name in self._remade)

    def _compare_columns(
        self,
        old: Table,
        new: Table,
        stored: ddl.Definition,
        want: dict[str, ddl.Column],
        sources: dict[str, sa.Column[Any]],
    ) -> None:
        places = _implied(old) | _positions(new)
        have = {name: one for name, one in stored.columns.items() if name not in places}
        kept = {
            name
            for name in have.keys() & want.keys()
            if sql.words(have[name].generated) == sql.words(want[name].generated)
        }
        taken = {*want, *(name for ref in new.references for name in (ref.name, ref.place))}
        linked, gone = succession.links(old, new), []
        self._remade |= {(new.name, name) for name in have.keys() & taken - kept}
        for name, column in have.items():
            if name in kept or name in linked:
                continue
            early = name in taken or column.generated
            self._emit(_CLEAR if early else _DROP, "drop_column", new.name, name)
            if not early:
                gone.append(name)
            elif not column.generated:
                self._doubts.append(cautions.replaced(new.name, name, is_column=True))
            elif name in want and not want[name].generated:
                self._doubts.append(cautions.no_longer_computed(new.name, name))
        for name, column in want.items():
            if name in kept:
                self._compare_column(old, new, have[name], column, sources[name])
                continue
            phase = _ALTER if column.generated else _ADD
            self._emit(phase, "add_column", new.name, revision_source.column(sources[name], column))
            if not column.generated:
                self._fill_new(new.name, sources[name])
        if gone:
            known = {ref.name for ref in (*old.references, *linked.values())}
            links = (self._link(old, new, gone[0], r) for r in new.refs if r.name not in known)
            come = [name for name in want if name not in have]
            self._doubts.append(cautions.columns_dropped(new.name, gone, come, next(links, "")))

    def _fill_new(self, table: str, source: sa.Column[Any]) -> None:
        value, fill = revision_source.stored_default(source), describe.field(source).fill
        if value is not None:
            if value != fill:
                self._backfill(table, source.name, value)
        elif source.server_default is None and (source.default or not source.nullable):
            self._phases[_FILL] += comment(
                f"Every existing {table} gets {fill!r} as its {source.name}. For other values: "
                f'op.execute("UPDATE {table} SET {source.name} = ...")'
            )

    def _fill_nulls(
        self, table: str, source: sa.Column[Any], before: Field, after: Field, converts: bool
    ) -> None:
        """A column becomes required. Only a constant default says what is to replace None."""
        value = revision_source.stored_default(source)
        if value is not None and bridging.same_kind(before.type, after.type):
            self._backfill(table, source.name, value, only_nulls=True)
            self._gap(bridging.rewrite_gap(table, source.name))
        else:
            value = after.fill if converts or before.fill is None else before.fill
        self._doubts.append(cautions.required(table, source.name, value))

    def _backfill(self, table: str, name: str, value: object, only_nulls: bool = False) -> None:
        column = call("sa.column", name)
        update = f"{call('sa.table', table, column)}.update()"
        where = f"\n.where({column}.is_(None))\n" * only_nulls
        self._emit(_FILL, "execute", Code(f"{update}{where}.{call('values', {name: value})}"))

    def _compare_column(
        self, old: Table, new: Table, have: ddl.Column, want: ddl.Column, source: sa.Column[Any]
    ) -> None:
        if want.generated:
            return
        before, after = (next(f for f in t.fields if f.name == want.name) for t in (old, new))
        was, kind = self._types.get((old.key, before.key)), revision_source.column_type(source.type)
        converts = succession.needs_converting(before, after, was, source.type)
        changed: dict[str, object] = {}
        if self._compare_members(new.name, want.name, was, source.type, converts) or (
            before.type != after.type
        ):
            changed["type_"] = kind
        elif after.required and not before.required and not converts:
            changed["existing_type"] = kind
        if before.required != after.required:
            changed["nullable"] = not after.required
            if after.required:
                self._fill_nulls(new.name, source, before, after, converts)
        if _bare(have.default) != _bare(want.default):
            changed["server_default"] = revision_source.default(want.default)
        gap = bridging.field_gap(new.name, before, after)
        if converts:
            changed.pop("type_", None)
            self._gap(gap or bridging.rewrite_gap(new.name, want.name))
            self._doubts.append(cautions.converted(new.name, want.name))
            for rule in self._rules_on(new.name, want.name):
                self._doubts.append(cautions.outdated(new.name, want.name, rule))
            self._emit(_ALTER, "convert_column", new.name, want.name, kind, **changed)
        elif changed:
            self._gap(gap)
            self._emit(_ALTER, "alter_column", new.name, want.name, **changed)

    def _rules_on(self, table: str, column: str) -> list[str]:
        """The checks, formulas and indexes' conditions that read a column, and that stay."""
        had, wanted = (_rules(db, table) for db in (self._store.db, self._wanted))
        same = {sql.words(text) for text in had.values()}
        return [
            label
            for label, text in wanted.items()
            if sql.words(text) in same and sql.mentions(text, column)
        ]

    def _compare_members(self, table: str, name: str, was: Any, now: Any, converts: bool) -> bool:
        """Returns whether a column that was an Enum has other members now, or none."""
        had, wanted = succession.members(was), succession.members(now)
        if had is None or {*had} == {*(wanted or ())}:
            return False
        if wanted is None:
            self._doubts.append(cautions.no_longer_enum(table, name))
        elif gone := [member for member in had if member not in wanted]:
            self._doubts.append(cautions.members_gone(table, name, gone))
        if not converts:
            gap = f"{table}.{name} takes values that older apps cannot read"
            self._gap(gap)
            self._emit(_ALTER, "require_upgrade", gap)
        return True

    def _compare_references(self, old: Table | None, new: Table) -> None:
        name_of, table = self._store.catalog.table_name, new.name
        have = {ref.name: ref for ref in old.references} if old else {}
        want = {ref.name: ref for ref in new.references}
        columns = {column.name for column in self._family.by_table[table].table.columns}
        linked = {ref: name for name, ref in succession.links(old, new).items()} if old else {}
        gone = []
        for name, ref in have.items():
            if heir := want.get(name):
                if (name_of(ref.target), ref.many) == (heir.target, heir.many):
                    continue
                gap = f"{table}.{name} changes its type"
                self._gap(gap)
                self._emit(_CLEAR, "require_upgrade", gap)
            early = heir or not columns.isdisjoint({name, ref.place, *_positions(old, ref)})
            self._emit(_CLEAR if early else _DROP, "drop_ref", table, name)
            self._remade.add((table, ref.place))
            if early:
                self._doubts.append(cautions.replaced(table, name, is_column=False))
            else:
                gone.append(name)
            self._let_go(table, ref)
        if gone:
            come = [name for name, ref in want.items() if name not in have and ref not in linked]
            self._doubts.append(cautions.references_dropped(table, gone, come))
        for name, ref in want.items():
            before = have.get(name)
            if before and (table, before.place) in self._remade:
                before = None
            was = _options(old, before) if old and before else _options(new, None)
            changed = {k: v for k, v in _options(new, ref).items() if was[k] != v}
            if ref.ordered and not old:
                changed["ordered"] = True
            if old and ref in linked:
                column, key = linked[ref], self._key(old, linked[ref], ref)
                self._gap(bridging.link_gap(table, column))
                self._doubts.append(cautions.linked(table, column, ref.target, key, ref.required))
                self._phases[_LINK].append(self._link(old, new, column, ref))
                continue
            if old:
                self._gap(bridging.reference_gap(table, before, ref))
            if before is None:
                operation = "add_ref_set" if ref.many else "add_ref"
                self._emit(_ADD, operation, table, name, ref.target, **changed)
            elif changed:
                self._emit(_ADD, "alter_ref", table, name, **changed)
            if changed.get("acyclic") is False:
                self._doubts.append(cautions.cycles_shown(table, name))
            if old and changed.get("required"):
                self._phases[_FILL] += comment(
                    f"Give every {table} its {name} here, or the upgrade will refuse to run: "
                    f'op.execute("UPDATE {table} SET {ref.place} = ...")'
                )

    def _compare_orders(self, old: Table, new: Table) -> None:
        """A Ref that goes takes its positions along."""
        have = {r.name: r for r in old.refs if (new.name, r.place) not in self._remade}
        for ref in new.refs:
            was, position = ref.name in have and have[ref.name].ordered, position_of(ref)
            if was and not ref.ordered:
                taken = position in self._family.by_table[new.name].table.columns
                self._emit(
                    _CLEAR if taken else _DROP, "alter_ref", new.name, ref.name, ordered=False
                )
                self._doubts.append(cautions.unordered(new.name, ref.name))
                self._remade.add((new.name, position))
            elif ref.ordered and not was:
                source = succession.order_for(old, new, ref)
                by = {"order_by": source} if source else {}
                self._emit(_ADD, "alter_ref", new.name, ref.name, ordered=True, **by)
                self._doubts.append(cautions.ordered(new.name, ref.name, source))
                self._remade.add((new.name, position))

    def _key(self, old: Table, column: str, ref: Reference) -> str | None:
        source = next(field for field in old.fields if field.name == column)
        return succession.key_for(source, self._store.catalog.named.get(ref.target))

    def _link(self, old: Table, new: Table, column: str, ref: Reference) -> str:
        """The operation that makes a Ref of a column."""
        usual, key = _options(new, None), self._key(old, column, ref)
        options = {k: v for k, v in {"key": key, **_options(new, ref)}.items() if v != usual.get(k)}
        return call("op.convert_to_ref", new.name, column, ref.name, ref.target, **options)

    def _compare_indexes(self, old: Table | None, new: Table) -> None:
        have, want = _indexes(self._store.db, old), _indexes(self._wanted, new)

        def differs(name: str) -> bool:
            sides = (side.get(name) for side in (have, want))
            one, other = (side and (sql.words(side.definition.text), side.unique) for side in sides)
            return one != other or self._goes(new, have[name].definition.text)

        for name in filter(differs, have):
            if have[name].unique:
                self._emit(_CLEAR, "drop_constraint", name, new.name, type_="unique")
            else:
                self._emit(_CLEAR, "drop_index", name, new.name)
        for name in filter(differs, sorted(want)):
            index, unique = want[name]
            expressions, where = index.parts
            columns = list(index.columns) or [revision_source.text(expressions)]
            partial = {"sqlite_where": revision_source.text(where)} if where else {}
            operation = "create_unique_constraint" if unique else "create_index"
            self._emit(_CONSTRAIN, operation, name, new.name, columns, **partial)


def _positions(table: Table | None, only: Reference | None = None) -> set[str]:
    refs = table.refs if table else ()
    return {position_of(ref) for ref in refs if ref.ordered and only in (None, ref)}


def _implied(table: Table) -> set[str]:
    """The columns that come with a model and its Refs."""
    return {"id", *(ref.place for ref in table.refs), *_positions(table)}


def _changed(old: Table, new: Table) -> dict[str, object]:
    """The options of a model that differ."""
    names = ("lifetime", "trash", "delete_wins", "merge_duplicates")
    changed = {n: getattr(new, n) for n in names if getattr(new, n) != getattr(old, n)}
    if "trash" in changed and new.trash:
        changed["trash"] = revision_source.period(timedelta(seconds=new.trash))
    return changed


def _options(table: Table, ref: Reference | None) -> dict[str, object]:
    return {
        "required": bool(ref and ref.required),
        "on_delete": ref.on_delete if ref else "restrict",
        "unique": bool(ref and (ref.place,) in table.uniques),
        "acyclic": bool(ref and ref.acyclic),
    }


def _rules(db: sqlite3.Connection, table: str) -> dict[str, str]:
    definition = ddl.read(db, table)
    return {
        **{f"The check {check.body}": check.body for check in definition.checks},
        **{f"The formula of {n}": c.generated for n, c in definition.columns.items()},
        **{f"The index {name}": index.parts[1] for name, index in ddl.indexes(db, table).items()},
    }


class _Index(NamedTuple):
    definition: ddl.Index
    unique: bool
    """Whether it is a unique constraint's."""


def _indexes(db: sqlite3.Connection, table: Table | None) -> dict[str, _Index]:
    """A table's indexes, but for those that its Refs bring along."""
    if table is None:
        return {}
    implied: set[tuple[str, ...]] = {(ref.place,) for ref in table.refs}
    implied |= {(r.place, position_of(r)) for r in table.refs if r.ordered} - {*table.uniques}
    return {
        name: _Index(index, index.columns in table.uniques)
        for name, index in ddl.indexes(db, table.name).items()
        if index.columns not in implied
    }


def _bare(default: str | None) -> tuple[str, ...]:
    return tuple(word for word in sql.words(default or "") if word not in "()")
