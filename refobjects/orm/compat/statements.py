"""What a statement is made of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any


def locks_rows(context: Any) -> bool:
    """Whether a SELECT was made `with_for_update()`."""
    statement = getattr(context.compiled, "statement", None)
    return getattr(statement, "_for_update_arg", None) is not None


def takes_rows(statement: Any) -> bool:
    """Whether the parameters of an INSERT or UPDATE can only be the names of attributes."""
    return not (statement._values or getattr(statement, "_where_criteria", None))


def has_returning(statement: Any) -> bool:
    return bool(statement._returning)


def written_parameters(compiled: Any) -> Iterator[tuple[str, Any]]:
    """The name and type of each parameter that an INSERT or UPDATE stores as it is."""
    statement = compiled.compile_state.statement
    given = [*(statement._values or {}).values()]
    upsert = getattr(getattr(statement, "_post_values_clause", None), "update_values_to_set", {})
    given += dict(upsert).values()
    stored = {getattr(value, "key", None) for value in given}
    bare = {id(value) for value in given}  # 2.0 leaves an upsert's values so, until it compiles.
    for bind, name in compiled.bind_names.items():
        if bind._is_crud or bind.key in stored or id(bind.value) in bare:
            yield name, bind.type
