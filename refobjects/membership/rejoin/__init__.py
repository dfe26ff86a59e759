"""Rejoin: a forked or evicted replica takes a new identity, and keeps the work that only it has.

The work is found by comparing states, not by reading the log, because a replica that believed
itself alone has trimmed its log. Every object, edit and reference bears the dot that made it, and
the record of runs tells which dots the group has too.
"""

from __future__ import annotations

from collections.abc import Callable

from refobjects.engine.database import Database
from refobjects.engine.writer import Writer
from refobjects.evolution import reshape
from refobjects.membership.rejoin import common_past
from refobjects.membership.rejoin.replay import Outcome, Replay
from refobjects.store import app_tables, sql
from refobjects.store.sql import quote
from refobjects.store.store import Store, new_mark

__all__ = ["Outcome", "rejoin"]


def rejoin(old: Database, fresh: Database, keep: Callable[[], None] = lambda: None) -> Outcome:
    """Replays `old`'s work on `fresh`, a newcomer's replica, and then makes `old` that replica.

    `old` changes in one transaction, so an interruption leaves it as it was. `keep` is called
    under its write lock, to put a copy aside.
    """
    with old.write() as target:
        store, schema = target.store, target.store.catalog.schema
        keep()
        with fresh.write() as writer:
            if writer.store.catalog.schema != schema:
                definitions = app_tables.definitions(
                    store.db, app_tables.managed(schema), triggers=False
                )
                reshape.reshape(writer, schema, definitions)
        common_past.pass_on(store, fresh)
        with fresh.write() as writer:
            outcome = Replay(store, writer).run()
        with fresh.read() as source:
            _overwrite(target, source)
    return outcome


def _overwrite(target: Writer, source: Store) -> None:
    """Copies all that is replicated. The user's own tables, indexes and triggers stay."""
    store = target.store
    ours = "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB '_ro_*'"
    names = [name for (name,) in store.db.execute(ours) if name != "_ro_state"]
    names += app_tables.managed(store.catalog.schema)
    for name in names:
        store.db.execute(f"DELETE FROM {quote(name)}")
    for name in names:
        info = store.db.execute("SELECT name FROM pragma_table_info(?)", (name,))
        columns = [column for (column,) in info]
        listed = sql.names(columns)
        store.db.executemany(
            f"INSERT INTO {quote(name)} ({listed}) VALUES ({sql.marks(len(columns))})",
            source.db.execute(f"SELECT {listed} FROM {quote(name)}"),
        )
    state, new = store.state, source.state
    state.commits = max(state.commits, new.commits)
    state.clock, state.clock_leader, state.next_object = (
        new.clock,
        new.clock_leader,
        new.next_object,
    )
    state.identity_mark, state.conflict_mark = new_mark(), new_mark()
    state.sole_peer = state.dismissed = 0
    target.changes.overflowed = True
