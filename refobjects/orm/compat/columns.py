"""Columns: their types, and following their attributes as they are loaded, read and set."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from sqlalchemy import JSON, event
from sqlalchemy.orm import CompositeProperty, InstrumentedAttribute, MappedColumn
from sqlalchemy.orm.attributes import instance_state
from sqlalchemy.orm.base import NO_VALUE
from sqlalchemy.orm.exc import MappedAnnotationError
from sqlalchemy.types import TypeEngine

from refobjects.orm.compat.attributes import _extend
from refobjects.orm.compat.deleted import State


def intercept(
    attribute: InstrumentedAttribute[Any],
    on_read: Callable[[State, Any], Any],
    on_set: Callable[[State, Any, Callable[[], None]], None],
    on_committed: Callable[[State], None],
) -> None:
    """A read gives `on_read(state, value)`. An assignment is left to `on_set(state, value, go_on)`.

    `on_committed(state)` follows a `set_committed_value()`.
    """
    impl: Any = attribute.impl
    base, read = type(impl), type(attribute).__get__

    def get(self: Any, instance: Any, owner: Any) -> Any:
        value = read(self, instance, owner)
        return value if instance is None else on_read(instance_state(instance), value)

    def set(self: Any, state: State, values: Any, value: Any, *args: Any, **kwargs: Any) -> None:
        on_set(state, value, lambda: base.set(self, state, values, value, *args, **kwargs))

    def set_committed_value(self: Any, state: State, values: Any, value: Any) -> Any:
        base.set_committed_value(self, state, values, value)
        on_committed(state)
        return value

    _extend(attribute, __get__=get)
    members = {"__slots__": (), "set": set, "set_committed_value": set_committed_value}
    impl.__class__ = type(base.__name__, (base,), members)


def on_load(cls: type, hook: Callable[[State, Collection[str] | None, bool | None], None]) -> None:
    """Calls `hook(state, names, replaces)` when attributes, or with None all, have been filled.

    `replaces` says whether loaded values were to be overwritten. It is None if nothing was loaded,
    as when a bulk update is repeated on the objects.
    """

    def refreshed(state: State, context: Any, names: Collection[str] | None) -> None:
        replaces = context and context.populate_existing and context.refresh_state is None
        hook(state, names, replaces)

    event.listen(cls, "load", lambda state, _: hook(state, None, False), raw=True)
    event.listen(cls, "refresh", refreshed, raw=True)
    event.listen(cls, "_sa_event_merge_wo_load", lambda state, _: hook(state, None, True), raw=True)


def show(state: State, name: str, value: object) -> None:
    """Replaces an attribute that has no changes, and tells listeners such as `Mutable`'s."""
    state.dict[name] = value
    state.manager.dispatch.refresh(state, None, [name])


def put_back(state: State, name: str, value: object) -> None:
    """Fills an attribute, expired or not, without events."""
    state.dict[name] = value
    state.expired_attributes.discard(name)


def is_written(state: State, name: str) -> bool:
    """Whether a flush writes a column."""
    if name not in state.committed_state:
        return False
    impl: Any = state.manager[name].impl
    before = state.committed_state[name]
    return before is NO_VALUE or impl.is_equal(state.dict.get(name), before) is not True


def have_written(state: State, name: str) -> None:
    """Has the next flush write a column that was set, whatever it was before."""
    state.committed_state[name] = NO_VALUE


class _JsonColumn(MappedColumn[Any]):
    __slots__ = ()

    def _init_column_for_annotation(self, *args: Any, **kwargs: Any) -> None:
        try:
            super()._init_column_for_annotation(*args, **kwargs)
        except MappedAnnotationError:
            self.column._set_type(JSON())
            super()._init_column_for_annotation(*args, **kwargs)


def default_to_json(column: MappedColumn[Any]) -> None:
    """For an annotation, such as `dict`, that the registry has no type for."""
    column.__class__ = _JsonColumn


def is_converted_in_sql(kind: TypeEngine[Any]) -> bool:
    return bool(kind._has_bind_expression or kind._has_column_expression)


def of_composite(composite: CompositeProperty[Any]) -> set[Any]:
    """Its columns, which it may have been given by their attributes' names."""
    return {column for part in composite.props for column in part.columns}
