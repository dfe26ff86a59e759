"""As attributes are set, ids are given, targets checked, and a Ref's column follows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any
from uuid import UUID

from sqlalchemy import event
from sqlalchemy.orm import InstanceState
from sqlalchemy.orm.attributes import flag_modified

from refobjects.errors import RefTypeError
from refobjects.orm import compat
from refobjects.orm.compat import instance_state
from refobjects.orm.parsing import Declared
from refobjects.protocol.ids import new_id

HOME = "refobjects_home"
"""The key, in a session's or a detached object's `info`, of the path of its replica."""


def instrument(cls: Any, fields: Mapping[str, Declared], target: Callable[[str], type]) -> None:
    event.listen(cls, "init", _give_id)
    event.listen(cls, "expire", _keep_id, raw=True)
    for name in [*cls.__mapper__.columns.keys(), *fields]:
        compat.refuse_edits_once_deleted(getattr(cls, name))
    for name, declared in fields.items():
        if declared.kind == "Ref":
            _instrument_ref(cls, name, target)
        else:
            _instrument_collection(cls, name, target)


def home(state: InstanceState[Any]) -> str | None:
    session = state.session
    found: str | None = (state.info if session is None else session.info).get(HOME)
    return found


def foreign_error(instance: Any) -> RefTypeError:
    return RefTypeError(
        f"{instance.__tablename__} {instance.id} belongs to another replica. "
        f"Get this replica's own with session.get({type(instance).__name__}, id).",
        objects=[(instance.__tablename__, instance.id)],
    )


def _give_id(instance: object, args: object, kwargs: dict[str, Any]) -> None:
    instance.__dict__["id"] = kwargs.get("id") or new_id()


def _keep_id(state: InstanceState[Any], attributes: object) -> None:
    """An id never changes, so reading it needs no query, and no open session."""
    if state.identity:
        state.dict["id"] = state.identity[0]


def _check(state: InstanceState[Any], name: str, value: Any, model: type) -> None:
    if not isinstance(value, model):
        raise RefTypeError(
            f"{state.class_.__name__}.{name} takes a {model.__name__}, not {type(value).__name__}."
        )
    target = instance_state(value)
    if target.was_deleted:
        raise compat.deleted_error(value)
    if target.key and (state.key or state.session_id) and state.session_id != target.session_id:
        here, there = home(state), home(target)
        if here and there and here != there:
            raise foreign_error(value)


def _instrument_ref(cls: Any, name: str, target: Callable[[str], type]) -> None:
    column = f"{name}_id"

    def assign(state: InstanceState[Any], id: UUID | None) -> None:
        state.dict[column] = id
        if state.key:
            # Even an unchanged column is written: that is how a conflict is resolved.
            flag_modified(state.obj(), column)

    def on_object(state: InstanceState[Any], value: Any, *_: object) -> None:
        if value is not None:
            _check(state, name, value, target(name))
        assign(state, None if value is None else value.id)

    def on_id(state: InstanceState[Any], id: object, *_: object) -> None:
        if id is not None and not isinstance(id, UUID):
            raise RefTypeError(f"{cls.__name__}.{column} takes a UUID, not {type(id).__name__}.")
        if name in state.dict and getattr(state.dict[name], "id", None) != id:
            compat.forget(state, name)
        assign(state, id)

    event.listen(getattr(cls, name), "set", on_object, raw=True)
    event.listen(getattr(cls, name), "remove", lambda state, *_: assign(state, None), raw=True)
    event.listen(getattr(cls, column), "set", on_id, raw=True)


def _instrument_collection(cls: Any, name: str, target: Callable[[str], type]) -> None:
    def on_change(state: InstanceState[Any], value: Any, *_: object) -> None:
        if state.was_deleted:
            raise compat.deleted_error(state.obj())
        _check(state, name, value, target(name))

    event.listen(getattr(cls, name), "append", on_change, raw=True)
