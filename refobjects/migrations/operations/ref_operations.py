"""The operations that refobjects adds to Alembic's `op`."""

from __future__ import annotations

from collections.abc import Callable
from datetime import timedelta
from types import EllipsisType
from typing import Any, cast, get_args

import sqlalchemy as sa
from alembic.operations import Operations
from msgspec.structs import replace
from sqlalchemy.schema import CreateTable

from refobjects.migrations.operations import bridging, converting, ordering, rules
from refobjects.migrations.operations.redirecting import Impl, SqlType
from refobjects.orm.declaring import constraints, describe, model_options
from refobjects.orm.declaring.field_types import require_flags
from refobjects.protocol.schema import Lifetime, Merging, OnDelete
from refobjects.store.derived import filling

_SOURCE = "_ro_source"
"""The name of a column while a Ref takes its place."""


class RefOperations:
    def __init__(self, impl: Impl) -> None:
        self._impl = impl

    def _choice(self, option: str, value: Any, choices: Any) -> None:
        if value not in get_args(choices):
            allowed = ", ".join(map(repr, get_args(choices)))
            raise self._impl.edit().refusal(f"{option}={value!r} is not one of {allowed}")

    def _flags(self, **flags: bool | None) -> dict[str, Any]:
        """Those that are given."""
        given = {name: value for name, value in flags.items() if value is not None}
        with rules.as_declared(self._impl.edit()):
            require_flags(**given)
        return given

    def create_model(
        self,
        name: str,
        *items: Any,
        lifetime: Lifetime = "explicit",
        trash: timedelta | None = None,
        delete_wins: bool = True,
        merge_duplicates: bool = False,
    ) -> sa.Table:
        """Creates a replicated table from columns and constraints. It gets its `id` unasked."""
        editor = self._impl.edit()
        self._choice("lifetime", lifetime, Lifetime)
        if any(isinstance(item, sa.Column) and item.name == "id" for item in items):
            raise editor.refusal(
                f"{name} gets its id from op.create_model(). Leave that column out"
            )
        table = sa.Table(name, sa.MetaData(), sa.Column("id", sa.Uuid, primary_key=True), *items)
        rules.check_table(editor, table)
        fields = [describe.field(c) for c in table.columns if c.name != "id" and not c.computed]
        statement = str(CreateTable(table).compile(dialect=self._impl.dialect))
        editor.create_model(name, lifetime, statement, fields)
        editor.declare(name, {column.name: column.type for column in table.columns})
        for index in sorted(table.indexes, key=lambda index: str(index.name)):
            index.unique = constraints.UNIQUE in index.info
            self._impl.create_index(index)
        self.alter_model(
            name, trash=trash, delete_wins=delete_wins, merge_duplicates=merge_duplicates
        )
        return table

    def alter_model(
        self,
        name: str,
        *,
        lifetime: Lifetime | None = None,
        trash: timedelta | EllipsisType | None = ...,
        delete_wins: bool | None = None,
        merge_duplicates: bool | None = None,
    ) -> None:
        """Changes the options given."""
        editor = self._impl.edit()
        options = self._flags(delete_wins=delete_wins, merge_duplicates=merge_duplicates)
        if lifetime is not None:
            self._choice("lifetime", lifetime, Lifetime)
            options["lifetime"] = lifetime
        if trash is not ...:
            with rules.as_declared(editor):
                model_options.require_period(trash)
            options["trash"] = trash.total_seconds() if trash else None
        editor.alter_model(editor.table(name), **options)

    def set_merged(self, table: str, column: str, kind: Merging | None) -> None:
        """Makes a column's concurrent writes merge, as `merged(kind)` does. None makes it plain."""
        editor = self._impl.edit()
        if kind is not None:
            self._choice("kind", kind, Merging)
        model = editor.table(table)
        editor.set_merged(model, editor.field(model, column), kind)

    def add_ref(
        self,
        table: str,
        name: str,
        target: str,
        *,
        required: bool = False,
        on_delete: OnDelete = "restrict",
        unique: bool = False,
        ordered: bool = False,
        acyclic: bool = False,
    ) -> None:
        editor = self._impl.edit()
        source, targets = editor.table(table), editor.table(target)
        editor.add_reference(source, name, targets, False, required, "restrict")
        self.alter_ref(
            table, name, on_delete=on_delete, unique=unique, ordered=ordered, acyclic=acyclic
        )

    def add_ref_set(
        self, table: str, name: str, target: str, *, on_delete: OnDelete = "restrict"
    ) -> None:
        editor = self._impl.edit()
        editor.add_reference(
            editor.table(table), name, editor.table(target), True, False, "restrict"
        )
        self.alter_ref(table, name, on_delete=on_delete)

    def alter_ref(
        self,
        table: str,
        name: str,
        *,
        required: bool | None = None,
        on_delete: OnDelete | None = None,
        unique: bool | None = None,
        ordered: bool | None = None,
        order_by: str | None = None,
        acyclic: bool | None = None,
    ) -> None:
        """Changes the options given. `order_by` is the column whose order `ordered` begins with."""
        editor = self._impl.edit()
        old = editor.reference(editor.table(table), name)
        new = replace(old, on_delete=on_delete or old.on_delete, **self._flags(acyclic=acyclic))
        new = new if required is None else replace(new, required=required)
        self._choice("on_delete", new.on_delete, OnDelete)
        self._flags(ordered=ordered)
        if old.many and (required or unique or ordered):
            raise editor.refusal(
                f"{table}.{name} is a RefSet, so neither required nor unique nor ordered"
            )
        if order_by and (old.ordered or not ordered):
            raise editor.refusal(
                f"{table}.{name} takes order_by= only with the ordered=True that turns its order on"
            )
        editor.alter_reference(editor.table(table), old, new)
        if unique is not None:
            editor.set_unique(editor.table(table), [old.place], unique)
        if ordered and not old.ordered:
            ordering.turn_on(editor, editor.table(table), new, order_by)
        elif old.ordered and ordered is False:
            ordering.turn_off(editor, editor.table(table), new)

    def rename_ref(self, table: str, name: str, new_name: str) -> None:
        """Renames a Ref or a RefSet, with its column or its link table."""
        editor = self._impl.edit()
        model = editor.table(table)
        editor.rename_reference(model, editor.reference(model, name), new_name)

    def drop_ref(self, table: str, name: str) -> None:
        """Drops a Ref or a RefSet. It protects its targets until no member uses it."""
        editor = self._impl.edit()
        model = editor.table(table)
        editor.drop_reference(model, editor.reference(model, name))

    def convert_column(
        self,
        table: str,
        name: str,
        type_: Any,
        *,
        nullable: bool | None = None,
        server_default: Any = False,
        otherwise: converting.Otherwise = ...,
    ) -> None:
        """Changes a column's type, and stores each value as that type spells it."""
        editor = self._impl.edit()
        model = editor.table(table)
        options = {"type_": type_, "nullable": nullable, "server_default": server_default}
        self._impl.alter_field(model, editor.field(model, name), options | {"otherwise": otherwise})

    def convert_to_ref(
        self,
        table: str,
        column: str,
        name: str,
        target: str,
        *,
        key: str | None = None,
        otherwise: EllipsisType | None = ...,
        required: bool = False,
        on_delete: OnDelete = "restrict",
        unique: bool = False,
        ordered: bool = False,
        acyclic: bool = False,
    ) -> None:
        """Puts a Ref in the place of a column that holds its targets' ids, or their `key`."""
        editor = self._impl.edit()
        if otherwise is not ... and (otherwise is not None or required):
            raise editor.refusal(
                f"{table}.{name} cannot take otherwise={otherwise!r}. Only an optional Ref takes "
                "one, and only None. Put an UPDATE of the unmatched values before the operation"
            )
        editor.field(editor.table(table), column)
        editor.rename_column(editor.table(table), column, _SOURCE)
        self.add_ref(table, name, target, required=required, on_delete=on_delete, unique=unique)
        model = editor.table(table)
        source, ref = editor.field(model, _SOURCE), editor.reference(model, name)
        unmatched = converting.link(editor, model, source, ref, key, drops=otherwise is None)
        editor.unmatched[model.key, ref.key] = unmatched
        editor.drop_column(model, _SOURCE)
        self.alter_ref(table, name, ordered=ordered, acyclic=acyclic)
        editor.gaps.append(bridging.link_gap(model.name, column))

    def drop_check(self, table: str, condition: str) -> None:
        """Drops a check by its condition, so it needs no name."""
        editor = self._impl.edit()
        editor.drop_check(editor.table(table), condition)

    def refill(self, *tables: str) -> None:
        """Empties local tables, such as a full-text index, and fills them by their triggers."""
        editor = self._impl.edit()
        if reason := filling.refusal(editor.db, editor.workspace.schema.managed, tables):
            raise editor.refusal(reason)
        filling.refill(editor.db, editor.workspace.schema.managed, tables)

    def require_upgrade(self, reason: str) -> None:
        """Makes older replicas stop before this revision's entries, until they upgrade."""
        self._impl.edit().gaps.append(reason)

    def sql_type(self, text: str) -> SqlType:
        return SqlType(text)


def _register(name: str) -> None:
    def call(cls: type, operations: Operations, *args: Any, **kw: Any) -> Any:
        if not isinstance(operations.impl, Impl):
            raise RuntimeError(f"op.{name}() needs the env.py that `refobjects init` writes.")
        method: Callable[..., Any] = getattr(RefOperations(operations.impl), name)
        return method(*args, **kw)

    call.__name__ = name
    Operations.register_operation(name)(cast(Any, type(name, (), {name: classmethod(call)})))


def register() -> None:
    for name in vars(RefOperations):
        if not name.startswith("_") and not hasattr(Operations, name):
            _register(name)
