"""Alembic's own operations, redirected to the editor when they name a managed table."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, cast

import sqlalchemy as sa
from alembic.ddl.sqlite import SQLiteImpl
from alembic.operations import BatchOperations, Operations
from alembic.operations.batch import BatchOperationsImpl
from msgspec.structs import replace
from sqlalchemy.dialects import sqlite
from sqlalchemy.schema import CreateColumn, CreateIndex

from refobjects.migrations.operations import converting, ddl, rules
from refobjects.migrations.operations.editor import Editor
from refobjects.orm.declaring import constraints, describe
from refobjects.protocol.schema import Field, Reference, Table
from refobjects.store import sql
from refobjects.store.sql import quote


class SqlType(sa.types.UserDefinedType[Any]):
    """A column type given by its SQL."""

    cache_ok = True

    def __init__(self, text: str) -> None:
        self.text = text

    def get_col_spec(self, **_: Any) -> str:
        return self.text


class Impl(SQLiteImpl):
    """Receives Alembic's operations. Those on the user's own tables go through unchanged."""

    editor: Editor | None = None
    """Set while a revision runs."""

    def edit(self) -> Editor:
        if self.editor is None:
            raise RuntimeError("This operation works only inside a revision's upgrade().")
        self.editor.workspace.unwatch()
        return self.editor

    def model(self, name: str) -> Table | None:
        return self.editor.find(name) if self.editor else None

    def owner(self, name: str) -> tuple[Table, Reference] | None:
        """The model and the RefSet of a link table."""
        tables = self.editor.workspace.schema.tables if self.editor else ()
        return next(((t, s) for t in tables for s in t.sets if s.place == name), None)

    def _compile(self, element: Any) -> str:
        return str(element.compile(dialect=self.dialect, compile_kwargs={"literal_binds": True}))

    def add_column(self, table_name: str, column: sa.Column[Any], **kw: Any) -> None:
        table = self.model(table_name)
        if table is None:
            return super().add_column(table_name, column, **kw)
        editor = self.edit()
        if column.foreign_keys or column.primary_key:
            raise editor.refusal(
                f"{table.name}.{column.name} would be a bare key, which cannot replicate. "
                "Use op.add_ref() for a reference"
            )
        if kw.get("if_not_exists") and column.name in ddl.read(editor.db, table.name).columns:
            return None
        text, field = ddl.Column.parse(self._compile(CreateColumn(column))), describe.field(column)
        text.required = text.required and not text.generated
        editor.add_column(table, text, field)
        editor.declare(table.name, {field.name: column.type})
        constant = f"SELECT ({text.default}) IS ?"
        if (
            text.default is not None
            and not editor.db.execute(constant, (field.fill,)).fetchone()[0]
        ):
            # A default that varies, such as the time, is a backfill.
            statement = f"UPDATE {quote(table.name)} SET {quote(text.name)} = {text.default}"
            editor.workspace.watch(statement)
            editor.db.execute(statement)
        return None

    def drop_column(self, table_name: str, column: sa.Column[Any], **kw: Any) -> None:
        table = self.model(table_name)
        if table is None:
            super().drop_column(table_name, column, **kw)
        elif ref := _ref_at(table, column.name):
            self.edit().drop_reference(table, ref)
        elif not kw.get("if_exists") or column.name in ddl.read(self.edit().db, table.name).columns:
            self.edit().drop_column(table, column.name)

    def alter_column(self, table_name: str, column_name: str, **kw: Any) -> None:
        table = self.model(table_name)
        if table is None:
            return super().alter_column(table_name, column_name, **kw)
        editor, name, nullable = self.edit(), kw.get("name"), kw.get("nullable")
        reshaped = kw.get("type_") is not None or kw.get("server_default", False) is not False
        if ref := _ref_at(table, column_name):
            if reshaped or not (name or "_id").endswith("_id"):
                raise editor.refusal(f"{table.name}.{column_name} is a Ref's. Use op.alter_ref()")
            if nullable is not None:
                editor.alter_reference(table, ref, replace(ref, required=not nullable))
            if name and name != column_name:
                table = editor.table(table.name)
                editor.rename_reference(table, editor.reference(table, ref.name), name[:-3])
            return None
        field = editor.field(table, column_name)
        if reshaped or nullable is not None:
            self.alter_field(table, field, kw)
        if name and name != column_name:
            editor.rename_column(editor.table(table.name), column_name, name)
        return None

    def alter_field(self, table: Table, old: Field, kw: dict[str, Any]) -> None:
        """`kw` has the options of `alter_column`, or with "otherwise" those of `convert_column`."""
        editor = self.edit()
        text = ddl.read(editor.db, table.name).columns[old.name]
        default = kw.get("server_default", False)
        if default is False:
            default = text.default and sa.text(ddl.escaped(text.default))
        kind = next(
            (kind for kind in (kw.get("type_"), kw.get("existing_type")) if kind is not None),
            None,
        )
        if kw.get("type_") is None and (kind is None or self._type(kind) != old.type):
            kind = sqlite.dialect.ischema_names.get(
                sql.words(old.type)[0].upper(), SqlType(old.type)
            )
        nullable = not old.required if kw.get("nullable") is None else kw["nullable"]
        column = sa.Column(old.name, kind, nullable=nullable, server_default=default)
        sa.Table(table.name, sa.MetaData(), column)
        new, altered = describe.field(column), ddl.Column.parse(self._compile(CreateColumn(column)))
        if kw.get("type_") is None:
            new, altered.type = replace(new, type=old.type), text.type
        altered.rest = text.rest
        if "otherwise" in kw:
            converting.retype(editor, table, altered, (old, new), column.type, kw["otherwise"])
        else:
            editor.alter_column(table, altered, old, new)
        if kw.get("type_") is not None:
            editor.declare(table.name, {old.name: column.type})

    def _type(self, kind: Any) -> str:
        return describe.type_text(sa.types.to_instance(kind))

    def rename_table(self, old_table_name: str, new_table_name: Any, schema: Any = None) -> None:
        if table := self.model(old_table_name):
            self.edit().rename_model(table, str(new_table_name))
        elif owner := self.owner(self._current(old_table_name)):
            source, elements = owner
            name = new_table_name.removeprefix(f"{source.name}_")
            if name == new_table_name:
                raise self.edit().refusal(f"{old_table_name} is a RefSet's. Use op.rename_ref()")
            if name != elements.name:
                self.edit().rename_reference(source, elements, name)
        else:
            super().rename_table(old_table_name, new_table_name, schema)

    def _current(self, link: str) -> str:
        """A link table's name, which may have followed its model's earlier in this revision."""
        return self.editor.renamed_tables.get(link, link) if self.editor else link

    def drop_table(self, table: sa.Table, **kw: Any) -> None:
        if model := self.model(table.name):
            self.edit().drop_model(model)
        elif owner := self.owner(table.name):
            self.edit().drop_reference(*owner)
        else:
            super().drop_table(table, **kw)

    def create_index(self, index: sa.Index, **kw: Any) -> None:
        table = self.model(cast(sa.Table, index.table).name)
        if table is None:
            return super().create_index(index, **kw)
        editor, unique, index.unique = self.edit(), index.unique, False
        if index.name in editor.renamed_indexes.values():
            editor.db.execute(f"DROP INDEX IF EXISTS {quote(str(index.name))}")
        editor.create_index(table, str(index.name), self._compile(CreateIndex(index, **kw)))
        if unique:
            columns = ddl.indexes(editor.db, table.name)[str(index.name)].columns
            if not columns:
                raise editor.refusal(f"the unique index {index.name} is not on plain columns alone")
            editor.set_unique(table, columns, True)
        return None

    def drop_index(self, index: sa.Index, **kw: Any) -> None:
        if not self._drop_index(str(index.name), unique=False):
            super().drop_index(index, **kw)

    def _drop_index(self, name: str, unique: bool) -> bool:
        """Drops a model's index. A unique constraint goes with the last index on its columns."""
        editor = self.edit()
        for table in editor.workspace.schema.tables:
            indexes = ddl.indexes(editor.db, table.name)
            found = indexes.get(name) or indexes.get(editor.renamed_indexes.get(name, ""))
            if found:
                editor.db.execute(f"DROP INDEX {quote(indexes.pop(found.name).name)}")
                if unique or all(other.columns != found.columns for other in indexes.values()):
                    editor.set_unique(table, found.columns, False)
                return True
        return name in editor.dropped_indexes

    def add_constraint(self, const: Any, **kw: Any) -> None:
        table = self.model(const.table.name)
        if table is None:
            super().add_constraint(const, **kw)
        elif isinstance(const, sa.UniqueConstraint):
            default = "_".join(["uq", table.name, *const.columns.keys()])
            name = const.name if isinstance(const.name, str) else default
            self.create_index(sa.Index(name, *const.columns, unique=True))
        elif isinstance(const, sa.CheckConstraint):
            self._add_check(table, const)
        else:
            raise self.edit().refusal(f"{table.name} cannot have bare keys. Use op.add_ref()")

    def _add_check(self, table: Table, check: sa.CheckConstraint) -> None:
        editor = self.edit()
        compiler = self.dialect.ddl_compiler(self.dialect, cast(Any, None))
        added = ddl.Constraint.parse(compiler.process(check))
        definition = ddl.read(editor.db, table.name)
        columns: list[sa.Column[Any]] = [
            sa.Column(
                name,
                *[sa.Computed("0")] * bool(column.generated),
                info={constraints.REF: name} if _ref_at(table, name) else {},
            )
            for name, column in definition.columns.items()
        ]
        condition = sa.CheckConstraint(ddl.escaped(added.body))
        rules.check_table(editor, sa.Table(table.name, sa.MetaData(), *columns, condition))
        if all(sql.words(str(other)) != sql.words(str(added)) for other in definition.checks):
            definition.constraints.append(added)
            ddl.rebuild(editor.db, table.name, definition)

    def drop_constraint(self, const: Any, **kw: Any) -> None:
        table = self.model(const.table.name)
        if table is None:
            super().drop_constraint(const, **kw)
            return
        if self._drop_index(str(const.name), unique=True):
            return
        definition = ddl.read(self.edit().db, table.name)
        if isinstance(const, sa.ForeignKeyConstraint) or any(
            one.kind == "FOREIGN" and one.name == const.name for one in definition.constraints
        ):
            raise self.edit().refusal(
                f"a foreign key of {table.name} is a Ref's, and cannot go alone. "
                "Use op.drop_ref(), or op.alter_ref() for another delete rule"
            )
        named = [check for check in definition.checks if check.name == const.name]
        if isinstance(const, sa.CheckConstraint) and not const.name:  # It came with an Enum.
            named = [ddl.Constraint(None, "CHECK", f"CHECK ({self._compile(const.sqltext)})")]
        if not named and not kw.get("if_exists"):
            raise self.edit().refusal(f"{table.name} has no unique or check named {const.name!r}")
        for check in named:
            self.edit().drop_check(table, check.body)


def _ref_at(table: Table, column: str) -> Reference | None:
    return next((ref for ref in table.refs if ref.place == column), None)


_Step = tuple[str, tuple[Any, ...], dict[str, Any]]


def _renames_last(batch: list[_Step]) -> list[_Step]:
    """In Alembic's batches a column keeps its old name, so a rename waits for that name's uses."""
    ordered: list[_Step] = []
    for step in reversed(batch):
        name, arguments, options = step
        place = 0
        if name == "alter_column" and options.get("name"):
            for at, later in enumerate(ordered):
                if arguments[1] == _name_given(later):
                    break
                if arguments[1] in _names_used(later):
                    place = at + 1
        ordered.insert(place, step)
    return ordered


def _name_given(step: _Step) -> object:
    name, arguments, options = step
    return arguments[1].name if name == "add_column" else options.get("name")


def _names_used(step: _Step) -> Collection[str]:
    name, arguments, _ = step
    if name == "alter_column":
        return [arguments[1]]
    if name in ("create_index", "add_constraint"):
        return [column.name for column in arguments[0].columns]
    return []


class _Batch(BatchOperationsImpl):
    """A batch on a model's table. Each operation rebuilds the table itself if it has to."""

    def flush(self) -> None:
        impl = cast(Impl, self.impl)
        for name, arguments, options in _renames_last(self.batch):
            if not name.endswith("_comment"):
                getattr(impl, name)(*arguments, **options)
        for argument in self.table_args:
            sa.Table(self.table_name, sa.MetaData(), *self._columns(impl), argument)
            (impl.create_index if isinstance(argument, sa.Index) else impl.add_constraint)(argument)
        if self.recreate == "always":
            db = impl.edit().db
            ddl.rebuild(db, self.table_name, ddl.read(db, self.table_name))

    def _columns(self, impl: Impl) -> list[sa.Column[Any]]:
        return [sa.Column(name) for name in ddl.read(impl.edit().db, self.table_name).columns]


def extend(operations: Operations) -> None:
    """Gives one run's `op` its batches on managed tables, and keeps it in its transaction."""
    impl, ordinary = cast(Impl, operations.impl), operations.batch_alter_table

    @contextmanager
    def batch_alter_table(table_name: str, *args: Any, **kw: Any) -> Iterator[BatchOperations]:
        if impl.model(table_name) is None and impl.owner(table_name) is None:
            with ordinary(table_name, *args, **kw) as batch:
                yield batch
            return
        recreate = args[1] if len(args) > 1 else kw.get("recreate", "auto")
        extra = kw.get("table_args", ())
        ours = _Batch(operations, table_name, None, recreate, None, extra, {}, (), {}, None, None)  # type: ignore[no-untyped-call]
        yield BatchOperations(operations.migration_context, impl=ours)
        ours.flush()

    def autocommit_block() -> None:
        raise impl.edit().refusal("it has an autocommit_block, and a migration is one transaction")

    cast(Any, operations).batch_alter_table = batch_alter_table
    cast(Any, operations.migration_context).autocommit_block = autocommit_block
