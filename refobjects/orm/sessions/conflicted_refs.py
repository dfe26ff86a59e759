"""Reading a conflicted Ref."""

from __future__ import annotations

from typing import Any

from refobjects.errors import RefConflict
from refobjects.orm import compat
from refobjects.orm.compat import State
from refobjects.orm.driver.session_connection import Conflicts
from refobjects.orm.sessions import model_calls
from refobjects.orm.sessions.base_session import BaseSession

CONFLICTED = "refobjects_conflicted"
"""The key, in a detached object's `info`, of the names of its conflicted Refs."""


def check_read(instance: Any, name: str) -> None:
    state = compat.instance_state(instance)
    if not state.key or compat.is_deleted(state) or compat.has_unflushed(state, f"{name}_id"):
        return
    table, session = instance.__tablename__, state.session
    if isinstance(session, BaseSession) and not session._can_wait():
        known = session._last_db.conflicts if session._last_db else {}
        if instance.id not in known.get((table, name), ()):
            return
        candidates = []
    elif isinstance(session, BaseSession):
        db = session._db()
        db.read()
        if instance.id not in db.conflicts.get((table, name), ()):
            return
        candidates = model_calls.stored_candidates(session, instance, name)
    elif name in state.info.get(CONFLICTED, ()):
        candidates = []
    else:
        return
    raise RefConflict(
        f"{name} of {table} {instance.id} was assigned on several replicas at once. "
        f"Pick one of candidates({name!r}) and assign it.",
        objects=[(table, instance.id)],
        candidates=candidates,
    )


def remember(state: State, conflicts: Conflicts) -> None:
    """Lets an object that leaves its session still know which of its Refs are in conflict."""
    table, id = getattr(state.class_, "__tablename__", None), state.dict.get("id")
    state.info[CONFLICTED] = {n for (t, n), ids in conflicts.items() if t == table and id in ids}
