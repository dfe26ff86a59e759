"""Reading and setting an instance's attributes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy.orm import (
    InstrumentedAttribute,
)
from sqlalchemy.orm.attributes import instance_state
from sqlalchemy.orm.base import NO_VALUE

from refobjects.orm.compat.deleted import State, deleted_error


class _Guarded(InstrumentedAttribute[Any]):
    __slots__ = ()
    inherit_cache = True

    def __set__(self, instance: object, value: Any) -> None:
        state = instance_state(instance)
        if state._deleted and state.key:
            raise deleted_error(instance)
        self.impl.set(state, instance.__dict__, value, None)


def refuse_edits_once_deleted(attribute: InstrumentedAttribute[Any]) -> None:
    """Does what a "set" listener on every column would, at a fraction of the cost."""
    attribute.__class__ = _Guarded


class _Collection(_Guarded):
    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        values, name = instance.__dict__, self.key
        found = values[name] if name in values else self.impl.get(instance_state(instance), values)
        found._owner = instance
        return found


def keep_owner_alive(attribute: InstrumentedAttribute[Any]) -> None:
    """Lets `session.get(Playlist, id).tracks.add(track)` work, though nothing holds the owner."""
    attribute.__class__ = _Collection


def check_reads(
    attribute: InstrumentedAttribute[Any], suspects: set[str], check: Callable[[Any, str], None]
) -> None:
    """Calls `check(instance, name)` on each read of a Ref, once `suspects` holds its name."""
    name = attribute.key

    class Checked(_Guarded):
        __slots__ = ()
        inherit_cache = True

        def __get__(self, instance: Any, owner: Any) -> Any:
            if instance is None:
                return self
            values = instance.__dict__
            if name in values:
                value = values[name]
            else:  # Loading may begin the transaction that learns of a conflict, so it is first.
                value = self.impl.get(instance_state(instance), values)
            if name in suspects:
                check(instance, name)
            return value

    attribute.__class__ = Checked


def around_set(
    attribute: InstrumentedAttribute[Any],
    before: Callable[[State, Any], None],
    after: Callable[[State, Any, Any], None] | None = None,
) -> None:
    """Calls `before(state, value)` ahead of all validators and listeners of a scalar attribute.

    `after(state, value, previous)` follows once they have all accepted the value, which events
    cannot arrange. Deleting the attribute counts as setting None.
    """
    impl: Any = attribute.impl
    base, name = type(impl), attribute.key

    def set(self: Any, state: State, values: Any, value: Any, *args: Any, **kwargs: Any) -> None:
        before(state, value)
        previous = values.get(name, NO_VALUE)
        base.set(self, state, values, value, *args, **kwargs)
        if after and not (kwargs.get("pop") and values.get(name) is not None):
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


def has_unflushed(state: State, name: str) -> bool:
    return name in state.committed_state


def forget(state: State, name: str) -> None:
    """Unloads an attribute, whether or not its object is in a session."""
    state.dict.pop(name, None)
    state.committed_state.pop(name, None)


def members_in_memory(state: State, name: str) -> Iterable[Any]:
    """Of a collection that has changed: all its members, or if it is not loaded the new ones."""
    if name not in state.committed_state:
        return ()
    pending = state._pending_mutations.get(name)
    members: Iterable[Any] = state.dict.get(name, pending.added_items if pending else ())
    return members


def show_in(state: State, name: str, member: object, present: bool) -> None:
    """Puts an object in or out of a collection as it is in memory, without events or a query."""
    if name not in state.dict and state.key:
        if pending := state._pending_mutations.get(name):
            (pending.deleted_items if present else pending.added_items).discard(member)
        return
    collection = getattr(state.obj(), name)
    adapter = collection._sa_adapter
    if present and not any(one is member for one in collection):
        if adapter.empty:
            adapter._reset_empty()
        adapter.append_without_event(member)
    elif not present and member in collection:
        adapter.remove_without_event(member)
