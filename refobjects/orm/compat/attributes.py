"""Reading and setting an instance's attributes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy.exc import InvalidRequestError
from sqlalchemy.orm import (
    InstrumentedAttribute,
)
from sqlalchemy.orm.attributes import instance_state
from sqlalchemy.orm.base import NO_VALUE, PassiveFlag
from sqlalchemy.util import duck_type_collection

from refobjects.orm.compat.deleted import State, deleted_error
from refobjects.orm.compat.lists import Former


class _Unset:
    def __repr__(self) -> str:
        return "UNSET"


UNSET: Any = _Unset()
"""Assigning it to a model's attribute does nothing."""


class _Guarded(InstrumentedAttribute[Any]):
    __slots__ = ()
    inherit_cache = True

    def __set__(self, instance: object, value: Any) -> None:
        state = instance_state(instance)
        if state._deleted and state.key:
            raise deleted_error(instance)
        if value is not UNSET:
            self.impl.set(state, instance.__dict__, value, None)


def refuse_edits_once_deleted(attribute: InstrumentedAttribute[Any]) -> None:
    """Does what a "set" listener on every column would, at a fraction of the cost."""
    attribute.__class__ = _Guarded


def _extend(attribute: InstrumentedAttribute[Any], **methods: Callable[..., Any]) -> None:
    base = type(attribute)
    members = {"__slots__": (), "inherit_cache": True, **methods}
    attribute.__class__ = type(base.__name__, (base,), members)


def _value(attribute: Any, instance: object) -> Any:
    values, name = instance.__dict__, attribute.key
    return values[name] if name in values else attribute.impl.get(instance_state(instance), values)


def emulated(collection: object) -> type | None:
    """Which of `list`, `set` and `dict` SQLAlchemy takes it for."""
    return duck_type_collection(collection)


def as_collection(attribute: InstrumentedAttribute[Any], kind: type | None) -> None:
    """Lets it be assigned any iterable, which becomes a `kind`. And lets
    `session.get(Playlist, id).tracks.add(track)` work, though nothing holds the owner.
    """

    def get(self: Any, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        found = _value(self, instance)
        found._refobjects_owner = instance
        return found

    def set(self: Any, instance: object, value: Any) -> None:
        if kind and isinstance(value, Iterable) and not isinstance(value, kind):
            value = kind(value)
        _Guarded.__set__(self, instance, value)

    _extend(attribute, __get__=get, __set__=set)


def on_empty_read(attribute: InstrumentedAttribute[Any], retry: Callable[[State], Any]) -> None:
    """Lets `retry(state)` supply the value of a Ref that was loaded as None, in whichever way."""

    def get(self: Any, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        value = _value(self, instance)
        if value is None and (value := retry(instance_state(instance))) is not None:
            instance.__dict__[self.key] = value
        return value

    _extend(attribute, __get__=get)


def check_reads(
    attribute: InstrumentedAttribute[Any], suspects: set[str], check: Callable[[Any, str], None]
) -> None:
    """Calls `check(instance, name)` on each read of a Ref, once `suspects` holds its name."""
    name, read = attribute.key, type(attribute).__get__

    def get(self: Any, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        value = instance.__dict__.get(name)
        if value is None:  # Loading may begin the transaction that learns of a conflict.
            value = read(self, instance, owner)
        if name in suspects:
            check(instance, name)
        return value

    _extend(attribute, __get__=get)


def around_set(
    attribute: InstrumentedAttribute[Any],
    before: Callable[[State, Any], Any],
    after: Callable[[State, Any, Any], None] | None = None,
    has_left: Callable[[State, Any], bool] | None = None,
) -> None:
    """Calls `before(state, value)` ahead of all validators and listeners of a scalar attribute.

    It returns the value to set. `after(state, value, previous)` follows once they have all
    accepted that, which events cannot arrange. Deleting the attribute counts as setting None.
    So does being taken out of an object's collection, unless `has_left(state, that object)`.
    """
    impl: Any = attribute.impl
    base, name = type(impl), attribute.key

    def set(self: Any, state: State, values: Any, value: Any, *args: Any, **kwargs: Any) -> None:
        leaves = kwargs.get("check_old")
        if has_left and leaves is not None and has_left(state, leaves):
            return
        value = before(state, value)
        previous = values.get(name, NO_VALUE)
        base.set(self, state, values, value, *args, **kwargs)
        if after and (leaves is None or values.get(name) is None):
            after(state, values.get(name), previous)

    def delete(self: Any, state: State, values: Any) -> None:
        set(self, state, values, None)

    impl.__class__ = type(base.__name__, (base,), {"__slots__": (), "set": set, "delete": delete})


def on_empty_load(attribute: InstrumentedAttribute[Any], retry: Callable[[State], Any]) -> None:
    """Lets `retry(state)` supply the value of a relationship whose lazy load finds nothing."""
    impl: Any = attribute.impl
    load = impl.callable_

    def load_or_retry(state: State, *args: Any, **kwargs: Any) -> Any:
        value = load(state, *args, **kwargs)
        return retry(state) if value is None else value

    impl.callable_ = load_or_retry


def pop_only_members(attribute: InstrumentedAttribute[Any]) -> None:
    """Of two referrers with one key, a dict holds one. The other may leave all the same."""
    impl: Any = attribute.impl
    base, name = type(impl), attribute.key

    def pop(self: Any, state: State, values: Any, member: object, *args: Any, **kw: Any) -> None:
        if name not in values or any(one is member for one in values[name].values()):
            base.pop(self, state, values, member, *args, **kw)

    impl.__class__ = type(base.__name__, (base,), {"__slots__": (), "pop": pop})


def loaded_value(state: State, name: str) -> Any:
    """What a changed column was before, or `UNSET` if it had not been loaded."""
    value = state.committed_state.get(name, NO_VALUE)
    return UNSET if value is NO_VALUE else value


def removed(state: State, name: str) -> Sequence[Any]:
    """What has been taken out of a relationship since it was loaded."""
    history = state.manager[name].impl.get_history(
        state, state.dict, PassiveFlag.PASSIVE_NO_INITIALIZE
    )
    return [one for one in history.deleted if one is not None]


def set_column(state: State, name: str, value: object) -> None:
    """Sets a column, with history but without events."""
    values = state.dict
    if state.key:
        state._modified_event(values, state.manager[name].impl, values.get(name, NO_VALUE))
    values[name] = value


def force_write(state: State, name: str) -> None:
    """Has the next flush write a column that was set, even if to the value that it had."""
    if name in state.committed_state and state.committed_state[name] == state.dict[name]:
        state.committed_state[name] = NO_VALUE


def info(state: State) -> dict[str, Any]:
    """`state.info`, without the cost of its first use."""
    found: dict[str, Any] = state.__dict__.setdefault("info", {})
    return found


def pop_info(state: State, key: str) -> Iterable[str]:
    """Takes some names out of `state.info`, without making that for every object."""
    found: Iterable[str] = state.info.pop(key, ()) if "info" in state.__dict__ else ()
    return found


def has_unflushed(state: State, name: str) -> bool:
    return name in state.committed_state


def forget(state: State, name: str) -> None:
    """Unloads an attribute, whether or not its object is in a session."""
    state.dict.pop(name, None)
    state.committed_state.pop(name, None)


def members_in_memory(state: State, name: str) -> Iterable[Any]:
    """Of a collection that has changed: the new members, and maybe the others too."""
    if name not in state.committed_state:
        return ()
    impl, value = state.manager[name].impl, state.dict.get(name)
    if impl.dynamic:
        return list(state.committed_state[name].added_items)
    if isinstance(former := state.committed_state[name], Former) and former.members is value:
        return list(former.gained.values())
    if value is not None:
        return list(value._sa_adapter) if impl.collection else [value]
    pending = state._pending_mutations.get(name)
    return list(pending.added_items) if pending else ()


def members(state: State, name: str) -> list[Any]:
    """All that a new object's collection holds."""
    if state.manager[name].impl.dynamic:
        return list(members_in_memory(state, name))
    return list(state.dict[name]._sa_adapter) if name in state.dict else []


def show_in(state: State, name: str, member: object, present: bool) -> None:
    """Puts an object in or out of a collection as it is in memory, without events or a query."""
    impl = state.manager[name].impl
    if impl.dynamic:
        return
    if not impl.collection:
        if present or state.dict.get(name) is member:
            state.dict[name] = member if present else None
        return
    if name not in state.dict and state.key:
        if pending := state._pending_mutations.get(name):
            (pending.deleted_items if present else pending.added_items).discard(member)
        return
    adapter = getattr(state.obj(), name)._sa_adapter
    held = any(one is member for one in adapter)
    if present and not held:
        if adapter.empty:
            adapter._reset_empty()
        with suppress(InvalidRequestError):  # It has no key for a dict yet. The flush will show it.
            adapter.append_without_event(member)
    elif held and not present and isinstance(adapter.data, Mapping):
        keys = [key for key, one in adapter.data.items() if one is member]  # It may be renamed.
        adapter.data.__delitem__(keys[0], _sa_initiator=False)  # type: ignore[attr-defined]
    elif held and not present:
        adapter.remove_without_event(member)
