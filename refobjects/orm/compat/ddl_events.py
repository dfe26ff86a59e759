"""Calling the listeners of a DDL event one by one, which SQLAlchemy does all at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, MetaData, Table
from sqlalchemy.sql.ddl import SchemaGenerator
from sqlalchemy.types import SchemaType


def ddl_listeners(target: Any, event: str) -> list[Callable[..., object]]:
    """The application's own. `target` is a metadata, a table or an index."""
    return [one for one in getattr(target.dispatch, event) if not _is_a_types(one)]


def _is_a_types(listener: Any) -> bool:
    """An Enum or a Boolean listens too, for the databases where it is a type of its own."""
    owner = getattr(getattr(listener, "func", listener), "__self__", None)
    return isinstance(owner or getattr(listener, "target", None), SchemaType)


def call_ddl_listener(
    listener: Callable[..., object], target: Any, connection: Connection, tables: list[Table]
) -> None:
    """With the arguments that `create_all` would pass, while it creates these tables."""
    runner: Any = SchemaGenerator(connection.dialect, connection)  # type: ignore[no-untyped-call]
    options = {"checkfirst": runner.checkfirst, "_ddl_runner": runner}
    if isinstance(target, MetaData):
        options["tables"] = tables
    elif isinstance(target, Table):
        options["_is_metadata_operation"] = True
    listener(target, connection, **options)
