"""The changes that one revision makes to the managed tables, and to the schema that names them.

A key is the name that a thing had when it was added, with a suffix if that key has been used
before. So every replica derives the same keys from the same revisions. A dropped key is retired.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Collection, Iterable
from itertools import count
from typing import Any, NamedTuple

from msgspec.structs import replace

from refobjects.errors import SchemaMismatch
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.backfills.workspace import UNSET, Workspace
from refobjects.migrations.operations import bridging, ddl
from refobjects.orm.declaring.constraints import too_wide
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import (
    Field,
    Lifetime,
    Merging,
    OnDelete,
    Reference,
    Retired,
    Table,
    rewritten_key,
    split_key,
)
from refobjects.store import local_sql, sql
from refobjects.store.derived import filling
from refobjects.store.lacking import set_aside, wording
from refobjects.store.sql import SOURCE, TARGET, quote

ID_TYPE = "CHAR(32)"


class Unmatched(NamedTuple):
    """The values of a column that have not become references, each by its row's id."""

    source: str
    """The column's key from before the revision."""
    target: str
    key: str | None
    unique: list[str]
    """The target's columns that could be the key."""
    drops: bool
    values: dict[str, Value]
    to_deleted: dict[str, Value]


def position_of(ref: Reference) -> str:
    """The name of the column that orders a Ref's sources, if it is ordered."""
    return f"{ref.name}_position"


class Editor:
    def __init__(self, workspace: Workspace, revision: str) -> None:
        self.workspace = workspace
        self.db = workspace.db
        self.revision = revision
        self.gaps: list[str] = []
        """The changes that older replicas cannot bridge, in words."""
        self.renamed_indexes: dict[str, str] = {}
        self.dropped_indexes: set[str] = set()
        """Those that went with a column."""
        self.renamed_tables: dict[str, str] = {}
        self.types: dict[Key, Any] = {}
        """The SQLAlchemy types that the revision has given fields."""
        self.retyped: dict[Key, bool] = {}
        """The fields whose values had another type, each with whether they were converted."""
        self.unmatched: dict[Key, Unmatched] = {}
        self._before = {table.key: table for table in workspace.schema.tables}

    def find(self, name: str) -> Table | None:
        return next(
            (t for t in self.workspace.schema.tables if t.name.lower() == name.lower()), None
        )

    def table(self, name: str) -> Table:
        if table := self.find(name):
            return table
        raise self.refusal(f"there is no model with the table {name!r}")

    def reference(self, table: Table, name: str) -> Reference:
        for reference in table.references:
            if reference.name == name:
                return reference
        raise self.refusal(f"{table.name} has no Ref or RefSet called {name!r}")

    def field(self, table: Table, name: str) -> Field:
        for field in table.fields:
            if field.name == name:
                return field
        raise self.refusal(f"{table.name} has no plain column {name!r} to alter")

    def is_new(self, table: Table) -> bool:
        return table.key not in self._before

    def declare(self, table: str, types: dict[str, Any]) -> None:
        """Notes the types of some columns, by their names."""
        model = self.table(table)
        self.types |= {(model.key, f.key): types[f.name] for f in model.fields if f.name in types}

    def refusal(self, reason: str) -> SchemaMismatch:
        return self.workspace.refusal(reason)

    def _update(self, table: Table, **changes: Any) -> Table:
        new, schema = replace(table, **changes), self.workspace.schema
        tables = tuple(new if t.key == table.key else t for t in schema.tables)
        self.workspace.schema = replace(schema, tables=tables)
        return new

    def _retire(self, model: str, field: str = "", successor: str = "") -> None:
        schema = self.workspace.schema
        retired = (*schema.retired, Retired(model, field, self.revision, successor))
        self.workspace.schema = replace(schema, retired=retired)

    def _key(self, name: str, table: Table | None = None) -> str:
        schema = self.workspace.schema
        if table is None:
            used = {t.key for t in schema.tables} | {r.model for r in schema.retired}
        else:
            used = {field.key for field in table.fields} | {ref.key for ref in table.references}
            used |= {r.field for r in schema.retired if r.model == table.key}
        return next(k for n in count(1) if (k := f"{name}~{n}" if n > 1 else name) not in used)

    def _require_free(self, table: Table, name: str) -> None:
        taken = {*ddl.read(self.db, table.name).columns, *(ref.name for ref in table.references)}
        if name.lower() in {one.lower() for one in taken}:
            raise self.refusal(f"{table.name} already has {name!r}")

    def _require_room(self, table: Table, column: str) -> None:
        self._require_free(table, column)
        if reason := too_wide(table.name, len(ddl.read(self.db, table.name).columns) + 1):
            raise self.refusal(reason)

    def _gap(self, table: Table, gap: str | None) -> None:
        if gap and not self.is_new(table):
            self.gaps.append(gap)

    def create_model(
        self, name: str, lifetime: Lifetime, statement: str, fields: list[Field]
    ) -> None:
        set_aside.define(self.db, statement)
        schema = self.workspace.schema
        table = Table(self._key(name), name, lifetime, tuple(fields))
        self.workspace.schema = replace(schema, tables=(*schema.tables, table))

    def drop_model(self, table: Table) -> None:
        self.workspace.put_away(table)
        for name in (*(elements.place for elements in table.sets), table.name):
            self.db.execute(f"DROP TABLE {quote(name)}")
        self._retire(table.key)
        schema = self.workspace.schema
        tables = tuple(t for t in schema.tables if t.key != table.key)
        self.workspace.schema = replace(schema, tables=tables)

    def rename_model(self, table: Table, name: str) -> None:
        references = [
            replace(ref, place=f"{name}_{ref.name}") if ref.many else ref
            for ref in table.references
        ]
        self._rename_table(table.name, name)
        for old, new in zip(table.references, references, strict=True):
            if old.many:
                self._rename_table(old.place, new.place)
            elif old.ordered:
                self.index_positions(name, new, _positions_index(table.name, old))
        self._update(table, name=name, references=tuple(references))

    def alter_model(self, table: Table, **options: Any) -> None:
        new = self._update(table, **options)
        self._gap(table, bridging.lifetime_gap(table.name, table.lifetime, new.lifetime))

    def set_merged(self, table: Table, old: Field, kind: Merging | None) -> None:
        """In a model that older apps have, they or their backfills may write any column whole."""
        was_plain = bool(kind) and kind != old.merged and not self.is_new(table)
        new = replace(old, merged=kind, was_plain=old.was_plain or was_plain)
        self._update(table, fields=tuple(new if f is old else f for f in table.fields))

    def add_column(self, table: Table, column: ddl.Column, field: Field) -> None:
        """Existing rows get what rows from older replicas will get: the field's fill."""
        self._require_room(table, column.name)
        if column.default is None and not column.required and not column.generated:
            set_aside.define(self.db, f"ALTER TABLE {quote(table.name)} ADD COLUMN {column}")
        elif column.generated:
            self._add_computed(table, column)
        else:
            definition = ddl.read(self.db, table.name)
            definition.add(column)
            ddl.rebuild(self.db, table.name, definition, {column.name: ("?", (field.fill,))})
        if not column.generated:
            field = replace(field, key=self._key(field.name, table))
            self._update(table, fields=(*table.fields, field))

    def _add_computed(self, table: Table, column: ddl.Column) -> None:
        """Another device may have written a value on which it fails. It then gives way."""
        own, name = column.generated.removesuffix(" STORED"), quote(table.name)
        tries = [(own, ""), *local_sql.guarded(self.db, table.name, column.name, own)]
        # One that this program cannot compute is tried later, by the one that puts it back.
        self._failure(f"SELECT {own} FROM {name} LIMIT 0")
        lacked, needy = self.db.placeholders.names, set_aside.needy_columns(self.db, table.name)
        rows = f"{name} WHERE 0" if wording.needs(own, lacked, needy) else name
        failures = [
            self._failure(f"SELECT count({expression}) FROM {rows}") for expression, _ in tries
        ]
        expression, told = tries[failures.index(None)]
        column.rest = column.rest.replace(own, expression, 1)
        definition = ddl.read(self.db, table.name)
        definition.add(column)
        ddl.rebuild(self.db, table.name, definition)
        filling.follow(self.db, self.workspace.schema.managed, table.name, column.name)
        if failures[0]:
            local_sql.note(self.workspace.store, table.name, told, failures[0])

    def _failure(self, statement: str) -> sqlite3.Error | None:
        """Runs a statement that compiles. Returns the error that some row causes, if one does."""
        set_aside.define(self.db, f"EXPLAIN {statement}", self._run)
        try:
            set_aside.define(self.db, statement, self._run)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
                raise
            return error
        return None

    def _run(self, statement: str) -> None:
        self.db.execute(statement).fetchall()

    def create_index(self, table: Table, name: str, statement: str) -> None:
        """One that fails on some row gives way too."""
        if error := self._failure(statement):
            local_sql.empty_index(self.db, table.name, name)
            local_sql.note(self.workspace.store, name, local_sql.emptied(name), error)

    def drop_column(self, table: Table, name: str) -> None:
        for field in table.fields:
            if field.name == name:
                self.workspace.put_aside(table, field)
                self._retire(table.key, field.key)
        fields = tuple(field for field in table.fields if field.name != name)
        self._remove_column(self._update(table, fields=fields), name)

    def _remove_column(self, table: Table, name: str) -> None:
        """The indexes and constraints that name a column go with it."""
        definition = ddl.read(self.db, table.name)
        if name == "id" or definition.columns.pop(name, None) is None:
            raise self.refusal(f"{table.name} has no column {name!r} that can be dropped")
        definition.constraints = [
            one for one in definition.constraints if not sql.mentions(one.body, name)
        ]
        for index in ddl.indexes(self.db, table.name).values():
            if sql.mentions(index.text, name):
                self.db.execute(f"DROP INDEX {quote(index.name)}")
                self.dropped_indexes.add(index.name)
        ddl.rebuild(self.db, table.name, definition)
        self._update(table, uniques=tuple(u for u in table.uniques if name not in u))

    def rename_column(self, table: Table, old: str, new: str) -> None:
        if old.lower() != new.lower():
            self._require_free(table, new)
        fields = tuple(replace(f, name=new) if f.name == old else f for f in table.fields)
        self._rename_column(self._update(table, fields=fields), old, new)

    def alter_column(
        self, table: Table, column: ddl.Column, old: Field, new: Field, converted: str = ""
    ) -> None:
        """A key's fill never changes, or replicas would differ by when an object reached them.

        `converted` is an SQL expression for its values in their new type.
        """
        new = replace(new, merged=old.merged, was_plain=old.was_plain)
        value, gap = converted or quote(old.name), bridging.field_gap(table.name, old, new)
        if gap := gap or (converted and bridging.rewrite_gap(table.name, old.name)):
            before = self._before.get(table.key)
            if before and any(field.key == old.key for field in before.fields):
                self.gaps.append(gap)
            new = replace(new, key=self._key(old.name, table))
            self.workspace.hand_over(table, old, new)
            if converted or not bridging.same_kind(old.type, new.type):
                self.retyped[table.key, new.key] = bool(converted)
            elif (table.key, old.key) in self.retyped:
                self.retyped[table.key, new.key] = self.retyped[table.key, old.key]
            if (table.key, old.key) in self.types:
                self.types[table.key, new.key] = self.types[table.key, old.key]
            self._retire(table.key, old.key, new.key)
        else:
            keep = old.default is not None or not new.required
            default = old.default if keep else new.default
            new = replace(
                new,
                key=old.key,
                default=default,
                converted=old.converted,
                backfilled=old.backfilled,
            )
        parameters: tuple[object, ...] = ()
        if new.required:
            value, parameters = f"coalesce({value}, ?)", (new.fill,)
        definition = ddl.read(self.db, table.name)
        definition.columns[old.name] = column
        ddl.rebuild(self.db, table.name, definition, {old.name: (value, parameters)})
        filling.follow(self.db, self.workspace.schema.managed, table.name, old.name)
        self._update(table, fields=tuple(new if f is old else f for f in table.fields))

    def rewrite(
        self, told: Collection[tuple[str, str]], ancestors: Callable[[], set[str]], exactly: bool
    ) -> None:
        """Ends the revision: a column that it has updated gets a new key, and is a gap.

        `told` has the models and first keys of those that it updated on other replicas. With
        `exactly`, no other gets one. But a column that stops merging does on every replica.
        """
        updated = self._rewritten()
        before = {(t.key, field.key): field for t in self._before.values() for field in t.fields}
        for model in self.workspace.schema.tables:
            for old in model.fields:
                key, (first, revisions) = (model.key, old.key), split_key(old.key)
                unmerged = bridging.merging_gap(model.name, before.get(key, old), old)
                if key in self.workspace.existing and (
                    unmerged or (model.key, first) in told or (key in updated and not exactly)
                ):
                    parallel = set(revisions) - ancestors()
                    new = replace(
                        old, key=rewritten_key(first, [*parallel, self.revision]), converted=""
                    )
                    self.workspace.hand_over(model, old, new)
                    self._retire(model.key, old.key, new.key)
                    self.gaps.append(unmerged or bridging.rewrite_gap(model.name, old.name))
                elif key in updated and key in self.workspace.flow.sources:
                    new = replace(old, converted=self.revision)
                else:
                    continue
                table = self.table(model.name)
                self._update(table, fields=tuple(new if f is old else f for f in table.fields))
            changed = (ref for ref in model.refs if (model.key, ref.key) in updated)
            self.gaps += [bridging.rewrite_gap(model.name, ref.name) for ref in changed]

    def _rewritten(self) -> set[Key]:
        """Code that fetches rows and updates them one by one may run no UPDATE on this replica.

        If such a revision does nothing else at all, it must be converting the columns that it read.
        """
        workspace, flow, tables = self.workspace, self.workspace.flow, self.workspace.schema.tables
        if workspace.only_reads and tuple(self._before.values()) == tables:
            return {
                (table.key, field.key) for table in tables for field in table.fields
            } & flow.fetched
        return workspace.existing & flow.sources.keys()

    def add_reference(
        self, table: Table, name: str, target: Table, many: bool, required: bool, rule: OnDelete
    ) -> None:
        place = f"{table.name}_{name}" if many else f"{name}_id"
        self._require_free(table, name)
        if many:
            columns = {end: ddl.Column(end, ID_TYPE, required=True) for end in (SOURCE, TARGET)}
            constraints = [
                ddl.Constraint.parse(f"PRIMARY KEY ({SOURCE}, {TARGET})"),
                _foreign_key(place, SOURCE, table.name),
                _foreign_key(place, TARGET, target.name),
            ]
            self.db.execute(ddl.Definition(columns, constraints).statement(place))
            self._create_index(place, [TARGET])
        else:
            self._require_room(table, place)
            definition = ddl.read(self.db, table.name)
            definition.add(ddl.Column(place, ID_TYPE, required=required))
            definition.constraints.append(_foreign_key(table.name, place, target.name))
            ddl.rebuild(
                self.db, table.name, definition, {place: ("?", (required * UNSET or None,))}
            )
            self._create_index(table.name, [place])
        new = Reference(self._key(name, table), name, place, target.key, many, required, rule)
        self._gap(table, bridging.reference_gap(table.name, None, new))
        self._update(table, references=(*table.references, new))

    def drop_reference(self, table: Table, old: Reference) -> None:
        self._retire(table.key, old.key)
        table = self._update(table, references=tuple(r for r in table.references if r != old))
        if old.many:
            self.db.execute(f"DROP TABLE {quote(old.place)}")
        else:
            self._remove_column(table, old.place)
        if old.ordered:
            self.drop_column(self.table(table.name), position_of(old))

    def rename_reference(self, table: Table, old: Reference, name: str) -> None:
        self._require_free(table, name)
        new = replace(old, name=name, place=f"{table.name}_{name}" if old.many else f"{name}_id")
        table = self._swap(table, old, new)
        if old.many:
            self._rename_table(old.place, new.place)
        else:
            self._rename_column(table, old.place, new.place)
        if old.ordered:
            self.rename_column(self.table(table.name), position_of(old), position_of(new))
            self.index_positions(table.name, new, _positions_index(table.name, old))

    def index_positions(self, table: str, ref: Reference, former: str | None = None) -> None:
        """`former` is the name that the index had before a rename."""
        if former:
            self.db.execute(f"DROP INDEX IF EXISTS {quote(former)}")
        self._create_index(table, [ref.place, position_of(ref)], _positions_index(table, ref))

    def alter_reference(self, table: Table, old: Reference, new: Reference) -> None:
        self._swap(table, old, new)
        if new.required != old.required:
            self._gap(table, bridging.reference_gap(table.name, old, new))
            definition = ddl.read(self.db, table.name)
            definition.columns[old.place].required = new.required
            value = f"{'coalesce' if new.required else 'nullif'}({quote(old.place)}, ?)"
            ddl.rebuild(self.db, table.name, definition, {old.place: (value, (UNSET,))})

    def _swap(self, table: Table, old: Reference, new: Reference) -> Table:
        references = tuple(new if r.key == old.key else r for r in table.references)
        return self._update(table, references=references)

    def set_unique(self, table: Table, columns: Iterable[str], unique: bool) -> None:
        key = {tuple(columns)}
        uniques = {*table.uniques, *key} if unique else {*table.uniques} - key
        self._update(table, uniques=tuple(sorted(uniques)))

    def drop_check(self, table: Table, condition: str) -> None:
        definition = ddl.read(self.db, table.name)
        gone = [c for c in definition.checks if sql.words(c.body) == sql.words(condition)]
        if not gone:
            raise self.refusal(f"{table.name} has no CHECK ({condition})")
        definition.constraints = [c for c in definition.constraints if c not in gone]
        ddl.rebuild(self.db, table.name, definition)

    def _create_index(self, table: str, columns: list[str], name: str = "") -> None:
        name = quote(name or "_".join(["ix", table, *columns]))
        set_aside.define(
            self.db, f"CREATE INDEX {name} ON {quote(table)} ({', '.join(map(quote, columns))})"
        )

    def _rename_table(self, old: str, new: str) -> None:
        before = ddl.indexes(self.db, old)
        set_aside.define(self.db, f"ALTER TABLE {quote(old)} RENAME TO {quote(new)}")
        self._rename_indexes(old, new, before)
        self.renamed_tables[old] = new

    def _rename_column(self, table: Table, old: str, new: str) -> None:
        before, name = ddl.indexes(self.db, table.name), quote(table.name)
        set_aside.define(self.db, f"ALTER TABLE {name} RENAME COLUMN {quote(old)} TO {quote(new)}")
        self._rename_indexes(table.name, table.name, before)
        uniques = (tuple(new if c == old else c for c in unique) for unique in table.uniques)
        self._update(table, uniques=tuple(sorted(uniques)))

    def _rename_indexes(self, old: str, new: str, before: dict[str, ddl.Index]) -> None:
        """An index that was named after its table and columns follows them, as in the models."""
        for name, index in ddl.indexes(self.db, new).items():
            prefix = name[:2]
            renamed = "_".join([prefix, new, *index.columns])
            if name == "_".join([prefix, old, *before[name].columns]) != renamed:
                self.db.execute(f"DROP INDEX {quote(name)}")
                set_aside.define(self.db, index.statement(new, renamed))
                self.renamed_indexes[name] = renamed


def _positions_index(table: str, ref: Reference) -> str:
    return f"ix_{table}_{position_of(ref)}"


def _foreign_key(table: str, column: str, target: str) -> ddl.Constraint:
    text = f"FOREIGN KEY({quote(column)}) REFERENCES {quote(target)} (id)"
    return ddl.Constraint(
        f"fk_{table}_{column}", "FOREIGN", f"{text} DEFERRABLE INITIALLY DEFERRED"
    )
