"""What users are told about deletions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from uuid import UUID

from refobjects.engine.database import Database
from refobjects.protocol import ids
from refobjects.protocol.effectors import Value
from refobjects.store import deletions, fields, objects
from refobjects.store.deletions import DeletionRow, DeletionStatus
from refobjects.store.store import Store

_LAST_SECOND = 253402300799


def moment(time: int) -> datetime:
    return datetime.fromtimestamp(min(time / 1e6, _LAST_SECOND), UTC)


@dataclass(frozen=True)
class Cancellation:
    """The reference that cancelled a deletion, and the member who made it."""

    author: str
    source_table: str
    source_id: UUID | None
    """None if the source had been deleted and purged by then."""
    field: str
    target_table: str
    target_id: UUID

    def __str__(self) -> str:
        source = f"{self.source_table} {self.source_id or '(since deleted)'}"
        target = f"{self.target_table} {self.target_id}"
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
            return "cancelled" if self._taken_back else "pending"
        with self._read() as store:
            return deletions.status(store, self.id.bytes) or "cancelled"

    @property
    def waiting_for(self) -> list[str]:
        """The members that must be heard from before it is done."""
        if self.status != "pending":
            return []
        with self._read() as store:
            author, counter = ids.deletion_dot(self.id.bytes)
            names = store.group.names()
            return sorted(names[member] for member in store.group.waiting_for({author: counter}))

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
        """The first object's columns as SQLite stores them, while committed and pending."""
        with self._read() as store:
            row, known = deletions.by_id(store, self.id.bytes), store.catalog.fields
            found = objects.one(store, row.model, row.object) if row and not row.cause else None
            parked = fields.parked(store, [found.number]) if found else {}
            return {known[f].name: value for (_, f), value in parked.items() if f in known}

    @contextmanager
    def _read(self) -> Iterator[Store]:
        if self._database.closed and self._database.path:
            with closing(Database.open(self._database.path)) as database, database.read() as store:
                yield store
        else:
            with self._database.read() as store:
                yield store

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Deletion) and other.id == self.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        subject = f" of {self.table} {self.object_id}" if self.object_id else ""
        return f"<Deletion {self.id}{subject}>"
