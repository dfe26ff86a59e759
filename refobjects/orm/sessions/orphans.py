"""Objects that were taken out of a collection, or whose Ref was set to None, since the last flush.

With "delete-orphan" such an object is deleted, and its Ref is never written: it may be required,
and an object whose deletion is cancelled should come back where it was.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from sqlalchemy import select

from refobjects.orm import compat
from refobjects.orm.compat import State, instance_state
from refobjects.orm.declaring.assignment import LET_GO
from refobjects.orm.declaring.field_types import RefOptions
from refobjects.orm.declaring.mapping import Mapping, mapping_of
from refobjects.orm.sessions import flushing
from refobjects.orm.sessions.base_session import BaseSession


class Cleared(NamedTuple):
    """A saved object's Ref that has been set to None."""

    instance: Any
    name: str

    @property
    def mapping(self) -> Mapping:
        found: Mapping = self.instance.__mapping__
        return found

    @property
    def orphans(self) -> bool:
        return self.name in self.mapping.orphaning

    def forget(self, session: BaseSession) -> None:
        session.expire(self.instance, [self.name, self.mapping.refs[self.name]])


def cleared(session: BaseSession) -> list[Cleared]:
    """Those that a flush cannot write: they are required, or make an orphan."""
    found = []
    for state in list(session._unflushed()[1]):
        mapping = mapping_of(state.class_)
        for name in mapping.refs if mapping and state.key else ():
            if (
                not mapping
                or not compat.has_unflushed(state, name)
                or state.dict.get(name) is not None
            ):
                continue
            one = Cleared(state.obj(), name)
            if _is_orphan(session, one) if one.orphans else not mapping.fields[name].optional:
                found.append(one)
    return found


def _is_orphan(session: BaseSession, one: Cleared) -> bool:
    """If it has meanwhile been moved to another parent, its removal is taken back instead."""
    table, name = one.mapping.table, one.mapping.refs[one.name]
    known = compat.loaded_value(instance_state(one.instance), name)
    if known is None:
        return False
    query = select(table.c[name]).where(table.c.id == one.instance.id).with_for_update()
    stored = session._connection().scalar(query)
    if stored is not None and known not in (stored, compat.UNSET):
        one.forget(session)
        return False
    return stored is not None


def take_back(session: BaseSession, holder: State, names: Iterable[str] | None) -> None:
    """Discarding the change of a one-to-one also gives its former object its Ref back."""
    mapping = mapping_of(holder.class_)
    for name in mapping.backrefs if mapping else ():
        declared = holder.class_.__mapping__.fields[name]
        if declared.shape == "one" and (not names or name in names):
            for former in compat.removed(holder, name):
                if (
                    instance_state(former).persistent
                    and former.__dict__.get(declared.options.field, former) is None
                ):
                    Cleared(former, declared.options.field).forget(session)


@contextmanager
def put_off(session: BaseSession, some: Sequence[Cleared], named: Sequence[Any]) -> Iterator[None]:
    """Takes these changes back for the time of a deletion, and then makes them again.

    An object that was `named`, and that a handler has kept, stays where it was.
    """
    for one in some:
        one.forget(session)
    settled: set[int] = set()
    try:
        # One that is being replaced still has its unique values, while its successor is saved.
        with session._uniques_afterwards():
            yield
        settled = set(map(id, named))
    finally:
        for one in some if session.is_active else ():
            state = instance_state(one.instance)
            if state.persistent and id(one.instance) in settled:
                getattr(one.instance, one.mapping.refs[one.name])
                flushing.follow_columns(session, [(one.instance, one.mapping, one.name)])
            elif state.persistent:
                compat.set_column(state, one.mapping.refs[one.name], None)
                compat.set_column(state, one.name, None)


def drop_unsaved(session: BaseSession) -> None:
    """An orphan that was never saved leaves the session, with the new objects that hang on it."""
    new = [state for state in session._unflushed()[0] if mapping_of(state.class_)]
    dropped = [state for state in new if _was_let_go(state)]
    while dropped:
        for state in dropped:
            if state.pending:
                session.expunge(state.obj())
        gone = set(dropped)
        dropped = [state for state in new if state.pending and _hangs_on(state, gone)]


def _was_let_go(state: State) -> bool:
    refs = state.class_.__mapping__.refs
    return any(state.dict.get(refs[name]) is None for name in compat.pop_info(state, LET_GO))


def _hangs_on(state: State, gone: set[State]) -> bool:
    mapping: Mapping = state.class_.__mapping__
    for name in mapping.refs:
        options, target = mapping.fields[name].options, state.dict.get(name)
        cascades = isinstance(options, RefOptions) and options.on_delete == "cascade"
        if (
            target is not None
            and (cascades or name in mapping.orphaning)
            and instance_state(target) in gone
        ):
            return True
    return False
