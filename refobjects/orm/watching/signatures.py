"""The type of a watch's result, from the type of its statement.

SQLAlchemy 2.0 writes a statement's columns as a tuple, and 2.1 as so many arguments.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, TypeVarTuple, cast, overload

from sqlalchemy import Row, StatementLambdaElement, TextClause, TextualSelect

if TYPE_CHECKING:
    from sqlalchemy.sql.selectable import TypedReturnsRows

T = TypeVar("T")
U = TypeVar("U")
Ts = TypeVarTuple("Ts")
Stop = Callable[[], None]
Untyped = TextClause | TextualSelect | StatementLambdaElement


class Watch(Protocol):
    @overload
    def __call__(
        self,
        statement: TypedReturnsRows[tuple[T]] | TypedReturnsRows[T],
        callback: Callable[[list[T]], object],
    ) -> Stop: ...
    @overload
    def __call__(
        self,
        statement: TypedReturnsRows[T, U, *Ts],
        callback: Callable[[list[Row[T, U, *Ts]]], object],
    ) -> Stop: ...
    @overload
    def __call__(self, statement: Untyped, callback: Callable[[list[Any]], object]) -> Stop: ...


def by_statement(method: Callable[..., Stop]) -> Watch:
    return cast(Watch, method)
