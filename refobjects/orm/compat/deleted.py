"""Instances whose objects have been deleted."""

from __future__ import annotations

from typing import Any

from sqlalchemy.orm import (
    InstanceState,
    Mapper,
)
from sqlalchemy.orm.base import PassiveFlag
from sqlalchemy.orm.exc import ObjectDeletedError

from refobjects.errors import ObjectDeleted

State = InstanceState[Any]


class _RowGone(ObjectDeleted, ObjectDeletedError):
    """SQLAlchemy itself catches the second of these."""


def deleted_error(instance: Any, kind: type[ObjectDeleted] = ObjectDeleted) -> ObjectDeleted:
    table = instance.__tablename__
    error = kind.__new__(kind)
    error.objects = [(table, instance.id)]
    error.args = (
        f"{table} {instance.id} has been deleted, so it cannot be edited, loaded or referred to. "
        "Create a new one; or, if the deletion was cancelled or restored, query for it again.",
    )
    return error


def is_deleted(state: State) -> bool:
    return state._deleted and state.key is not None


def load_expired(state: State) -> None:
    """Also the columns of a subclass, which a query for its root leaves out."""
    mapper, missing = state.mapper, state.expired_attributes
    lacks = mapper.inherits and any(
        p.key in missing and not p.deferred for p in mapper.column_attrs
    )
    if state.persistent and (state.expired or lacks):
        state._load_expired(state, PassiveFlag.PASSIVE_OFF)


def explain_missing_rows(mapper: Mapper[Any]) -> None:
    """Makes the loading of a deleted object's expired attributes raise `ObjectDeleted`."""
    manager: Any = mapper.class_manager
    load = manager.expired_attribute_loader

    def load_or_explain(state: State, *arguments: Any) -> None:
        if is_deleted(state):
            raise deleted_error(state.obj(), _RowGone)
        try:
            load(state, *arguments)
        except ObjectDeletedError:
            raise deleted_error(state.obj(), _RowGone) from None

    manager.expired_attribute_loader = load_or_explain
