"""One deletion in a session: its checks, its events, and what the loaded objects make of it.

`deleting` states the rules.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy import event, select
from sqlalchemy.orm import UOWTransaction
from sqlalchemy.orm.exc import StaleDataError

from refobjects.errors import NotYetStable, RootObject, StillReferenced
from refobjects.generators import delete_generator
from refobjects.generators.delete_generator import Plan
from refobjects.orm import compat
from refobjects.orm.compat import instance_state
from refobjects.orm.declaring.mapping import mapping_of
from refobjects.orm.sessions import instances
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.results import Deletion
from refobjects.store import deletions, inrefs, outrefs
from refobjects.store.store import Store

_REFUSALS = (StillReferenced, NotYetStable, RootObject)


class Job:
    def __init__(
        self, session: BaseSession, named: Sequence[Any], kept: Sequence[Any], trash: bool
    ) -> None:
        self._session = session
        self._trash = trash
        self._store = session._db().store
        self._given = named
        """A detached copy may stand for an instance that the session holds."""
        held = (session._loaded(one.__mapping__, one.id) for one in named)
        self._named = [a if b is None else b for a, b in zip(named, held, strict=True)]
        for instance in self._named:  # So that it can still be read afterwards.
            compat.load_expired(instance_state(instance))
        self._kept = list(kept)
        self._done: tuple[Deletion, Plan] | None = None
        mappers = [mapping.cls.__mapper__ for mapping in session._binding.family.mappings.values()]
        self.fires_events = any(
            m.dispatch.before_delete or m.dispatch.after_delete for m in mappers
        )
        self._versioned = any(mapper.version_id_col is not None for mapper in mappers)

    def takes_a_moved_object(self) -> bool:
        """Whether the cascade, by the file's rows, has an object whose move is not yet saved."""
        moved = {id.bytes for id in _moved(self._session)} - {one.id.bytes for one in self._named}
        with suppress(*_REFUSALS):
            return bool(moved) and any(one.id in moved for one in self._plan().group.values())
        return False

    def carry_out(self, mark: Callable[[Sequence[Any]], None] | None = None) -> None:
        """`mark` tells a running flush which objects it is deleting."""
        session, group = self._session, []
        if mark or self.fires_events or self._versioned or self._kept:
            plan = self._check()
            group = self._group(plan) if mark or self.fires_events else []
        if mark:
            mark(group)
        self._fire("before_delete", group)
        named = self._store.catalog.named
        going = [(named[one.__tablename__].key, one.id.bytes) for one in self._named]
        self._done = start(session, going, self._trash)
        self._fire("after_delete", group)

    def flush(self, attempt: ExitStack) -> None:
        session, shown = self._session, self._named
        # A handler may yet keep the object, or clear its way.
        with suppress(*_REFUSALS):
            shown = self._group(self._plan())
        attempt.enter_context(session._unwinding())
        session._show_as_deleted(shown)

        def after_handlers(_: object, flush: UOWTransaction, __: object) -> None:
            marked = session._stop_showing_as_deleted(shown)
            left = [one for one in shown if instance_state(one).persistent]
            self._kept += [one for one in left if instance_state(one) not in marked]
            self._named = [one for one in self._named if instance_state(one) in marked]
            if self._named:
                if not _moved(session):
                    self._check()
                session._delete_after_saves(flush, self._named, self.carry_out)
            attempt.close()  # From here on a failure is the flush's, which rolls all back.

        event.listen(session, "before_flush", after_handlers)
        try:
            session.flush()
        finally:
            event.remove(session, "before_flush", after_handlers)

    def finish(self) -> Deletion:
        if self._done:
            follow(self._session, self._done[1])
            return self._done[0]
        kept = without_effect(self._session)
        kept._taken_back = True
        return kept

    def _plan(self) -> Plan:
        with self._session._db().generating() as writer:
            named = [instances.visible(writer.store, one) for one in self._named]
            return self._session._db().blocking(lambda: delete_generator.plan(writer.store, named))

    def _check(self) -> Plan:
        session, store = self._session, self._store
        try:
            plan = self._plan()
        except StillReferenced as refusal:
            refusal.referrers = instances.referrers(session, store, refusal.referrers)
            raise
        for instance in self._kept:
            if (found := instances.stored(store, instance)).number in plan.group:
                into = [
                    i for i in inrefs.live(store, plan.group) if i.source.number == found.number
                ]
                raise StillReferenced(
                    f"{instance.__tablename__} {instance.id} is to stay, but still hangs on an "
                    "object that would be deleted. Give it another target first, or delete it too.",
                    objects=[(instance.__tablename__, instance.id)],
                    referrers=instances.referrers(session, store, into),
                )
        if self._versioned:
            held = (instances.held(session, store, o.model, o.id) for o in plan.group.values())
            copies = (one for one in self._given if one not in session)
            for instance in (one for one in (*held, *copies) if one is not None):
                _check_version(session, instance)
        return plan

    def _group(self, plan: Plan) -> list[Any]:
        """The instances of all that goes, with their columns loaded for after they are gone."""
        session, store = self._session, self._store
        members = [one for one in plan.group.values() if one.shown]
        missing = [o for o in members if instances.held(session, store, o.model, o.id) is None]
        loaded = instances.load(session, store, missing)  # The session holds them only weakly.
        group = [instances.held(session, store, one.model, one.id) for one in members]
        del loaded
        group = [instance for instance in group if instance is not None]
        for instance in group:
            compat.load_expired(instance_state(instance))
        return group

    def _fire(self, name: str, group: Sequence[Any]) -> None:
        for state in map(instance_state, group):
            if listeners := getattr(state.mapper.dispatch, name):
                listeners(state.mapper, self._session._connection(), state)


def _moved(session: BaseSession) -> set[UUID]:
    """The saved objects whose references have changed since the last flush."""
    return {
        state.key[1][0]
        for state in session._unflushed()[1]
        if state.key and (mapping := mapping_of(state.class_))
        if any(
            compat.has_unflushed(state, name) for name in (*mapping.refs.values(), *mapping.sets)
        )
    }


def _check_version(session: BaseSession, instance: Any) -> None:
    state = instance_state(instance)
    if (column := state.mapper.version_id_col) is None:
        return
    name = state.mapper.get_property_by_column(column).key
    if name not in state.dict:
        return
    history = state.attrs[name].history
    seen = next(iter(history.non_added()), state.dict[name])
    now = session._connection().scalar(select(column).where(instance.__table__.c.id == instance.id))
    if now != seen:
        raise StaleDataError(
            f"{instance.__tablename__} {instance.id} was loaded at version {seen!r}, and is now at "
            f"{now!r}. Nothing was deleted: refresh it, and decide again."
        )


def start(
    session: BaseSession, named: Sequence[tuple[str, bytes]], trash: bool = True
) -> tuple[Deletion, Plan]:
    db = session._db()
    try:
        with db.generating() as writer:
            id, plan = db.blocking(lambda: delete_generator.delete(writer, named, trash))
    except StillReferenced as refusal:
        refusal.referrers = instances.referrers(session, db.store, refusal.referrers)
        raise
    deletion = Deletion(db.database, db.store, id, deletions.by_id(db.store, id))
    deletion._uncommitted = True
    deletion._first_status = "trashed" if plan.period else "pending"
    db.deletions.append(deletion)
    return deletion, plan


def follow(session: BaseSession, plan: Plan) -> None:
    """Brings the session's loaded objects in line with a deletion."""
    if not len(session.identity_map):
        return
    store: Store = session._db().store
    catalog = store.catalog
    found = (instances.held(session, store, o.model, o.id) for o in plan.group.values() if o.shown)
    session._mark_deleted([instance for instance in found if instance is not None])
    for inref in plan.nulled:
        source = instances.held(session, store, inref.source.model, inref.source.id)
        ref = catalog.references[inref.field]
        if source is not None and ref.name in source.__mapping__.fields:
            session._expire_as_written(source, [ref.name] if ref.many else [ref.name, ref.place])
    for outref in outrefs.of(store, plan.group):
        if outref.target and (known := catalog.references.get(outref.field)):
            target = instances.held(session, store, outref.target_model, outref.target_id)
            if target is not None and target.__mapping__.backrefs:
                table = catalog.table_name(catalog.key(outref.field).model)
                names = target.__mapping__.mirrors(
                    session._binding.family.by_table[table], known.name
                )
                session._expire_as_written(target, names)


def without_effect(session: BaseSession) -> Deletion:
    return Deletion(session._binding.database, session._db().store, uuid4().bytes, None)
