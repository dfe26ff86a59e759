"""`merged()`: a column whose concurrent writes merge, and what such a column cannot be."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Column, event
from sqlalchemy.dialects import sqlite
from sqlalchemy.orm import CompositeProperty, MappedColumn, Mapper, mapped_column

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.compat import columns
from refobjects.orm.declaring import constraints, subclasses
from refobjects.orm.declaring.field_types import require_choice
from refobjects.protocol.schema import Merging

_DIALECT = sqlite.dialect()
_PLAIN = "declare it with mapped_column()"


def merged(kind: Merging, /, *args: Any, **kwargs: Any) -> MappedColumn[Any]:
    """Like `mapped_column()`, which takes the other arguments."""
    require_choice("merged(kind)", kind, Merging)
    info = {**(kwargs.get("info") or {}), constraints.MERGED: kind}
    column = mapped_column(*args, **kwargs | {"info": info})
    if kind == "keys":
        columns.default_to_json(column)
    return column


def kind_of(column: Column[Any]) -> Merging | None:
    return column.info.get(constraints.MERGED)


def check(model: str, mapper: Mapper[Any]) -> None:
    """Call it after `constraints.check_table`."""
    for column in mapper.local_table.columns:
        if isinstance(column, Column) and (kind := kind_of(column)):
            for fault in (*_type_faults(kind, column), *_role_faults(column, mapper)):
                raise DeclarationError(f'{model}.{column.name} is merged("{kind}"), but {fault}.')


def _type_faults(kind: Merging, column: Column[Any]) -> Iterator[str]:
    stored = column.type.dialect_impl(_DIALECT)
    if columns.is_converted_in_sql(stored):
        yield "its type converts values in SQL. Convert them in Python, with a TypeDecorator"
    while isinstance(stored, sa.TypeDecorator):
        stored = stored.impl_instance
    is_not = f"its type, {type(column.type).__name__}, is not"
    if kind == "text" and isinstance(stored, sa.Enum):
        yield f"two values of an Enum would merge into none of them. Make it a str, or {_PLAIN}"
    if kind == "text" and not isinstance(stored, sa.String):
        yield f"{is_not} a string. Write Mapped[str], or {_PLAIN}"
    if kind == "keys" and not isinstance(stored, sa.JSON):
        yield f'{is_not} JSON. Write Mapped[dict] = merged("keys", JSON), or {_PLAIN}'
    is_decimal = isinstance(stored, sa.Numeric) and stored.asdecimal
    if kind == "sum" and (
        isinstance(stored, sa.Float) or not (is_decimal or isinstance(stored, sa.Integer))
    ):
        yield f"{is_not} one that adds exactly. Write Mapped[int] or Mapped[Decimal], or {_PLAIN}"
    if kind == "sum" and not subclasses.is_required(column):
        yield "it is optional, and None cannot be added to. Make it required, with default=0"


def _role_faults(column: Column[Any], mapper: Mapper[Any]) -> Iterator[str]:
    table = column.table
    if column.computed is not None:
        yield "it is Computed, and so never written. Merge the columns that it is computed from"
    if any(constraints.UNIQUE in i.info and column in set(i.columns) for i in table.indexes):
        yield f"it has to be unique, which a merge could break. Remove that, or {_PLAIN}"
    if any(column in set(used) for used in constraints.checked_columns(table)):
        yield f"it has a CHECK, which a merge could break. Validate it in Python, or {_PLAIN}"
    if column is mapper.version_id_col:
        yield f"it is the version_id_col, which is set whole. Instead, {_PLAIN}"
    if mapper.polymorphic_on is not None and column in mapper.polymorphic_on.base_columns:
        yield f"it says what class a row is, and a merged value would name none. Instead, {_PLAIN}"
    for one in compat.properties(mapper):
        if isinstance(one, CompositeProperty) and column in columns.of_composite(one):
            yield f"it is in the composite {one.key}, which wins whole. Take it out, or {_PLAIN}"


@event.listens_for(Mapper, "after_mapper_constructed")
def _require_model(mapper: Mapper[Any], cls: type) -> None:
    table = mapper.local_table
    if hasattr(cls, "__family__") or not isinstance(table, sa.Table):
        return
    for column in table.columns if constraints.MANAGED not in table.info else ():
        if kind_of(column):
            raise DeclarationError(
                f"{cls.__name__}.{column.name} is merged(), but {cls.__name__} is no model, so it "
                f"stays on its device. Derive it from your `class Base(Model)`, or {_PLAIN}."
            )
