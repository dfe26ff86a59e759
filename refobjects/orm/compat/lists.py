"""Changing a loaded list at a cost that does not depend on its length."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import InstrumentedAttribute, PassiveFlag, Session, UOWTransaction
from sqlalchemy.orm.attributes import instance_state

from refobjects.orm.compat.deleted import State


class Former:
    """The members that a list had before its unflushed changes. It stands for a copy of them."""

    def __init__(self, members: list[Any]) -> None:
        self.members = members
        self.gained: dict[int, Any] = {}
        self.lost: dict[int, Any] = {}

    def note(self, member: object, present: bool) -> bool:
        """Returns whether this takes an earlier change back."""
        opposite, same = (self.lost, self.gained) if present else (self.gained, self.lost)
        if opposite.pop(id(member), None) is None:
            same[id(member)] = member
        return id(member) not in same

    def __iter__(self) -> Iterator[Any]:
        yield from (one for one in self.members if id(one) not in self.gained)
        yield from self.lost.values()

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (), None, iter(self)


def spare_scans(attribute: InstrumentedAttribute[Any], former: Callable[[Any], Former]) -> None:
    """For a Backrefs whose list tells of a removal only once no copy of the member is left.

    SQLAlchemy would copy it at its first change, and search it for a copy at each removal.
    """
    impl: Any = attribute.impl
    field = attribute.property.back_populates
    impl.copy = former

    def clear_ref(state: State, member: object, initiator: Any, **_: object) -> None:
        child = instance_state(member)
        ref: Any = child.manager[field].impl
        if initiator is not ref._replace_token:
            ref.pop(child, child.dict, state.obj(), initiator, PassiveFlag.PASSIVE_NO_FETCH)

    listeners = getattr(impl.dispatch.remove, "listeners", [])
    for at, listener in enumerate(list(listeners)):
        if getattr(listener, "__name__", "") == "emit_backref_from_collection_remove_event":
            listeners[at] = clear_ref


def tell_added(members: Any, member: object, initiator: object) -> Any:
    """Fires the events of a list, unless `initiator` is False. Returns the member to add."""
    adapter = members._sa_adapter
    return member if adapter is None else adapter.fire_append_event(member, initiator)


def tell_removed(members: Any, member: object, initiator: object) -> None:
    if members._sa_adapter is not None:
        members._sa_adapter.fire_remove_event(member, initiator)


def tell_reordered(members: Any) -> None:
    """Counts the list among its owner's unflushed changes."""
    if members._sa_adapter is not None:
        members._sa_adapter.fire_pre_remove_event()


def join_flush(flush: UOWTransaction, state: State) -> None:
    """Has a flush that is about to write save an object that has only now been changed."""
    flush.register_object(state)


@contextmanager
def holding_back(session: Session, states: Iterable[State]) -> Iterator[None]:
    """A flush within the block leaves these objects as they are: new, or changed."""
    changed, states = session.identity_map._modified, list(states)
    new = {state: session._new.pop(state) for state in states if not state.key}
    changed.difference_update(states)
    try:
        yield
    finally:
        session._new.update(new)
        changed.update(state for state in states if state.persistent and state.modified)
        if not session.is_active:
            session._expunge_states(list(new), to_transient=True)
