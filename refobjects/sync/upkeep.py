"""The entries that a replica writes of its own accord, around a sync."""

from __future__ import annotations

from refobjects.engine.database import Database
from refobjects.evolution import backfill_queue, retiring, usage
from refobjects.membership import admissions


def run(database: Database) -> None:
    """Takes no write lock unless there is something to do."""
    admissions.lapse(database)
    context = database.context
    with database.read() as store:
        if not store.may_write:
            return
        fingerprint, conflicts = usage.fingerprint(store), store.state.conflict_mark
        changed = context.examined != fingerprint
        announcing = changed and usage.news(store, context.has_models) is not None
        catching_up = backfill_queue.is_due(store) or (
            (changed or context.conflicts_examined != conflicts)
            and bool(backfill_queue.outvoted(store))
        )
    if announcing or catching_up:
        with database.write() as writer:
            usage.announce(writer)
            backfill_queue.catch_up(writer)
    if changed:
        retiring.release_unused(database)
    context.examined, context.conflicts_examined = fingerprint, conflicts
