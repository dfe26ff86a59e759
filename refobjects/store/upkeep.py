"""The entries that a replica writes of its own accord, around a sync."""

from __future__ import annotations

from refobjects.store import membership
from refobjects.store.database import Database


def run(database: Database) -> None:
    """Takes no write lock unless there is something to do."""
    membership.lapse(database)
