"""What a result is made of."""

from __future__ import annotations

from typing import Any


def unique_if_joined(result: Any) -> Any:
    """A joined load of a collection repeats its owner. Any other repeated row is meant."""
    return result if result._unique_filter_state is None else result.unique()


def width(result: Any) -> int:
    """`keys()` leaves out what has no name, such as an anonymous alias."""
    return len(result._metadata._keys)


def written_table(context: Any) -> str:
    """The name of the table of an INSERT, UPDATE or DELETE."""
    table = context.compiled.dml_compile_state.statement.table
    return str(getattr(getattr(table, "element", table), "name", ""))
