"""A copy of a query's result that is fit only for comparing, and shares nothing mutable with it."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Set
from typing import Any
from uuid import UUID

from sqlalchemy import Row, inspect
from sqlalchemy.orm import InstanceState

from refobjects.orm.sessions.conflicted_refs import CONFLICTED

_IMMUTABLE = (type(None), str, bytes, bool, int, float, UUID)


def likeness(result: list[Any]) -> object:
    """Covers the loaded columns and relations of every object that the result leads to."""
    waiting: list[InstanceState[Any]] = []

    def copy(value: Any) -> object:
        if type(value) in _IMMUTABLE:
            return type(value), value  # 1, 1.0 and True differ.
        if isinstance(state := inspect(value, raiseerr=False), InstanceState):
            waiting.append(state)
            return state.key
        if isinstance(value, list | tuple | Row):
            return tuple(map(copy, value))
        if isinstance(value, Mapping):
            return Mapping, frozenset(map(copy, value.items()))
        if isinstance(value, Set):
            return frozenset(map(copy, value))
        try:
            return pickle.dumps(value)  # Its class may have no `__eq__`.
        except Exception:
            return object()  # It may have changed.

    rows, objects = copy(result), {}
    while waiting:
        state = waiting.pop()
        if state.key not in objects:
            mapper, loaded = state.mapper, state.dict
            names = [*mapper.column_attrs.keys(), *mapper.relationships.keys()]
            values = {name: copy(loaded[name]) for name in names if name in loaded}
            objects[state.key] = state.class_, values, frozenset(state.info.get(CONFLICTED, ()))
    return rows, objects
