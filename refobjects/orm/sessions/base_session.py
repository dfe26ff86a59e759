"""A session's tie to one replica: what flushing, deleting and asking about references stand on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast
from uuid import UUID

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import MissingGreenlet

from refobjects.orm import compat
from refobjects.orm.compat import greenlets
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions.binding import Binding
from refobjects.store.store import Store

GROUP = "refobjects_group"
"""The key, in a detached object's `info`, of the id of its group."""


class BaseSession(compat.SessionInternals):
    _binding: Binding
    _bind: Engine | Connection
    """The way to the replica. The session may have others, for unmanaged classes."""
    _last_db: SessionConnection | None
    _after_this_flush: list[Callable[[], None]]

    def _connection(self) -> Connection:
        return self.connection({"bind": self._bind})

    def _can_wait(self) -> bool:
        """An async session reaches the database only within an awaited call."""
        return not self._bind.dialect.is_async or greenlets.can_wait()

    def _db(self) -> SessionConnection:
        if self._bind.dialect.is_async:
            greenlets.require()
        return cast(SessionConnection, self._connection().connection.dbapi_connection)

    def _renew(self) -> None:
        """Ends the read snapshot, so that the next read sees what others have committed."""
        if self.in_transaction() and self.is_active:
            with suppress(MissingGreenlet):  # It has no connection yet, and so no snapshot.
                cast(SessionConnection, self._connection().connection.dbapi_connection).renew()

    def _save(self) -> None:
        """Flushes, unless the caller is one of a flush's own event handlers."""
        if not self._is_flushing():
            self.flush()

    def _loaded(self, mapping: Mapping, id: UUID) -> Any:
        """The object, if this session holds it."""
        return self.identity_map.get((mapping.root.cls, (id,), None))

    def _is_of_group(self, state: compat.State) -> bool:
        """Whether a saved object came from a replica of this one's group."""
        other = state.session
        group = other._binding.group if isinstance(other, BaseSession) else state.info.get(GROUP)
        return group == self._binding.group

    def _has_flush_listeners(self) -> bool:
        """Whether the app has any. A replica's session has one of its own for each event."""
        events = self.dispatch
        return (
            len(events.before_flush) + len(events.after_flush) + len(events.after_flush_postexec)
            > 3
        )

    @contextmanager
    def _uniques_afterwards(self) -> Iterator[None]:
        """Checks the unique constraints only once the block has ended, in whichever way."""
        capture = self._db().capture
        if capture.postponed is not None:
            yield
            return
        postponed: list[Callable[[], None]] = []
        capture.postponed = postponed
        try:
            yield
        finally:
            if capture.postponed is postponed:  # Or else another thread may have the connection.
                capture.postponed = None
            with self._failing_as_flush():
                for check in postponed if self.is_active else ():
                    check()


def keys(store: Store, table: str, field: str) -> tuple[str, str]:
    """The keys of a table and of one of its references, from their names."""
    known = store.catalog.named[table]
    return known.key, next(ref.key for ref in known.references if ref.name == field)
