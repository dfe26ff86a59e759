"""As attributes are set, ids are given, targets checked, and a Ref's column and Backrefs follow."""

from __future__ import annotations

from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, event

from refobjects.errors import RefTypeError, WriteRefused
from refobjects.orm import compat
from refobjects.orm.compat import State, instance_state
from refobjects.orm.declaring.mapping import Mapping
from refobjects.protocol.ids import new_id

HOME = "refobjects_home"
"""The key, in a session's or a detached object's `info`, of the path of its replica."""


def listen(mapping: Mapping) -> None:
    """Call it as the model is declared, so that these listeners come ahead of all others."""
    event.listen(mapping.cls, "init", _give_id)
    event.listen(mapping.cls, "expire", _keep_id, raw=True)
    for name in (*mapping.sets, *mapping.backrefs):
        _check_members(mapping, name)
    if mapping.sets:
        for moment in ("before_insert", "before_update"):
            event.listen(mapping.cls, moment, _require_replica, raw=True)


def instrument(mapping: Mapping) -> None:
    """Call it once the model's mapper is configured."""
    cls = mapping.cls
    for name in [*cls.__mapper__.column_attrs.keys(), *mapping.fields]:
        compat.refuse_edits_once_deleted(getattr(cls, name))
    compat.around_set(cls.id, _check_id, _renew_id)
    for name in mapping.refs:
        _instrument_ref(mapping, name)
    for name in (*mapping.sets, *mapping.backrefs):
        compat.keep_owner_alive(getattr(cls, name))
    for name in mapping.sets:
        if len(mirrors := mapping.mirrors(name)) > 1:
            _mirror_members(getattr(cls, name), mirrors)


def home(state: State) -> str | None:
    session = state.session
    found: str | None = (state.info if session is None else session.info).get(HOME)
    return found


def foreign_error(instance: Any) -> RefTypeError:
    return RefTypeError(
        f"{instance.__tablename__} {instance.id} belongs to another replica. "
        f"Get this replica's own with session.get({type(instance).__name__}, id).",
        objects=[(instance.__tablename__, instance.id)],
    )


def _require_replica(mapper: object, connection: object, state: State) -> None:
    """Any other session would flush the object and leave its RefSets out."""
    if not isinstance(state.session, compat.SessionInternals):
        for name in state.class_.__mapping__.sets:
            if compat.has_unflushed(state, name):
                raise WriteRefused(
                    f"{state.class_.__name__}.{name} is a RefSet, which only a replica's session "
                    "can save. Get one from replica.session() or replica.begin()."
                )


def _give_id(instance: object, args: object, kwargs: dict[str, Any]) -> None:
    given = kwargs.get("id")
    instance.__dict__["id"] = given if isinstance(given, UUID) else new_id()


def _keep_id(state: State, attributes: object) -> None:
    """An id never changes, so reading it needs no query, and no open session."""
    if state.key:
        state.dict["id"] = state.key[1][0]


def _check_id(state: State, id: object) -> None:
    if id is not None and not isinstance(id, UUID):
        raise RefTypeError(f"{state.class_.__name__}.id takes a UUID, not {type(id).__name__}.")
    if state.key and id != state.key[1][0]:
        table, own = state.class_.__tablename__, state.key[1][0]
        raise WriteRefused(
            f"The id of {table} {own} never changes. Create a new object.", objects=[(table, own)]
        )


def _renew_id(state: State, id: object, previous: object) -> None:
    if id is None:
        state.dict["id"] = new_id()


def _check(state: State, name: str, value: Any, model: type) -> None:
    if not isinstance(value, model):
        hint = f" Set {name}_id to an id." if isinstance(value, UUID) else ""
        raise RefTypeError(
            f"{state.class_.__name__}.{name} takes {model.__name__} objects, "
            f"not {type(value).__name__}.{hint}"
        )
    target = instance_state(value)
    if target.key:
        if compat.is_deleted(target):
            raise compat.deleted_error(value)
        if (state.key or state.session_id) and state.session_id != target.session_id:
            here, there = home(state), home(target)
            if here and there and here != there:
                raise foreign_error(value)


def _instrument_ref(mapping: Mapping, name: str) -> None:
    cls, column, model = mapping.cls, mapping.refs[name], mapping.targets[name].cls
    mirrors = mapping.mirrors(name)

    def loaded(state: State, id: object) -> Any:
        session = state.session
        if session is None or not isinstance(id, UUID):
            return None
        return session.identity_map.get(session.identity_key(model, id))

    def pending(state: State) -> Any:
        id, session = state.dict.get(column), state.session
        if id is None or session is None:
            return None
        return next((new for new in session.new if type(new) is model and new.id == id), None)

    def move(state: State, old: Any, new: Any) -> None:
        for target, present in ((old, False), (new, True)):
            for mirror in mirrors if isinstance(target, model) and old is not new else ():
                compat.show_in(instance_state(target), mirror, state.obj(), present)

    def resolve(state: State) -> None:
        """Writing even an unchanged column is how a conflict is resolved. A merge means no such."""
        if not getattr(state.session, "merging", False):
            compat.force_write(state, column)

    def check_object(state: State, value: Any) -> None:
        if value is not None:
            _check(state, name, value, model)

    def on_object(state: State, value: Any, previous: object) -> None:
        compat.set_column(state, column, None if value is None else value.__dict__.get("id"))
        if state.key:
            resolve(state)

    def check_id(state: State, id: object) -> None:
        if id is not None and not isinstance(id, UUID | ColumnElement):
            raise RefTypeError(f"{cls.__name__}.{column} takes a UUID, not {type(id).__name__}.")

    def on_id(state: State, id: object, previous: object) -> None:
        old = state.dict.get(name)
        if old is None or not isinstance(id, UUID) or old.id != id:
            compat.forget(state, name)
            if mirrors:
                move(state, loaded(state, previous) if old is None else old, loaded(state, id))
        if state.key and not isinstance(id, ColumnElement):
            resolve(state)

    def on_object_for_mirrors(state: State, new: Any, old: Any, initiator: Any) -> None:
        # A Backrefs that began the change takes care of itself.
        for target, present in ((old, False), (new, True)):
            for mirror in mirrors if isinstance(target, model) and old is not new else ():
                if mirror != initiator.key or present != (new is not None):
                    compat.show_in(instance_state(target), mirror, state.obj(), present)

    compat.around_set(getattr(cls, name), check_object, on_object)
    compat.around_set(getattr(cls, column), check_id, on_id)
    compat.on_empty_load(getattr(cls, name), pending)
    if len(mirrors) > 1:  # SQLAlchemy keeps only one in step.
        event.listen(getattr(cls, name), "set", on_object_for_mirrors, raw=True)


def _check_members(mapping: Mapping, name: str) -> None:
    def on_append(state: State, value: Any, *_: object) -> None:
        if compat.is_deleted(state):
            raise compat.deleted_error(state.obj())
        _check(state, name, value, mapping.targets[name].cls)

    def on_replace(state: State, values: list[Any], *_: object) -> None:
        for value in values:
            on_append(state, value)

    event.listen(getattr(mapping.cls, name), "append", on_append, raw=True)
    event.listen(getattr(mapping.cls, name), "bulk_replace", on_replace, raw=True)


def _mirror_members(attribute: Any, mirrors: list[str]) -> None:
    def listener(present: bool, state: State, value: Any, initiator: Any) -> None:
        for mirror in mirrors:
            if mirror != initiator.key:
                compat.show_in(instance_state(value), mirror, state.obj(), present)

    event.listen(attribute, "append", partial(listener, True), raw=True)
    event.listen(attribute, "remove", partial(listener, False), raw=True)
