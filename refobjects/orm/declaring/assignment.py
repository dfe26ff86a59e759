"""As attributes are set, ids are given, targets checked, and a Ref's column and Backrefs follow."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, event

from refobjects.errors import RefTypeError, WriteRefused
from refobjects.orm import compat
from refobjects.orm.compat import State, instance_state
from refobjects.orm.declaring.id_type import parsed
from refobjects.orm.declaring.mapping import Mapping, mapping_of
from refobjects.protocol.ids import new_id

HOME = "refobjects_home"
"""The key, in a session's or a detached object's `info`, of the path of its replica."""
LET_GO = "refobjects_let_go"
"""The key, in a new object's `info`, of the "delete-orphan" Refs that it was taken out of."""
REASSIGNED = "refobjects_reassigned"
"""The key, in a saved object's `info`, of the Refs that were assigned the value they had."""


def listen(mapping: Mapping) -> None:
    """Call it as the model is declared, so that these listeners come ahead of all others."""
    event.listen(mapping.cls, "init", _give_id)
    event.listen(mapping.cls, "expire", _keep_id, raw=True)
    for name in (*mapping.sets, *mapping.backrefs):
        if mapping.fields[name].shape != "one":
            _check_members(mapping, name)
    if mapping.sets:
        for moment in ("before_insert", "before_update"):
            event.listen(mapping.cls, moment, _require_replica, raw=True)


def instrument(mapping: Mapping) -> None:
    """Call it once the model's mapper is configured."""
    cls = mapping.cls
    for name in [*cls.__mapper__.column_attrs.keys(), *mapping.fields]:
        if hasattr(cls, name):  # A discriminator that is an expression has no attribute.
            compat.refuse_edits_once_deleted(getattr(cls, name))
    compat.around_set(cls.id, _check_id, _renew_id)
    for name in mapping.refs:
        _instrument_ref(mapping, name)
    for name in (*mapping.sets, *mapping.backrefs):
        shape = mapping.fields[name].shape
        if shape == "one":
            compat.around_set(getattr(cls, name), _object_check(mapping, name))
        elif shape != "streamed":
            compat.as_collection(getattr(cls, name), {"set": set, "list": list}.get(shape))
        if shape == "dict":
            compat.pop_only_members(getattr(cls, name))
    for name in mapping.sets:
        if name not in mapping.paired and _has_mirrors(mapping, name):
            _mirror_members(mapping, name)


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
    given = parsed(kwargs.get("id"))
    instance.__dict__["id"] = given if isinstance(given, UUID) else new_id()


def _keep_id(state: State, attributes: object) -> None:
    """An id never changes, so reading it needs no query, and no open session."""
    if state.key:
        state.dict["id"] = state.key[1][0]


def _no_id(state: State, name: str, value: object) -> RefTypeError:
    given = repr(value[:80]) if isinstance(value, str) else type(value).__name__
    return RefTypeError(f"{state.class_.__name__}.{name} takes a UUID or its text, not {given}.")


def _check_id(state: State, id: object) -> object:
    id = parsed(id)
    if id is not None and not isinstance(id, UUID):
        raise _no_id(state, "id", id)
    if state.key and id != state.key[1][0]:
        table, own = state.class_.__tablename__, state.key[1][0]
        raise WriteRefused(
            f"The id of {table} {own} never changes. Create a new object.", objects=[(table, own)]
        )
    return id


def _renew_id(state: State, id: object, previous: object) -> None:
    if id is None:
        state.dict["id"] = new_id()


def _is_of_unknown_class(value: Any, model: Any) -> bool:
    """Such an object is loaded as the root class, and may be of any below that."""
    return type(value) is model.__mapping__.root.cls and compat.has_unknown_class(value)


def _check(state: State, name: str, value: Any, model: type) -> None:
    if not isinstance(value, model) and not _is_of_unknown_class(value, model):
        hint = f" Set {name}_id to an id." if isinstance(parsed(value), UUID) else ""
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


def _object_check(mapping: Mapping, name: str) -> Callable[[State, Any], Any]:
    model = mapping.targets[name].cls

    def check(state: State, value: Any) -> Any:
        if value is not None:
            _check(state, name, value, model)
        return value

    return check


def _has_mirrors(mapping: Mapping, name: str) -> bool:
    return any(holder.mirrors(mapping, name) for holder in mapping.targets[name].root.tree())


def _show(source: State, name: str, target: object, present: bool, but: str | None = None) -> None:
    """Puts an object in or out of those Backrefs of its target that are for its class."""
    holder, mapping = mapping_of(target), source.class_.__mapping__
    for mirror in holder.mirrors(mapping, name) if holder else ():
        if holder and mirror != but and holder.targets[mirror] in mapping.lineage():
            compat.show_in(instance_state(target), mirror, source.obj(), present)


def _merged_copy(state: State) -> State | None:
    return getattr(state.session, "merging", None)


def _is_merely_absent(state: State) -> bool:
    """A saved copy that is being merged may not know of an object, which another device added."""
    copy = _merged_copy(state)
    if copy is None or not copy.key or not (mapping := mapping_of(copy.class_)):
        return False
    removed = (one for name in mapping.backrefs for one in compat.removed(copy, name))
    return all(one.id != state.dict["id"] for one in removed)


def _instrument_ref(mapping: Mapping, name: str) -> None:
    cls, column, model = mapping.cls, mapping.refs[name], mapping.targets[name].root.cls
    mirrored, orphaning = _has_mirrors(mapping, name), name in mapping.orphaning

    def loaded(state: State, id: object) -> Any:
        session = state.session
        if session is None or not isinstance(id, UUID):
            return None
        return session.identity_map.get(session.identity_key(model, id))

    def pending(state: State) -> Any:
        id, session = state.dict.get(column), state.session
        if id is None or session is None:
            return None
        return next((new for new in session.new if isinstance(new, model) and new.id == id), None)

    def of_any_class(state: State) -> Any:
        """A query for a subclass misses a target whose class is unknown, or has been changed."""
        id, session = state.dict.get(column), state.session
        return session.get(model, id) if session and isinstance(id, UUID) else None

    def resolve(state: State) -> None:
        """Assigning even the value that shows resolves a conflict. A merge means no such."""
        if compat.loaded_value(state, column) == state.dict[column] and not _merged_copy(state):
            compat.info(state).setdefault(REASSIGNED, set()).add(name)

    def on_object(state: State, value: Any, previous: object) -> None:
        if mirrored and value is not None and compat.has_unflushed(state, column):
            # SQLAlchemy takes it out of the saved target's Backrefs, not those of one given by id.
            by_id = loaded(state, state.dict.get(column))
            if by_id is not previous and by_id is not value:
                _show(state, name, by_id, False)
        compat.set_column(state, column, None if value is None else value.__dict__.get("id"))
        if state.key:
            resolve(state)
            copy = _merged_copy(state) if orphaning and value is None else None
            if copy and copy.key == state.key and not compat.has_unflushed(copy, name):
                compat.forget(state, name)  # The copy is from before it had a parent: no orphan.
        elif orphaning and value is None and isinstance(previous, model):
            compat.info(state).setdefault(LET_GO, set()).add(name)

    def has_left(state: State, target: Any) -> bool:
        """Until the flush, the file still has it among its former target's Backrefs."""
        if orphaning and state.key:
            if _is_merely_absent(state):
                return True
            state.dict.setdefault(column, target.id)  # For the flush to compare with the file.
        id = state.dict.get(column)
        return isinstance(id, UUID) and name not in state.dict and id != target.id

    def check_id(state: State, id: object) -> object:
        if id is not None and not isinstance(id, UUID | ColumnElement):
            id = parsed(id)
            if not isinstance(id, UUID):
                raise _no_id(state, column, id)
        return id

    def on_id(state: State, id: object, previous: object) -> None:
        old = state.dict.get(name)
        if old is None or not isinstance(id, UUID) or old.id != id:
            if old is not None or id is not None:  # A Ref set to None may have made an orphan.
                compat.forget(state, name)
            if mirrored:
                old, new = loaded(state, previous) if old is None else old, loaded(state, id)
                if old is not new:
                    _show(state, name, old, False)
                    # A merge goes on to assign the Backrefs, which needs its events.
                    _show(state, name, None if _merged_copy(state) else new, True)
        if state.key and not isinstance(id, ColumnElement):
            resolve(state)

    def on_object_for_mirrors(state: State, new: Any, old: Any, initiator: Any) -> None:
        # A Backrefs that began the change takes care of itself.
        if old is not new:
            _show(state, name, old, False, but=initiator.key if new is None else None)
            _show(state, name, new, True, but=initiator.key)

    def on_object_for_one_to_one(state: State, new: Any, old: Any, initiator: Any) -> None:
        # After `b.profile = a.profile`, SQLAlchemy would leave it on both.
        if new is not None and old is not new:
            _show(state, name, old, False)

    compat.around_set(getattr(cls, name), _object_check(mapping, name), on_object, has_left)
    compat.around_set(getattr(cls, column), check_id, on_id)
    compat.on_empty_load(getattr(cls, name), pending)
    if mapping.targets[name].parent:
        compat.on_empty_read(getattr(cls, name), of_any_class)
    if mirrored and name not in mapping.paired:
        event.listen(getattr(cls, name), "set", on_object_for_mirrors, raw=True)
    elif mirrored and getattr(mapping.fields[name].options, "unique", False):
        event.listen(getattr(cls, name), "set", on_object_for_one_to_one, raw=True)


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


def _mirror_members(mapping: Mapping, name: str) -> None:
    def listener(present: bool, state: State, value: Any, initiator: Any) -> None:
        _show(state, name, value, present, but=initiator.key)

    event.listen(getattr(mapping.cls, name), "append", partial(listener, True), raw=True)
    event.listen(getattr(mapping.cls, name), "remove", partial(listener, False), raw=True)
