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

from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from typing import Any

from refobjects.orm import compat
from refobjects.orm.compat import instance_state
from refobjects.orm.declaring import subclasses
from refobjects.orm.sessions import instances, orphans
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.orm.sessions.deletion_job import Job, follow, start, without_effect
from refobjects.results import Deletion
from refobjects.store import deletions


def delete(session: BaseSession, named: Sequence[Any], trash: bool = True) -> Deletion:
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
                return delete_saved(session, shown, attempt, moving, trash)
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


def _delete_later(session: BaseSession, named: Sequence[Any], trash: bool = True) -> Deletion:
    """The result takes on the id and the state of the deletion, once the flush has ended."""
    promised = without_effect(session)
    promised._uncommitted = True
    session._db().deletions.append(promised)
    session._after_this_flush.append(
        lambda: vars(promised).update(vars(delete(session, named, trash)))
    )
    return promised


def delete_saved(
    session: BaseSession,
    named: Sequence[Any],
    attempt: ExitStack,
    kept: Sequence[Any] = (),
    trash: bool = True,
) -> Deletion:
    """Deletes visible objects, in a session that has been flushed.

    `attempt` takes back what was written for this, if it is refused. No cascade may take `kept`.
    """
    job = Job(session, named, kept, trash)
    if session._is_flushing() and job.takes_a_moved_object():
        return _delete_later(session, named, trash)
    if session._is_flushing() or not (job.fires_events or session._has_flush_listeners()):
        job.carry_out()
    else:
        job.flush(attempt)
    return job.finish()


def delete_matched(session: BaseSession, named: Sequence[tuple[str, bytes]]) -> None:
    """For a bulk statement, which as in SQLAlchemy fires no event and checks no version."""
    follow(session, start(session, named)[1])
