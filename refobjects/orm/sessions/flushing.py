"""What a flush does about references, in place of SQLAlchemy's handling of relationships."""

from __future__ import annotations

import warnings
from collections import defaultdict
from typing import Any
from uuid import UUID

from sqlalchemy.exc import SAWarning
from sqlalchemy.orm import PassiveFlag
from sqlalchemy.orm.attributes import History, get_history

from refobjects.generators import edits
from refobjects.orm import compat
from refobjects.orm.compat import State, instance_state
from refobjects.orm.declaring.mapping import Mapping, mapping_of
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions.base_session import BaseSession, keys

_IN_MEMORY = PassiveFlag.PASSIVE_NO_INITIALIZE | PassiveFlag.INCLUDE_PENDING_MUTATIONS
ById = list[tuple[State, Mapping, str]]
"""Refs that were assigned through their columns."""


def prepare(session: BaseSession) -> ById:
    """Gives each assigned Ref its target's final id, and adds the new objects referred to.

    Those are missing from the session when the assignment came through their Backrefs.
    """
    new, changed = session._unflushed()
    waiting, by_id = [*new, *changed], []
    while waiting:
        strays = []
        for state in waiting:
            if not (mapping := mapping_of(state.class_)):
                continue
            values = state.dict
            for name, column in mapping.refs.items():
                assigned = compat.has_unflushed(state, name)
                if not assigned and compat.has_unflushed(state, column):
                    by_id.append((state, mapping, name))
                elif (assigned or not state.key) and (target := values.get(name)) is not None:
                    if (id := target.__dict__.get("id")) is not values.get(column):
                        compat.set_column(state, column, id or target.id)
                    if not instance_state(target).session_id:
                        strays.append(target)
            for name in mapping.sets:
                strays += _changes(state, name).added
        known = len(list(new)) if strays else 0
        session.add_all(stray for stray in strays if instance_state(stray).transient)
        waiting = list(new)[known:] if strays else []
    return by_id


def save_sets(session: BaseSession, db: SessionConnection) -> None:
    added: defaultdict[tuple[str, str], list[edits.Pair]] = defaultdict(list)
    removed: defaultdict[tuple[str, str], list[edits.Pair]] = defaultdict(list)
    new, changed = session._unflushed()
    for state in (*new, *changed):
        mapping = mapping_of(state.class_)
        for name in mapping.sets if mapping else ():
            changes = _changes(state, name)
            if changes.added or changes.deleted:
                field, id = (state.class_.__tablename__, name), state.dict["id"].bytes
                added[field] += [(id, target.id.bytes) for target in changes.added]
                removed[field] += [(id, target.id.bytes) for target in changes.deleted]
    for generator, by_field in ((edits.add, added), (edits.remove, removed)):
        for (table, name), pairs in by_field.items():
            if pairs:
                with db.generating() as writer:
                    generator(writer, *keys(writer.store, table, name), sorted(pairs))


def warn_of_unsaved(session: BaseSession) -> None:
    """Warns, as SQLAlchemy does, of a new referrer that was never added to the session."""
    for state in list(session._unflushed()[1]):
        mapping = mapping_of(state.class_)
        for name in mapping.backrefs if mapping else ():
            for source in compat.members_in_memory(state, name):
                if instance_state(source).transient:
                    warnings.warn(
                        f"A new {type(source).__name__} in {state.class_.__name__}.{name} is not "
                        "in the session, so it is not saved. Call session.add() on it.",
                        SAWarning,
                        stacklevel=2,
                    )


def follow_columns(session: BaseSession, by_id: ById) -> None:
    """After the flush, unloads what does not show an assignment by id."""
    refs = {(mapping, name) for _, mapping, name in by_id}
    mirrors = {(mapping, name): mapping.mirrors(name) for mapping, name in refs}
    for state, mapping, name in by_id:
        if name in state.dict and state.dict[name] is None:
            compat.forget(state, name)
        id = state.dict.get(mapping.refs[name])
        if isinstance(id, UUID) and (names := mirrors[mapping, name]):
            target = session._loaded(mapping.targets[name].cls, id)
            if target is not None and not target.__dict__.keys().isdisjoint(names):
                session._expire_as_written(target, names)


def follow_statement(session: BaseSession, assigned: set[tuple[str, str]]) -> None:
    """After a bulk update of some (table, Ref) pairs, unloads them and their Backrefs."""
    stale = defaultdict(set)
    for table, name in assigned:
        mapping = session._binding.family.by_table[table]
        stale[mapping.cls].add(name)
        stale[mapping.targets[name].cls].update(mapping.mirrors(name))
    for state in session.identity_map.all_states() if stale else ():
        if names := state.dict.keys() & stale.get(state.class_, ()):
            session._expire_as_written(state.obj(), names)


def _changes(state: State, name: str) -> History:
    if state.key:
        instance: Any = state.obj()
        return get_history(instance, name, _IN_MEMORY)
    return History(list(state.dict.get(name, ())), (), ())  # Whole, even after a rollback.
