"""From what a sync or a commit did to the results that programs get."""

from __future__ import annotations

from typing import TYPE_CHECKING
from uuid import UUID

from refobjects.engine.database import Database
from refobjects.inspection import conflicts
from refobjects.inspection.conflicts import ModelOf
from refobjects.protocol import ids
from refobjects.results import Change, Conflict, Deletion, SyncProgress, SyncReport
from refobjects.store import deletions, feed
from refobjects.store.catalog import Catalog

if TYPE_CHECKING:
    from refobjects.sync.exchange import Tally


def change(commit: feed.Commit, catalog: Catalog, model_of: ModelOf) -> Change:
    made = Change()
    made.local, made.complete = commit.local, commit.complete
    for key, packed in commit.objects.items():
        if table := catalog.tables.get(key):
            made[model_of(table.name) or table.name] = {UUID(bytes=id) for id in ids.unpack(packed)}
    return made


def progress(tally: Tally) -> SyncProgress:
    counts = (tally.sent, tally.received, tally.total, tally.bytes_sent, tally.bytes_received)
    return SyncProgress(*counts, getattr(tally, "bytes_total", 0))


def sync_report(
    database: Database, tally: Tally, model_of: ModelOf, more: bool = False
) -> SyncReport:
    cancelled: list[Deletion] = []
    arisen: list[Conflict] = []
    discarded: list[tuple[str, UUID]] = []
    notable = [
        f for f in tally.footprints if f.cancelled or f.conflicts or f.duplicates or f.discarded
    ]
    if notable:
        with database.read() as store:
            for footprint in notable:
                arisen += conflicts.listed(store, model_of, footprint)
                for id, model, taken in footprint.discarded:
                    if deletions.status(store, id) != "cancelled":
                        discarded.append(store.catalog.label(model, taken))
                for id in footprint.cancelled:
                    cancelled.append(Deletion(database, store, id, deletions.by_id(store, id)))
    counts = (tally.sent, tally.received, tally.bytes_sent, tally.bytes_received)
    arisen, discarded = list(dict.fromkeys(arisen)), list(dict.fromkeys(discarded))
    return SyncReport(*counts, cancelled, arisen, more, discarded)
