"""Telling a loaded object from a later one of the same id.

Objects are numbered as they reach a file, and a number is never used again. So an instance stands
for an object below the file's next number at the time of its loading. That *horizon* is noted on a
session's instances only once the file has moved on, or when they leave the session.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from refobjects.orm import compat
from refobjects.orm.compat import State
from refobjects.store.objects import Object
from refobjects.store.store import Store

Horizon = tuple[int, int]
"""The file's identity mark, which a rejoin changes along with all numbers, and its next number."""
HORIZON = "refobjects_horizon"
"""Its key in an instance's `info`."""


def horizon(store: Store) -> Horizon:
    return store.state.identity_mark, store.state.next_object


def note(states: Iterable[State], loaded_under: Horizon) -> None:
    for state in states:
        compat.info(state).setdefault(HORIZON, loaded_under)


def is_noted(state: State) -> bool:
    return HORIZON in state.__dict__.get("info", ())


def is_outlived(state: State, store: Store, found: Object) -> bool:
    """Whether the object that has an instance's id is a later one."""
    mark, limit = state.info[HORIZON] if is_noted(state) else horizon(store)
    return bool(mark == store.state.identity_mark and found.number >= limit)


def reloaded(state: State, _: Any, names: Collection[str] | None) -> None:
    """An instance whose columns have all been read afresh stands for the present object."""
    if is_noted(state):
        loaded = state.dict.keys() & state.mapper.column_attrs.keys()
        if names is None or loaded <= {"id", *names}:
            del state.info[HORIZON]
