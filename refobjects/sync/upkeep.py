"""The entries that a replica writes of its own accord, around a sync."""

from __future__ import annotations

from refobjects.engine import deferred
from refobjects.engine.database import Database
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Context
from refobjects.evolution import backfill_queue, ranking, retiring, rewriting, usage
from refobjects.generators import edits
from refobjects.membership import admissions
from refobjects.store.merging import trash
from refobjects.store.store import Store
from refobjects.tidying import chores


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
        rekeying = _is_rekeying_due(store, context, changed)
        catching_up = (
            deferred.is_due(store)
            or backfill_queue.is_due(store)
            or (
                (changed or context.conflicts_examined != conflicts) and any(ranking.verdict(store))
            )
        )
        context.untidy |= changed
        expired = trash.due_by(store, context.wall())
        if changed and context.has_models:
            context.outgrown_by = Records(store).outgrowing(store.catalog.schema)
    if announcing or rekeying or catching_up:
        with database.write() as writer:
            usage.announce(writer)
            if rekeying:
                rewriting.adopt(writer)
                rewriting.absorb(writer)
            edits.update_stamped(writer)
            backfill_queue.catch_up(writer)
    if changed:
        retiring.release_unused(database)
    if context.untidy or expired:
        chores.run(database)
    context.examined, context.conflicts_examined = fingerprint, conflicts


def _is_rekeying_due(store: Store, context: Context, changed: bool) -> bool:
    vector = store.group.vector
    if not changed and all(vector.get(m) == counter for m, counter in context.laggards.items()):
        return False
    context.laggards = rewriting.laggards(store)
    return any(rewriting.to_adopt(store)) or bool(
        context.laggards and any(rewriting.to_absorb(store))
    )
