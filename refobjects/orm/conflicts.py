"""Reading a conflicted Ref."""

from __future__ import annotations

from typing import Any

from refobjects.errors import RefConflict
from refobjects.orm import compat
from refobjects.orm.engine import Conflicts

CONFLICTED = "refobjects_conflicted"


def check_read(instance: Any, name: str) -> None:
    state = compat.instance_state(instance)
    if not state.key or compat.has_unflushed(state, f"{name}_id"):
        return
    table, session = instance.__tablename__, state.session
    if session is None:
        if name not in state.info.get(CONFLICTED, ()):
            return
    else:
        channel = session.connection().connection
        channel.read()
        if instance.id not in channel.conflicts.get((table, name), ()):
            return
    raise RefConflict(
        f"{name} of {table} {instance.id} was assigned on several replicas at once. "
        f"Pick one of candidates({name!r}) and assign it.",
        objects=[(table, instance.id)],
        candidates=instance.candidates(name) if session and not state.was_deleted else (),
    )


def remember(instance: Any, conflicts: Conflicts) -> None:
    """Lets an object that leaves its session still know which of its Refs are in conflict."""
    table = instance.__tablename__
    names = {name for (t, name), ids in conflicts.items() if t == table and instance.id in ids}
    compat.instance_state(instance).info[CONFLICTED] = names
