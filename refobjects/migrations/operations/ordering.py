"""Turning a Ref's order on and off.

The first positions are a backfill, so a user's move wins over them. Each is made from its own row
alone, and so comes out the same on every device, whichever other rows that has.
"""

from __future__ import annotations

import struct

import sqlalchemy as sa
from msgspec.structs import replace

from refobjects.migrations.operations import converting, ddl
from refobjects.migrations.operations.editor import Editor, position_of
from refobjects.orm.declaring import describe
from refobjects.protocol import positions
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Reference, Table

_FORMER = "_ro_position"
"""The name of the app's own column of positions, while ours takes its place."""


def turn_on(editor: Editor, table: Table, ref: Reference, order_by: str | None) -> None:
    """A column that has the name of the positions gives the order, and goes."""
    name, position = table.name, position_of(ref)
    if replaces := any(field.name == position for field in table.fields):
        editor.rename_column(table, position, _FORMER)
        order_by = _FORMER if order_by in (None, position) else order_by
    if order_by and order_by not in ddl.read(editor.db, name).columns:
        raise editor.refusal(f"{name} has no column {order_by!r} to order {ref.name} by")
    column = sa.Column(position, sa.String(), nullable=True)
    field = describe.field(column)
    editor.add_column(editor.table(name), ddl.Column(position, field.type), field)
    editor.declare(name, {position: column.type})
    editor.alter_reference(editor.table(name), ref, replace(ref, ordered=True))
    editor.index_positions(name, ref)
    if order_by:
        converting.backfill(editor, name, position, order_by, _ranked)
    elif not editor.is_new(table):
        converting.backfill(editor, name, position, "id", _by_id)
    if replaces:
        editor.drop_column(editor.table(name), _FORMER)


def turn_off(editor: Editor, table: Table, ref: Reference) -> None:
    editor.alter_reference(table, ref, replace(ref, ordered=False))
    editor.drop_column(editor.table(table.name), position_of(ref))


def _by_id(id: str, _: Value) -> str:
    return positions.initial(bytes.fromhex(id))


def _ranked(id: str, rank: Value) -> str:
    """Any text is a position already. What is neither text nor a number comes first."""
    if isinstance(rank, str):
        return rank
    bits = 0
    if isinstance(rank, int | float):  # A double's bits sort as it does, once its sign is undone.
        bits = int.from_bytes(struct.pack(">d", rank + 0.0))
        bits ^= (1 << 64) - 1 if rank < 0 else 1 << 63
    return positions.initial(bits.to_bytes(8) + bytes.fromhex(id)[:8])
