"""Every public result class. The library makes them, and programs only read them.

All are plain values but `Deletion`, which reads its state afresh from the replica.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal
from uuid import UUID

from refobjects.engine.database import Database
from refobjects.engine.merging import finishing
from refobjects.errors import WriteRefused
from refobjects.protocol import ids
from refobjects.protocol.claims import Claim
from refobjects.protocol.clocks import moment
from refobjects.protocol.effectors import Value
from refobjects.store import deletions, fields, objects
from refobjects.store.deletions import DeletionRow, DeletionStatus
from refobjects.store.merging import trash
from refobjects.store.store import Store
from refobjects.tidying import chores


@dataclass(frozen=True)
class Cancellation:
    """The reference that cancelled a deletion, and the member who made it."""

    author: str
    source_table: str
    source_id: UUID | None
    """None if the source had been deleted and purged by then."""
    field: str
    """Or "(moved)", "(kept)", "(created)", "(edited)" or "(restored)", if that cancelled it."""
    target_table: str
    target_id: UUID

    def __str__(self) -> str:
        source = f"{self.source_table} {self.source_id or '(since deleted)'}"
        target = f"{self.target_table} {self.target_id}"
        if self.field == Claim.MOVED:
            return f"{self.author} moved {source}" + f" out of {target}" * (source != target)
        if self.field in (Claim.CREATED, Claim.KEPT, Claim.EDITED, Claim.RESTORED):
            return f"{self.author} {self.field.strip('()')} {target}"
        return f"{self.author} pointed {self.field} of {source} at {target}"


class Deletion:
    """One deletion. `status`, `waiting_for` and `cancelled_by` are read afresh each time.

    `table` and `object_id` give the first object that it named, and `size` counts its group.
    Those three, `author` and `started` are None if the deletion was done when it was looked up.
    """

    def __init__(
        self, database: Database, store: Store, id: bytes, row: DeletionRow | None
    ) -> None:
        self._database = database
        self._uncommitted = False
        self._first_status: DeletionStatus = "pending"
        self._taken_back = False
        self.id = UUID(bytes=id)
        self.author = store.group.name(row.author) if row else None
        self.started = moment(row.time) if row else None
        self.table = store.catalog.table_name(row.model) if row else None
        self.object_id = UUID(bytes=row.object) if row else None
        self.size = row.size if row else None

    @property
    def status(self) -> DeletionStatus:
        """A deletion whose transaction was rolled back is "cancelled", by nobody."""
        if self._uncommitted or self._taken_back:
            return "cancelled" if self._taken_back else self._first_status
        with self._read() as store:
            return deletions.status(store, self.id.bytes) or "cancelled"

    @property
    def waiting_for(self) -> list[str]:
        """The members that must be heard from before it is done. Nobody, while it is trashed."""
        if self.status != "pending":
            return []
        with self._read() as store:
            author, counter = ids.deletion_dot(self.id.bytes)
            row, names = deletions.by_id(store, self.id.bytes), store.group.names()
            dots = finishing.awaited(store, row.number)[0] if row else {author: counter}
            return sorted(names[member] for member in store.group.waiting_for(dots))

    @property
    def expires(self) -> datetime | None:
        """While it is trashed, when this replica will empty it."""
        with self._read() as store:
            row = deletions.by_id(store, self.id.bytes)
            found = trash.of(store, [row.number]).get(row.number) if row else None
            return moment(found.due) if found and not found.emptied else None

    def restore(self) -> None:
        """Brings a trashed deletion's group back, on every device. It is then "cancelled"."""
        if self._uncommitted and not self._taken_back:
            raise WriteRefused("This deletion is not committed yet. Commit it first, or roll back.")
        if not self._taken_back:
            with self._open() as database:
                chores.restore(database, self.id.bytes)

    @property
    def cancelled_by(self) -> Cancellation | None:
        with self._read() as store:
            row = deletions.by_id(store, self.id.bytes)
            cause, catalog = row.cause if row else None, store.catalog
            if cause is None:
                return None
            return Cancellation(
                store.group.name(cause.author),
                catalog.table_name(cause.model),
                UUID(bytes=cause.source) if cause.source else None,
                catalog.field_name(cause.model, cause.field),
                *catalog.label(cause.target_model, cause.target),
            )

    @property
    def values(self) -> dict[str, Value]:
        """The first object's columns as SQLite stores them, while pending or trashed."""
        with self._read() as store:
            row, known = deletions.by_id(store, self.id.bytes), store.catalog.fields
            found = objects.one(store, row.model, row.object) if row and not row.cause else None
            parked = fields.parked(store, [found.number]) if found else {}
            return {known[f].name: value for (_, f), value in parked.items() if f in known}

    def _open(self) -> AbstractContextManager[Database]:
        closed = self._database.closed and self._database.path
        return closing(self._database.again()) if closed else nullcontext(self._database)

    @contextmanager
    def _read(self) -> Iterator[Store]:
        with self._open() as database, database.read() as store:
            yield store

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Deletion) and other.id == self.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        subject = f" of {self.table} {self.object_id}" if self.object_id else ""
        return f"<Deletion {self.id}{subject}>"


@dataclass(frozen=True)
class Referrer:
    """One reference to an object."""

    source: Any
    """The object that refers; None if this revision cannot show it."""
    field: str
    table: str
    id: UUID
    """The table and id of the source."""


@dataclass(frozen=True)
class Conflict:
    """A `Ref` that was assigned concurrently or closes a cycle, or a duplicated unique value."""

    kind: Literal["reference", "unique", "cycle"]
    table: str
    fields: tuple[str, ...]
    """The Ref's name, or the columns of the unique constraint."""
    ids: tuple[UUID, ...]
    """The object with the Ref, or all the duplicates."""
    candidates: tuple[UUID | None, ...] = ()
    """For a Ref, its targets, the latest first. For a cycle, the one that does not show."""
    values: tuple[Any, ...] = ()
    """For a unique constraint, the shared values as SQLite stores them."""
    model: Any = field(default=None, compare=False)
    """The model class, if the replica was opened with its models."""


class Change(dict[Any, set[UUID]]):
    """What one commit created, edited, deleted or brought back: the ids, by model class.

    Without models the keys are table names. It is empty if only the members or the state of a
    deletion changed.
    """

    local: bool
    """Whether this replica wrote it, in whichever process."""
    complete: bool
    """False if more changed than is listed: read afresh all that you show."""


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
    discarded: list[tuple[str, UUID]] = field(default_factory=list)
    """The (table, id) of the objects that were edited here, and that a concurrent deletion took."""


@dataclass(frozen=True)
class SyncState:
    phase: Literal["syncing", "synced", "offline", "failed", "paused", "stopped"]
    """It is "offline" while the peer cannot be reached, and "failed" after any other error."""
    error: Exception | None = None
    """Why the latest try failed, until one succeeds."""
    last_synced: datetime | None = None
    retry_at: datetime | None = None
    progress: SyncProgress | None = None
    """How far the current sync has come."""
    report: SyncReport | None = None
    """What the sync that ended at `last_synced` did."""


@dataclass(frozen=True)
class MemberStatus:
    name: str
    active: bool
    """False once it has left or been evicted."""
    is_self: bool
    revision: str | None
    """The schema revision of its latest entry."""
    last_heard: datetime | None
    """When there was last news from it; None for this replica."""
    lacks: int
    """How many of this replica's entries it is not known to hold."""
    holds_back: list[UUID]
    """The ids of the pending deletions that wait for it."""
    holding_since: datetime | None
    """When the oldest of those began."""


@dataclass(frozen=True)
class Status:
    name: str
    active: bool
    group: UUID
    revision: str | None
    members: list[MemberStatus]
    objects: int
    parked: int
    """Objects that the tables cannot show: hidden, of an unknown model, or partly arrived."""
    log_entries: int
    held_entries: int
    pending_deletions: int
    warnings: list[str]
    trashed_deletions: int = 0
    """Those that `trash()` lists. They are not among the pending ones, and wait for nobody."""


@dataclass(frozen=True)
class RejoinReport:
    name: str
    """The new member's. It is the old name, unless another copy still goes by that."""
    old_file: Path
    """A copy of the file as it was."""
    created: int
    edited: int
    deleted: int
    """The objects, the fields and references, and the objects again, whose work was replayed."""
    recreated: dict[UUID, UUID]
    """The objects that the work needed and the group had deleted: from old id to new."""
    skipped: list[str]
    """The work that was left out, and why."""
    synced: bool = True
    """False if the peer went away just before the end, or must upgrade. Sync within an hour."""
