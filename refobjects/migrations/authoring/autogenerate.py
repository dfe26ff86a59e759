"""Writing a revision from the difference between the models and the revisions so far.

Alembic compares the user's own tables, and this module the managed ones. Whatever a backfill may
want to read is dropped last.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import sqlalchemy as sa
from alembic.autogenerate import renderers
from alembic.operations import MigrateOperation, ops

from refobjects.migrations.authoring import revision_source
from refobjects.migrations.authoring.revision_source import Code, call, comment
from refobjects.migrations.operations import bridging, ddl
from refobjects.migrations.running import runner
from refobjects.orm.declaring import constraints, describe
from refobjects.orm.declaring.family import Family
from refobjects.protocol.schema import Field, Reference, Table
from refobjects.store import app_tables, local_sql, sql
from refobjects.store.store import Store

_CLEAR, _CREATE, _ADD, _FILL, _ALTER, _DROP, _DROP_MODELS, _CONSTRAIN = range(8)


class Line(MigrateOperation):
    """One statement or comment of a revision."""

    def __init__(self, source: str) -> None:
        self.source = source

    def to_diff_tuple(self) -> tuple[str, str]:
        return ("refobjects", " ".join(self.source.split()))


@renderers.dispatch_for(Line)
def _render(_: object, line: Line) -> str:
    return line.source


@contextmanager
def own_tables(store: Store) -> Iterator[sa.Connection]:
    """A database of just the user's own ordinary tables, which is all that Alembic gets to see."""
    unmanaged = app_tables.unmanaged(store.db, store.catalog.schema)
    statements = app_tables.definitions(store.db, unmanaged, triggers=False)
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        for statement in statements + runner.stamp(runner.heads(store.catalog.schema)):
            db.execute(statement)
        with runner.connection_to(db) as connection:
            yield connection


def options(store: Store, family: Family, then: Callable[..., None] | None) -> dict[str, Any]:
    """The options of Alembic's `configure`, for a store that is at the last revision."""
    family.configure()
    unmanaged = sa.MetaData(naming_convention=family.metadata.naming_convention)
    for table in family.metadata.tables.values():
        if constraints.MANAGED not in table.info:
            table.to_metadata(unmanaged)

    def add_lines(context: Any, revision: Any, scripts: list[ops.MigrationScript]) -> None:
        if context.opts["revision_context"].command_args.get("autogenerate", True):
            operations = scripts[0].upgrade_ops_list[-1].ops
            at = max(
                (n + 1 for n, op in enumerate(operations) if isinstance(op, ops.DropTableOp)),
                default=0,
            )
            operations[at:at] = map(Line, changes(store, family))
        if then:
            then(context, revision, scripts)

    return {
        "target_metadata": unmanaged,
        "render_as_batch": True,
        "process_revision_directives": add_lines,
    }


def changes(store: Store, family: Family) -> list[str]:
    with closing(sqlite3.connect(":memory:")) as wanted:
        for statement in describe.definitions(family):
            wanted.execute(statement)
        return _Comparison(store, family, wanted).lines()


class _Comparison:
    def __init__(self, store: Store, family: Family, wanted: sqlite3.Connection) -> None:
        self._store = store
        self._family = family
        self._wanted = wanted
        self._phases: list[list[str]] = [[] for _ in range(_CONSTRAIN + 1)]
        self._gaps: list[str] = []
        self._doubts: list[str] = []

    def _emit(self, phase: int, operation: str, /, *arguments: object, **options: object) -> None:
        self._phases[phase].append(call(f"op.{operation}", *arguments, **options))

    def _gap(self, gap: str | None) -> None:
        if gap:
            self._gaps.append(gap)

    def _doubt(self, gone: list[str], come: list[str], rename: str, *table: str) -> None:
        if gone and come:
            names = [*map(revision_source.literal, (*table, gone[0], come[0]))]
            names[-1] = "new_column_name=" * (rename == "op.alter_column") + names[-1]
            self._doubts.append(
                f"This drops {', '.join(gone)} and adds {', '.join(come)}"
                f"{''.join(f' in {name}' for name in table)}. Autogenerate cannot tell that from a "
                "rename, and a drop loses the data. For a rename, put "
                f"{rename}({', '.join(names)}) in place of the operations on both."
            )

    def lines(self) -> list[str]:
        have = self._store.catalog.named
        want = {table.name: table for table in describe.schema(self._family).tables}
        gone = [name for name in have if name not in want]
        self._doubt(gone, [name for name in want if name not in have], "op.rename_table")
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
        notes = [f"CHECK: {doubt}" for doubt in self._doubts]
        if self._gaps:
            notes.append(
                f"CANNOT BE BRIDGED: {'; '.join(self._gaps)}. A replica on an older revision "
                "stops syncing at the first entry from this one until it upgrades. Nothing is lost."
            )
        for note in notes:
            runner.log.warning("%s", " ".join(line[2:] for line in comment(note)))
        header = [line for note in notes for line in comment(note)]
        return header + [line for phase in self._phases for line in phase]

    def _compare(self, old: Table | None, new: Table) -> None:
        declared, wanted = self._family.by_table[new.name].table, ddl.read(self._wanted, new.name)
        places = {"id", *(ref.place for ref in new.refs)}
        columns = {name: one for name, one in wanted.columns.items() if name not in places}
        sources = {c.name: c for c in declared.columns}
        if old is None:
            items = [revision_source.column(sources[name], one) for name, one in columns.items()]
            lifetime = {} if new.lifetime == "explicit" else {"lifetime": new.lifetime}
            self._emit(_CREATE, "create_model", new.name, *items, **lifetime)
            stored = ddl.Definition({}, [])
        else:
            stored = ddl.read(self._store.db, old.name)
            self._compare_columns(old, new, stored, columns, sources)
            if old.lifetime != new.lifetime:
                self._gap(bridging.lifetime_gap(new.name, old.lifetime, new.lifetime))
                self._emit(_ALTER, "alter_model", new.name, lifetime=new.lifetime)
        self._compare_references(old, new)
        self._compare_indexes(old, new)
        have, want = ({sql.words(c.body): c for c in d.checks} for d in (stored, wanted))
        for key in sorted(have.keys() - want.keys()):
            self._emit(_CLEAR, "drop_check", new.name, have[key].body)
        for key in sorted(want.keys() - have.keys()):
            condition = ddl.escaped(want[key].body)
            self._emit(_CONSTRAIN, "create_check_constraint", want[key].name, new.name, condition)

    def _compare_columns(
        self,
        old: Table,
        new: Table,
        stored: ddl.Definition,
        want: dict[str, ddl.Column],
        sources: dict[str, sa.Column[Any]],
    ) -> None:
        places = {"id", *(ref.place for ref in old.refs)}
        have = {name: one for name, one in stored.columns.items() if name not in places}
        kept = {
            name
            for name in have.keys() & want.keys()
            if sql.words(have[name].generated) == sql.words(want[name].generated)
        }
        taken = {*want, *(name for ref in new.references for name in (ref.name, ref.place))}
        for name, column in have.items():
            if name not in kept:
                early = name in taken or column.generated
                self._emit(_CLEAR if early else _DROP, "drop_column", new.name, name)
        for name, column in want.items():
            if name in kept:
                self._compare_column(old, new, have[name], column, sources[name])
                continue
            phase = _ALTER if column.generated else _ADD
            self._emit(phase, "add_column", new.name, revision_source.column(sources[name], column))
            if not column.generated:
                self._fill_new(new.name, sources[name])
        gone, come = [n for n in have if n not in want], [n for n in want if n not in have]
        self._doubt(gone, come, "op.alter_column", new.name)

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

    def _fill_nulls(self, table: str, source: sa.Column[Any], before: Field, after: Field) -> None:
        """A column becomes required. Only a constant default says what is to replace None."""
        value = revision_source.stored_default(source)
        if value is not None and bridging.same_kind(before.type, after.type):
            self._backfill(table, source.name, value, only_nulls=True)
            self._gap(bridging.rewrite_gap(table, source.name))
        elif source.server_default is None:
            self._doubts.append(
                f"{table}.{source.name} becomes required, so each None in it turns into "
                f"{after.fill if before.fill is None else before.fill!r}. For other values, put "
                f'op.execute("UPDATE {table} SET {source.name} = ... WHERE {source.name} IS NULL") '
                "before its alter_column."
            )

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
        changed: dict[str, object] = {}
        if before.type != after.type or (after.required and not before.required):
            key = "type_" if before.type != after.type else "existing_type"
            changed[key] = revision_source.column_type(source.type)
        if before.required != after.required:
            changed["nullable"] = not after.required
            if after.required:
                self._fill_nulls(new.name, source, before, after)
        if _bare(have.default) != _bare(want.default):
            changed["server_default"] = revision_source.default(want.default)
        if changed:
            self._gap(bridging.field_gap(new.name, before, after))
            self._emit(_ALTER, "alter_column", new.name, want.name, **changed)
        if not bridging.same_kind(before.type, after.type):
            self._phases[_ALTER] += comment(
                f"SQLite converts {want.name} only between numbers and the text that spells them. "
                'Convert the rest here, with op.execute("UPDATE ...").'
            )

    def _compare_references(self, old: Table | None, new: Table) -> None:
        name_of, table = self._store.catalog.table_name, new.name
        have = {ref.name: ref for ref in old.references} if old else {}
        want = {ref.name: ref for ref in new.references}
        columns = {field.name for field in new.fields}
        for name, ref in have.items():
            if name not in want:
                early = name in columns or ref.place in columns
                self._emit(_CLEAR if early else _DROP, "drop_ref", table, name)
        for name, ref in want.items():
            before = have.get(name)
            if before and (name_of(before.target), before.many) != (ref.target, ref.many):
                gap = f"{table}.{name} changes its type"
                self._gap(gap)
                self._emit(_CLEAR, "drop_ref", table, name)
                self._emit(_CLEAR, "require_upgrade", gap)
                before = None
            was = _options(old, before) if old and before else _options(new, None)
            changed = {k: v for k, v in _options(new, ref).items() if was[k] != v}
            if old:
                self._gap(bridging.reference_gap(table, before, ref))
            if before is None:
                operation = "add_ref_set" if ref.many else "add_ref"
                self._emit(_ADD, operation, table, name, ref.target, **changed)
            elif changed:
                self._emit(_ADD, "alter_ref", table, name, **changed)
            if old and changed.get("required"):
                self._phases[_FILL] += comment(
                    f"Give every {table} its {name} here, or the upgrade will refuse to run: "
                    f'op.execute("UPDATE {table} SET {ref.place} = ...")'
                )
        gone, come = [n for n in have if n not in want], [n for n in want if n not in have]
        self._doubt(gone, come, "op.rename_ref", table)

    def _compare_indexes(self, old: Table | None, new: Table) -> None:
        have, want = _indexes(self._store.db, old), _indexes(self._wanted, new)

        def differs(name: str) -> bool:
            sides = (side.get(name) for side in (have, want))
            one, other = (side and (sql.words(side.definition.text), side.unique) for side in sides)
            return one != other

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


def _options(table: Table, ref: Reference | None) -> dict[str, object]:
    return {
        "required": bool(ref and ref.required),
        "on_delete": ref.on_delete if ref else "restrict",
        "unique": bool(ref and (ref.place,) in table.uniques),
    }


class _Index(NamedTuple):
    definition: ddl.Index
    unique: bool
    """Whether it is a unique constraint's."""


def _indexes(db: sqlite3.Connection, table: Table | None) -> dict[str, _Index]:
    """A table's indexes, but for those that its Refs bring along."""
    if table is None:
        return {}
    implied = {(ref.place,) for ref in table.refs}
    return {
        name: _Index(index, index.columns in table.uniques)
        for name, index in ddl.indexes(db, table.name).items()
        if index.columns not in implied
    }


def _bare(default: str | None) -> tuple[str, ...]:
    return tuple(word for word in sql.words(default or "") if word not in "()")
