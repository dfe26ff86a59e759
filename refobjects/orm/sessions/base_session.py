"""A session's tie to one replica: what flushing, deleting and asking about references stand on."""

from __future__ import annotations

from typing import Any, cast
from uuid import UUID

from sqlalchemy import Connection, Engine

from refobjects.orm import compat
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions.binding import Binding
from refobjects.store.store import Store


class BaseSession(compat.SessionInternals):
    _binding: Binding
    _bind: Engine | Connection
    """The way to the replica. The session may have others, for unmanaged classes."""

    def _connection(self) -> Connection:
        return self.connection({"bind": self._bind})

    def _db(self) -> SessionConnection:
        return cast(SessionConnection, self._connection().connection.dbapi_connection)

    def _renew(self) -> None:
        """Ends the read snapshot, so that the next read sees what others have committed."""
        if self.in_transaction() and self.is_active:
            self._db().renew()

    def _save(self) -> None:
        """Flushes, unless the caller is one of a flush's own event handlers."""
        if not self._is_flushing():
            self.flush()

    def _loaded(self, cls: Any, id: UUID) -> Any:
        """The object, if this session holds it."""
        return self.identity_map.get((cls, (id,), None))


def keys(store: Store, table: str, field: str) -> tuple[str, str]:
    """The keys of a table and of one of its references, from their names."""
    known = store.catalog.named[table]
    return known.key, next(ref.key for ref in known.references if ref.name == field)
