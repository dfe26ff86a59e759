"""What a write transaction touched, for its sync report and for subscribers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from refobjects.store import app_tables, feed
from refobjects.store.outrefs import SourceField
from refobjects.store.store import Store

_MOST_IDS = 1_000_000


class Footprint:
    def __init__(self, store: Store, listening: bool) -> None:
        self._store = store
        self.listening = listening
        self.objects: defaultdict[str, set[bytes]] = defaultdict(set)
        """While `listening`, the ids created, edited, hidden or shown, by model key."""
        self.tables: set[str] = set()
        """The tables that a session's statements wrote, managed or not, in lower case."""
        self.overflowed = False
        """Too many ids to keep: `objects` is incomplete."""
        self.notable = False
        """A deletion or the membership changed."""
        self.cancelled: list[bytes] = []
        self.discarded: list[tuple[bytes, str, bytes]] = []
        """Each object that this member had edited and a deletion took: that one's id, then its own
        model's key and id."""
        self.conflicts: set[SourceField] = set()
        """The Refs that came into conflict, or to break a cycle."""
        self.duplicates: defaultdict[str, set[str]] = defaultdict(set)
        """The ids of rows that came to break a unique constraint, by model key."""
        self._unchecked: defaultdict[str, set[bytes]] = defaultdict(set)

    def touch(self, model: str, ids: Iterable[bytes], written: bool = False) -> None:
        table = self._store.catalog.tables.get(model)
        if table and table.uniques and not written:
            ids = list(ids)
            self._unchecked[model].update(ids)
        if self.listening and not self.overflowed:
            self.objects[model].update(ids)
            self.overflowed = sum(map(len, self.objects.values())) > _MOST_IDS

    def for_feed(self, local: bool) -> feed.Commit:
        objects = {model: b"".join(ids) for model, ids in self.objects.items()}
        tables = self.tables | {feed.SCHEMA} if self._store.rebuilt else self.tables
        return feed.Commit(local, not self.overflowed, self.notable, objects, tables)

    def find_duplicates(self) -> None:
        while self._unchecked:
            model, ids = self._unchecked.popitem()
            table = self._store.catalog.tables[model]
            for unique in table.uniques:
                for _, rows in app_tables.duplicates(
                    self._store.db, table, unique, map(bytes.hex, ids)
                ):
                    self.duplicates[model].update(rows)
