"""The type of `id` and of a Ref's column: a UUID, which may be given as text."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Dialect, Uuid
from sqlalchemy.sql import operators

from refobjects.errors import DeclarationError
from refobjects.protocol.ids import new_id


def default_id(context: object) -> UUID:
    """SQLAlchemy would wrap a function of no arguments, and the table could not be pickled."""
    return new_id()


def parsed(value: Any) -> Any:
    """The UUID that a text spells. Anything else is left as it is."""
    if isinstance(value, str):
        try:
            return UUID(value)
        except ValueError:
            pass
    return value


class Id(Uuid[UUID]):
    """A text that is no UUID finds nothing, and is refused when it is written."""

    class Comparator(Uuid.Comparator[UUID]):
        """SQLAlchemy also compares in Python, to find the loaded objects that a statement hits."""

        def operate(self, op: Any, *others: Any, **options: Any) -> ColumnElement[Any]:
            if op in (operators.eq, operators.ne):
                if others[0] is id:
                    raise DeclarationError(
                        "That `id` is Python's own function: a model gets its id after its body "
                        "has run. Write cls.id in a declared_attr, or add the attribute afterwards."
                    )
                others = (parsed(others[0]),)
            elif op in (operators.in_op, operators.not_in_op) and isinstance(
                others[0], list | tuple | set
            ):
                others = ([parsed(one) for one in others[0]],)
            return super().operate(op, *others, **options)

    comparator_factory = Comparator

    def bind_processor(self, dialect: Dialect) -> Callable[[Any], Any]:
        return _stored

    def literal_processor(self, dialect: Dialect) -> Callable[[Any], str]:
        return lambda value: "'{}'".format(str(_stored(value)).replace("'", "''"))


def _stored(value: Any) -> Any:
    if type(value) is not UUID:
        value = parsed(value)
        if not isinstance(value, UUID):
            return value
    return value.hex
