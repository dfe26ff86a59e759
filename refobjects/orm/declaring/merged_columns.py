"""`merged()`: a column whose concurrent writes merge."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column
from sqlalchemy.orm import MappedColumn, mapped_column

from refobjects.orm.declaring.field_types import require_choice
from refobjects.protocol.schema import Merging

MERGED = "refobjects_merged"
"""The key in `Column.info` of the way in which a column merges."""


def merged(kind: Merging, /, *args: Any, **kwargs: Any) -> MappedColumn[Any]:
    """Like `mapped_column()`, which takes the other arguments."""
    require_choice("merged(kind)", kind, Merging)
    return mapped_column(*args, **kwargs | {"info": {**(kwargs.get("info") or {}), MERGED: kind}})


def kind_of(column: Column[Any]) -> Merging | None:
    return column.info.get(MERGED)
