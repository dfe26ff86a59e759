"""Holding a revision to the rules for models.

Those that concern several operations are checked when it ends, so these may come in any order.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from refobjects.errors import DeclarationError
from refobjects.migrations.operations import bridging, ddl
from refobjects.migrations.operations.editor import Editor, position_of
from refobjects.orm.declaring import constraints
from refobjects.protocol.schema import Field, Schema, Table
from refobjects.store import sql

_MERGES = {"text": ("VARCHAR", "CHAR", "NCHAR"), "sum": ("INTEGER", "NUMERIC"), "keys": ("JSON",)}
"""The SQL types that each kind of merging is for."""


@contextmanager
def as_declared(editor: Editor) -> Iterator[None]:
    """Refuses the revision for what the block refuses in a declaration."""
    try:
        yield
    except DeclarationError as error:
        raise editor.refusal(str(error).rstrip(".")) from error


def check_table(editor: Editor, table: sa.Table) -> None:
    with as_declared(editor):
        constraints.check_table(table.name, table)


def check_schema(editor: Editor) -> None:
    schema = editor.workspace.schema
    for table in schema.tables:
        for fault in (*_in_options(table), *_in_references(schema, table)):
            raise editor.refusal(fault)
        for field in table.fields:
            for fault in _in_merged(editor, table, field) if field.merged else ():
                raise editor.refusal(
                    f"{table.name}.{field.name} is merged({field.merged!r}), but {fault}. Change "
                    "that, or give op.set_merged() None for it"
                )


def _in_merged(editor: Editor, table: Table, field: Field) -> Iterator[str]:
    """A type of the app's own is judged with the models. A revision has only its SQL."""
    fitting = any(bridging.same_kind(field.type, one) for one in _MERGES[field.merged or "text"])
    if not fitting and bridging.type_name(field.type) in sqlite.dialect.ischema_names:
        yield f"its type is {field.type}"
    if isinstance(editor.types.get((table.key, field.key)), sa.Enum | sa.Uuid):
        yield "two of its values would merge into one that its type cannot read"
    if any(field.name in unique for unique in table.uniques):
        yield "it has to be unique, which a merge could break"
    if any(sql.mentions(one.body, field.name) for one in ddl.read(editor.db, table.name).checks):
        yield "it has a CHECK, which a merge could break"


def _in_options(table: Table) -> Iterator[str]:
    if table.lifetime != "explicit" and (
        table.trash or table.merge_duplicates or not table.delete_wins
    ):
        yield (
            f"{table.name} has lifetime={table.lifetime!r}, so it takes none of trash=, "
            "delete_wins=False and merge_duplicates=True. Turn them off by op.alter_model()"
        )
    if table.merge_duplicates and not table.uniques:
        yield (
            f"{table.name} has merge_duplicates=True, but no unique column or constraint. "
            "Give it one, or turn that off by op.alter_model()"
        )


def _in_references(schema: Schema, table: Table) -> Iterator[str]:
    columns = {(field.name, field.type, field.required, field.merged) for field in table.fields}
    for ref in table.references:
        label = f"{table.name}.{ref.name}"
        if all(ref.target != other.key for other in schema.tables):
            yield f"{label} refers to a model that it drops"
        if ref.required and ref.on_delete == "set_null":
            yield f"{label} is required, so on_delete cannot be 'set_null'"
        if ref.ordered and (ref.place,) in table.uniques:
            yield f"{label} is unique, so there is no list to order. Turn one of the two off"
        if ref.ordered and (position_of(ref), "VARCHAR", False, None) not in columns:
            yield (
                f"{table.name}.{position_of(ref)} belongs to the ordered Ref {ref.name}, and stays "
                "as it is. Use op.rename_ref(), or op.alter_ref() with ordered=False"
            )
        if ref.acyclic and (ref.many or ref.required or ref.target != table.key):
            yield (
                f"{label} is acyclic, which is for a tree: an optional Ref to its own model. "
                "Make it one, or give it acyclic=False"
            )
