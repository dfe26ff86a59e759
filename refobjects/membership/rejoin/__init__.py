"""Rejoin: a forked or evicted replica takes a new identity, and keeps the work that only it has.

The work is found by comparing states, not by reading the log, because a replica that believed
itself alone has trimmed its log. Every object, edit and reference bears the dot that made it, and
the record of runs tells which dots the group has too.

A merge into another group is the same thing. That group has none of the dots, but for those that
another member of the old one has replayed there.

Start with `rejoin` below. `common_past` finds those dots, and `counterparts` the objects that both
sides have. `replay` does the rest of the work again, with `choice`, `copies`, `backfilled`,
`plain_values` and `carried_revisions`. `removed_work` finds the part of it that left no row, and
`doubts` lists what is left out.
"""

from __future__ import annotations

from collections.abc import Callable

from refobjects.engine.database import Database
from refobjects.evolution import backfill_queue, reshape, usage
from refobjects.membership import kinship
from refobjects.membership.rejoin import common_past
from refobjects.membership.rejoin.replay import Outcome, Replay
from refobjects.store import app_tables, transfer

__all__ = ["Outcome", "rejoin"]


def rejoin(old: Database, fresh: Database, keep: Callable[[], None] = lambda: None) -> Outcome:
    """Replays `old`'s work on `fresh`, a newcomer's replica, and then makes `old` that replica.

    `old` changes in one transaction, so an interruption leaves it as it was. `keep` is called
    under its write lock, to put a copy aside.
    """
    with old.write() as target:
        store, schema = target.store, target.store.catalog.schema
        with fresh.write() as writer:
            is_apart = writer.store.group.id != store.group.id
            if is_apart:
                kinship.require_fit(writer.store, kinship.Stranger.of(store, old.context))
            elif old.context.has_models:
                usage.require_recent(writer.store, schema)
            keep()
            writer.store.require_format(store.format)
            dropped = {(one.model, one.field) for one in writer.store.catalog.schema.retired}
            if writer.store.catalog.schema != schema:
                definitions = app_tables.definitions(store.db, schema.managed, triggers=False)
                reshape.reshape(writer, schema, definitions)
        if not is_apart:
            common_past.pass_on(store, fresh)
        with fresh.write() as writer:
            outcome = Replay(store, writer).run(dropped)
        with fresh.write() as writer:  # An entry of its own keeps a backfill's references weak.
            if backfill_queue.is_due(writer.store):
                backfill_queue.catch_up(writer)
        with fresh.read() as source:
            transfer.overwrite(store, source)
        target.footprint.overflowed = True
    return outcome
