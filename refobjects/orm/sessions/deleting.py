"""`delete()` through a session.

- It happens at once: it flushes, and then returns its `Deletion` or raises and changes nothing.
- If the app listens to flushes or deletions, it happens in a flush of its own. `before_flush` sees
  the whole group in `session.deleted`, and keeps an object by adding it again.
- A flush's handler may call it. If the cascade would then take an object whose move that flush has
  yet to save, it waits for the end of the flush.
- What cascades only from a kept object is kept too. A kept object that hangs on one that goes
  refuses the deletion.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, suppress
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
from refobjects.orm.declaring import subclasses
from refobjects.orm.declaring.mapping import mapping_of
from refobjects.orm.sessions import instances, orphans
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.results import Deletion
from refobjects.store import deletions, inrefs, outrefs
from refobjects.store.store import Store

_REFUSALS = (StillReferenced, NotYetStable, RootObject)


def delete(session: BaseSession, named: Sequence[Any]) -> Deletion:
    """Deletes objects as one group. For those deleted already, that deletion stands."""
    for instance in named:
        if instance not in session and not compat.is_deleted(instance_state(instance)):
            instances.attach(session, instance)
        _drop_unwritable(session, instance)
    cleared = [] if session._is_flushing() else orphans.cleared(session)
    going = set(map(id, named))
    # The orphans of other parents go with the flush, unless it is they that are being deleted.
    waiting = [one for one in cleared if id(one.instance) in going or not one.orphans]
    with orphans.put_off(session, waiting, named) if waiting else nullcontext():
        session._save()
        db = session._db()
        with ExitStack() as attempt:
            attempt.enter_context(db.attempt())
            store = db.write().store
            found = [instances.stored(store, instance) for instance in named]
            if shown := [one for one, stored in zip(named, found, strict=True) if stored.shown]:
                moving = [one.instance for one in waiting if id(one.instance) not in going]
                return delete_saved(session, shown, attempt, moving)
            for row in deletions.pending_of(store, found[0].number):
                started = [deletion for deletion in db.deletions if deletion.id.bytes == row.id]
                return started[0] if started else Deletion(db.database, store, row.id, row)
            raise compat.deleted_error(named[0])


def _drop_unwritable(session: BaseSession, instance: Any) -> None:
    """An object's last edits are saved, for its deletion may be cancelled. But not an emptying of
    a required column, which SQLAlchemy lets pass since it saves none of them.
    """
    state = instance_state(instance)
    if state.modified and state.persistent and instance in session:
        refs = instance.__mapping__.refs.values()
        for name, column in state.mapper.columns.items():
            emptied = compat.has_unflushed(state, name) and state.dict.get(name) is None
            if emptied and name not in refs and subclasses.is_required(column):
                session.expire(instance, [name])


def delete_orphans(session: BaseSession) -> None:
    """The first step of a flush, which fails if this does."""
    orphans.drop_unsaved(session)
    if found := [one.instance for one in orphans.cleared(session) if one.orphans]:
        with session._failing_as_flush():
            delete(session, found)


def put_off_orphans(session: BaseSession) -> None:
    """Those that `before_flush` has made are deleted once this flush has saved the rest."""
    if found := [one for one in orphans.cleared(session) if one.orphans]:
        for one in found:
            one.forget(session)
        _delete_later(session, [one.instance for one in found])


def _delete_later(session: BaseSession, named: Sequence[Any]) -> Deletion:
    """The result takes on the id and the state of the deletion, once the flush has ended."""
    promised = _without_effect(session)
    promised._uncommitted = True
    session._db().deletions.append(promised)
    session._after_this_flush.append(lambda: vars(promised).update(vars(delete(session, named))))
    return promised


def _without_effect(session: BaseSession) -> Deletion:
    return Deletion(session._binding.database, session._db().store, uuid4().bytes, None)


def delete_saved(
    session: BaseSession, named: Sequence[Any], attempt: ExitStack, kept: Sequence[Any] = ()
) -> Deletion:
    """Deletes visible objects, in a session that has been flushed.

    `attempt` takes back what was written for this, if it is refused. No cascade may take `kept`.
    """
    job = _Job(session, named, kept)
    if session._is_flushing() and job.takes_a_moved_object():
        return _delete_later(session, named)
    if session._is_flushing() or not (job.fires_events or session._has_flush_listeners()):
        job.carry_out()
    else:
        job.flush(attempt)
    return job.finish()


def delete_matched(session: BaseSession, named: Sequence[tuple[str, bytes]]) -> None:
    """For a bulk statement, which as in SQLAlchemy fires no event and checks no version."""
    _follow(session, _start(session, named)[1])


class _Job:
    def __init__(self, session: BaseSession, named: Sequence[Any], kept: Sequence[Any]) -> None:
        self._session = session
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
        self._done = _start(
            session, [(named[o.__tablename__].key, o.id.bytes) for o in self._named]
        )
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
            _follow(self._session, self._done[1])
            return self._done[0]
        kept = _without_effect(self._session)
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


def _start(session: BaseSession, named: Sequence[tuple[str, bytes]]) -> tuple[Deletion, Plan]:
    db = session._db()
    try:
        with db.generating() as writer:
            id, plan = db.blocking(lambda: delete_generator.delete(writer, named))
    except StillReferenced as refusal:
        refusal.referrers = instances.referrers(session, db.store, refusal.referrers)
        raise
    deletion = Deletion(db.database, db.store, id, deletions.by_id(db.store, id))
    deletion._uncommitted = True
    db.deletions.append(deletion)
    return deletion, plan


def _follow(session: BaseSession, plan: Plan) -> None:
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
