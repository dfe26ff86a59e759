"""Sessions of other classes, such as tools make on a replica's engine."""

from __future__ import annotations

from typing import cast

from sqlalchemy.orm import Session, sessionmaker

from refobjects.orm import compat
from refobjects.orm.sessions.binding import binding_of
from refobjects.orm.sessions.replica_session import ReplicaSession

_TWIN = "_on_replica"
"""The attribute of another `Session` class that holds its subclass for replicas."""


def session_class(given: type[Session] | sessionmaker[Session]) -> type[ReplicaSession]:
    """The subclass of a `Session` class that works on a replica. A `sessionmaker` has one too."""
    if isinstance(given, sessionmaker):
        given = given.class_
    if issubclass(given, ReplicaSession):
        return given
    if given is not Session and _TWIN not in vars(given):
        setattr(given, _TWIN, type(given.__name__, (given, ReplicaSession), {}))
    twin: type[ReplicaSession] = vars(given).get(_TWIN, ReplicaSession)
    return twin


def _take_over(session: Session) -> None:
    """Makes a `ReplicaSession` of a plain one on a replica's engine, such as a tool makes."""
    if not isinstance(session, ReplicaSession) and any(map(binding_of, compat.binds(session))):
        compat.change_class(session, session_class(type(session)))
        cast(ReplicaSession, session)._set_up("atomic", lock=False)


compat.on_new_session(_take_over)
