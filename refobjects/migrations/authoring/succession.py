"""What becomes of a column's values, where the models give it another type or make it a Ref."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from refobjects.migrations.authoring import revision_source
from refobjects.migrations.operations import bridging
from refobjects.migrations.operations.editor import position_of
from refobjects.protocol.schema import Field, Reference, Table


def members(kind: Any) -> list[str] | None:
    """Those of an Enum that a revision can spell out."""
    kind = revision_source.plain_type(kind)
    is_enum = isinstance(kind, sa.Enum) and revision_source.column_type(kind).startswith("sa.Enum")
    return list(kind.enums) if is_enum else None


def needs_converting(before: Field, after: Field, was: Any, now: Any) -> bool:
    """Whether some value of the old type would be misread. `was` and `now` are SQLAlchemy's."""
    if not bridging.same_kind(before.type, after.type):
        return True
    if (wanted := members(now)) is not None:
        had = members(was)
        return had is None or not {*had} <= {*wanted}
    if isinstance(revision_source.plain_type(now), sa.Uuid):
        return before.type != after.type
    old, new = bridging.scale(before.type), bridging.scale(after.type)
    return new is not None and (old is None or new < old)


def links(old: Table, new: Table) -> dict[str, Reference]:
    """The columns that go, and whose name a new Ref or its column takes."""
    gone = {field.name for field in old.fields} - {field.name for field in new.fields}
    had, found = {ref.name for ref in old.references}, {}
    for ref in new.refs:
        column = next((name for name in (ref.place, ref.name) if name in gone), None)
        if column and ref.name not in had:
            found[column] = ref
    return found


def order_for(old: Table, new: Table, ref: Reference) -> str | None:
    """The column that has most likely kept the order which a Ref takes over: one that goes."""
    if any(field.name == position_of(ref) for field in old.fields):
        return position_of(ref)
    staying = {field.name for field in new.fields} | links(old, new).keys()
    numbers = [
        field.name
        for field in old.fields
        if field.name not in staying
        and any(bridging.same_kind(field.type, kind) for kind in ("INTEGER", "FLOAT"))
    ]
    return numbers[0] if len(numbers) == 1 else None


def key_for(column: Field, target: Table | None) -> str | None:
    """The column of its target that a column most likely names: what `adopt` made of its key."""
    if target is None:
        return None
    types = {field.name: field.type for field in target.fields}
    unique = [name for name in types if (name,) in target.uniques]
    alike = [name for name in unique if bridging.same_kind(types[name], column.type)]
    usual = [name for name in ("old_id", column.name, f"{target.name}_id") if name in unique]
    if len(alike) == 1 and not any(name in alike for name in usual):
        return alike[0]
    return next((name for name in [*alike, *usual] if name in usual), None)
