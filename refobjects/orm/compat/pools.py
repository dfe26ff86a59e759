"""The "connect" listeners that an application has put on every engine."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from sqlalchemy.pool import NullPool, StaticPool
from sqlalchemy.pool.base import _ConnectionRecord


def connect_listeners(db: Any) -> list[Callable[[], object]]:
    """Each one, ready to be called for a connection that belongs to no engine."""
    pool = NullPool(lambda: db)
    record = _ConnectionRecord(pool, connect=False)
    record.dbapi_connection = db
    return [partial(listener, db, record) for listener in pool.dispatch.connect]


def unheard_pool(db: Any) -> StaticPool:
    """A pool of one connection, which those listeners have had already, and do not get again."""
    pool = StaticPool(lambda: db)
    dispatch: Any = pool.dispatch
    for listeners in list(dispatch._event_descriptors):
        listeners.for_modify(dispatch).parent_listeners = ()
    return pool
