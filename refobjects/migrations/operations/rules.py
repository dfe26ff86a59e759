"""Holding a revision to the rules for models.

Those that concern several operations are checked when it ends, so these may come in any order.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from refobjects.errors import DeclarationError
from refobjects.migrations.operations.editor import Editor
from refobjects.orm.declaring import constraints
from refobjects.protocol.schema import Schema, Table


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
    for ref in table.references:
        label = f"{table.name}.{ref.name}"
        if all(ref.target != other.key for other in schema.tables):
            yield f"{label} refers to a model that it drops"
        if ref.required and ref.on_delete == "set_null":
            yield f"{label} is required, so on_delete cannot be 'set_null'"
        if ref.acyclic and (ref.many or ref.required or ref.target != table.key):
            yield (
                f"{label} is acyclic, which is for a tree: an optional Ref to its own model. "
                "Make it one, or give it acyclic=False"
            )
