"""What a replica's calls return."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal
from uuid import UUID

from refobjects.engine.database import Database
from refobjects.engine.footprint import Changes
from refobjects.inspection import conflicts
from refobjects.protocol import ids
from refobjects.results import Deletion
from refobjects.store import deletions, feed
from refobjects.store.catalog import Catalog
from refobjects.store.store import Store

if TYPE_CHECKING:
    from refobjects.sync.exchange import Tally

ModelOf = Callable[[str], Any]
"""From a table's name to its model class, or to None."""


@dataclass(frozen=True)
class Conflict:
    """A `Ref` that was assigned concurrently, or a unique value that several objects hold."""

    kind: Literal["reference", "unique"]
    table: str
    fields: tuple[str, ...]
    """The Ref's name, or the columns of the unique constraint."""
    ids: tuple[UUID, ...]
    """The object with the Ref, or all the duplicates."""
    candidates: tuple[UUID | None, ...] = ()
    """For a Ref, its targets, the latest first."""
    values: tuple[Any, ...] = ()
    """For a unique constraint, the shared values as SQLite stores them."""
    model: Any = field(default=None, compare=False)
    """The model class, if the replica was opened with its models."""


@dataclass(frozen=True)
class SyncProgress:
    """How far a sync has come, in entries. `total` grows if more is written meanwhile."""

    sent: int
    received: int
    total: int
    bytes_sent: int
    bytes_received: int
    bytes_total: int = 0
    """While a snapshot is being downloaded, its size."""


@dataclass(frozen=True)
class SyncReport:
    sent: int
    received: int
    bytes_sent: int
    bytes_received: int
    cancelled: list[Deletion]
    """The deletions that came to be cancelled here."""
    conflicts: list[Conflict]
    """The conflicts that arose here."""
    more: bool = False
    """After `apply`: the sender has more than fitted in its message."""


class Change(dict[Any, set[UUID]]):
    """What one commit created, edited, deleted or brought back: the ids, by model class.

    Without models the keys are table names. It is empty if only the members or the state of a
    deletion changed.
    """

    local: bool
    """Whether this replica wrote it, in whichever process."""
    complete: bool
    """False if more changed than is listed: read afresh all that you show."""


def change(item: feed.Commit, catalog: Catalog, model_of: ModelOf) -> Change:
    made = Change()
    made.local, made.complete = item.local, item.complete
    for key, packed in item.objects.items():
        if table := catalog.tables.get(key):
            made[model_of(table.name) or table.name] = {UUID(bytes=id) for id in ids.unpack(packed)}
    return made


def open_conflicts(
    store: Store, model_of: ModelOf, among: Changes | None = None
) -> Iterator[Conflict]:
    for ref in conflicts.ref_conflicts(store, among.conflicts if among else None):
        name, source = ref.table.name, (UUID(bytes=ref.source),)
        targets = tuple(None if id == ids.NIL else UUID(bytes=id) for id in ref.candidates)
        yield Conflict(
            "reference", name, (ref.reference.name,), source, targets, (), model_of(name)
        )
    for same in conflicts.duplicates(store, among):
        name, rows = same.table.name, tuple(map(UUID, same.ids))
        yield Conflict("unique", name, same.columns, rows, (), same.values, model_of(name))


def progress(tally: Tally) -> SyncProgress:
    counts = (tally.sent, tally.received, tally.total, tally.bytes_sent, tally.bytes_received)
    return SyncProgress(*counts, getattr(tally, "bytes_total", 0))


def sync_report(
    database: Database, tally: Tally, model_of: ModelOf, more: bool = False
) -> SyncReport:
    cancelled: list[Deletion] = []
    arisen: list[Conflict] = []
    notable = [c for c in tally.changes if c.cancelled or c.conflicts or c.duplicates]
    if notable:
        with database.read() as store:
            for changes in notable:
                arisen += open_conflicts(store, model_of, changes)
                for id in changes.cancelled:
                    cancelled.append(Deletion(database, store, id, deletions.by_id(store, id)))
    counts = (tally.sent, tally.received, tally.bytes_sent, tally.bytes_received)
    return SyncReport(*counts, cancelled, list(dict.fromkeys(arisen)), more)
