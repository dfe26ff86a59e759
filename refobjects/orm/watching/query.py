"""Running a watched statement once, in a session of its own that cannot write."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

from sqlalchemy import Engine, Executable, event, select, tuple_

from refobjects.errors import WriteRefused
from refobjects.orm.compat import results
from refobjects.orm.driver import rawsql
from refobjects.orm.sessions.replica_session import ReplicaSession
from refobjects.orm.watching import tables
from refobjects.store import feed

_PER_QUERY = 500
_ONLY_READS = (
    "A watched statement runs again and again, so it may only read. Pass a SELECT, without "
    "with_for_update(), and write in a session."
)


class Answer(NamedTuple):
    result: list[Any]
    """Rows, or their values if they have only one. Its objects are detached."""
    commit: int
    """The last commit that it reflects."""
    tables: set[str]
    """Those whose change may change it, in lower case."""


def run(engine: Engine, statement: Executable, sources: tables.Sources) -> Answer:
    with ReplicaSession(engine) as session:
        db, executed = session._db(), dict[str, Any]()

        @event.listens_for(session.connection(), "before_cursor_execute")
        def examine(_: object, cursor: object, text: str, parameters: Any, *rest: object) -> None:
            if rawsql.verb_and_code(text)[0] not in ("select", "with", "values"):
                raise WriteRefused(_ONLY_READS)
            executed[text] = parameters

        with db.reading() as store, db.refusing_writes(_ONLY_READS):
            with tables.read(db) as read:
                result = results.unique_if_joined(session.execute(statement))
                rows = result.scalars().all() if results.width(result) == 1 else result.all()
                _load_subclasses(session)
            for text, parameters in executed.items():
                read |= tables.opened(db, text, parameters)
            if local := read - {name.lower() for name in store.catalog.schema.managed}:
                read |= sources.of(db, local)
            return Answer(list(rows), store.state.commits, read | {feed.SCHEMA})


def _load_subclasses(session: ReplicaSession) -> None:
    """A query for a base class leaves its subclasses' columns to be loaded at their first use."""
    partial = defaultdict(list)
    for state in session.identity_map.all_states():
        if state.expired_attributes:
            partial[state.mapper].append(state.identity)
    for mapper, keys in partial.items():
        for at in range(0, len(keys), _PER_QUERY):
            among = tuple_(*mapper.primary_key).in_(keys[at : at + _PER_QUERY])
            session.scalars(select(mapper).where(among)).unique().all()
