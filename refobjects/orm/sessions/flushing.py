"""What a flush does about references, in place of SQLAlchemy's handling of relationships."""

from __future__ import annotations

import warnings
from collections import defaultdict
from typing import Any, cast
from uuid import UUID

from sqlalchemy.exc import IntegrityError, SAWarning
from sqlalchemy.orm import PassiveFlag
from sqlalchemy.orm.attributes import History, get_history

from refobjects.generators import edits
from refobjects.orm import compat
from refobjects.orm.compat import State, instance_state
from refobjects.orm.declaring.assignment import REASSIGNED
from refobjects.orm.declaring.mapping import Mapping, mapping_of
from refobjects.orm.driver.capture import MissingValue
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions.base_session import BaseSession, keys

_IN_MEMORY = PassiveFlag.PASSIVE_NO_INITIALIZE | PassiveFlag.INCLUDE_PENDING_MUTATIONS
ById = list[tuple[Any, Mapping, str]]
"""Refs that were assigned through their columns, with instances that nothing else may hold."""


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
                    by_id.append((state.obj(), mapping, name))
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


def resolve_conflicts(session: BaseSession) -> None:
    """A Ref that was assigned the value it had is written only if that settles a conflict.

    Otherwise a form that saves every field would undo another device's move.
    """
    for state in session._unflushed()[1]:
        for name in compat.pop_info(state, REASSIGNED):
            db, instance = session._db(), cast(Any, state.obj())
            db.read()
            field = (instance.__tablename__, name)
            if any(instance.id in some.get(field, ()) for some in (db.conflicts, db.breaks)):
                compat.force_write(state, instance.__mapping__.refs[name])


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
                    model, key = keys(writer.store, table, name)
                    generator(writer, model, key, sorted(pairs))
                    edits.claim_edited(writer, model, (source for source, _ in pairs))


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
    for instance, mapping, name in by_id:
        state = instance_state(instance)
        if name in state.dict and state.dict[name] is None:
            compat.forget(state, name)
        id = state.dict.get(mapping.refs[name])
        target = session._loaded(mapping.targets[name], id) if isinstance(id, UUID) else None
        if target is not None and target.__mapping__.backrefs:
            names = target.__mapping__.mirrors(mapping, name)
            if not target.__dict__.keys().isdisjoint(names):
                session._expire_as_written(target, names)


def follow_statement(session: BaseSession, assigned: set[tuple[str, str]]) -> None:
    """After a bulk update of some (table, Ref) pairs, unloads them and their Backrefs."""
    stale = defaultdict(set)
    for table, name in assigned:
        owner = session._binding.family.by_table[table].stored()[name]
        for one in owner.root.tree():
            stale[one.cls].add(name)
        for holder in owner.targets[name].root.tree():
            stale[holder.cls].update(holder.mirrors(owner, name))
    for state in session.identity_map.all_states() if stale else ():
        names = state.dict.keys() & stale.get(state.class_, ())
        mapping = mapping_of(state.class_)
        if mapping and state.class_ in stale:  # An id may have been given as text.
            names.update(c for c in mapping.refs.values() if isinstance(state.dict.get(c), str))
        if names:
            session._expire_as_written(state.obj(), names)


def follow_breaks(session: BaseSession, db: SessionConnection) -> None:
    """A move that opens a cycle brings another object's Ref to light."""
    shifted, db.shifted = db.shifted, {}
    for (table, name), some in shifted.items():
        root = session._binding.family.by_table[table]
        for instance in (session._loaded(root, id) for id in some):
            if instance is not None and (column := instance.__mapping__.refs.get(name)):
                session._expire_as_written(instance, [name, column])
    follow_statement(session, set(shifted))


def explain(session: BaseSession, error: IntegrityError) -> MissingValue | None:
    """What to say, if a flush failed because a required Ref was None."""
    for table, mapping in session._binding.family.by_table.items():
        for name, column in mapping.refs.items():
            if str(error.orig) == f"NOT NULL constraint failed: {table}.{column}":
                return MissingValue(
                    f"{error.orig}. {mapping.cls.__name__}.{name} is required, and one has none: "
                    "it was never given one, or was taken out of its collection. Give it a target "
                    'before the next flush, delete it, or let backrefs(cascade="delete-orphan") '
                    "do that.",
                    [],
                )
    return None


def _changes(state: State, name: str) -> History:
    if state.key:
        instance: Any = state.obj()
        return get_history(instance, name, _IN_MEMORY)
    return History(compat.members(state, name), (), ())  # Whole, even after a rollback.
