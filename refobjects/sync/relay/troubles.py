"""The items that a visit could not use, and what is remembered of it for `status`.

- An item that is there but cannot be read, or not in full, is waited for: a cloud folder may yet
  fetch it. While it is needed, a sync does all else and then raises.
- After an hour a new copy is asked for, as it is at once for an item that reads as damaged.
- From then on a sync raises only for entries that may well be intact, and are out of reach.
"""

from __future__ import annotations

from msgspec.structs import replace

from refobjects.engine.database import Database
from refobjects.errors import PeerUnavailable
from refobjects.inspection import relay_notes, warnings
from refobjects.inspection.relay_notes import Note
from refobjects.protocol.clocks import Vector
from refobjects.sync.relay.items import PATIENCE, Item, Parcel, Unreadable


class Troubles:
    def __init__(self, database: Database, where: str) -> None:
        self._database = database
        self._where = where
        self._now = database.context.wall()
        with database.read() as store:
            self._notes = relay_notes.every(store)
        self._before = self._notes.get(where, Note())
        self._since: dict[int, int] = {}
        self.waiting: dict[Item, Unreadable] = {}
        self.damaged: set[int] = set()
        self.forked: set[int] = set()
        """Tags."""

    def wait_for(self, item: Item, error: Unreadable) -> bool:
        """Notes an item that cannot be read. Returns whether patience with it has run out."""
        since = self._since[item.tag] = min(
            self._now, self._before.waiting.get(item.tag, self._now)
        )
        overdue = self._now - since > PATIENCE * 1_000_000
        if not overdue or (isinstance(item, Parcel) and not error.torn):
            self.waiting[item] = error
        return overdue

    def unavailable(self, causes: list[str]) -> PeerUnavailable:
        more = f", and {len(causes) - 1:,} more" if len(causes) > 1 else ""
        return PeerUnavailable(
            f"Part of {self._where} cannot be read yet ({causes[0]}{more}). Let the folder finish "
            "downloading, and have it kept on this device; then sync again. A file that is damaged "
            "for good can be deleted: any member that holds its changes publishes them again. "
            "Nothing is lost."
        )

    def save(self, unsent: Vector, unread: Vector, strangers: bool) -> str:
        """Writes only if something has changed. Returns the warning of strangers, if one is due."""
        since = (self._before.strangers or self._now) if strangers else 0
        notes = {self._where: Note(unsent, unread, self._since, since)}
        with self._database.read() as store:
            group, context = store.group, self._database.context
            warning = warnings.strangers(group, context, self._where, notes[self._where])
            if not strangers and not group.others():  # It has moved to a relay of its own.
                notes = {w: replace(n, strangers=0) for w, n in self._notes.items()} | notes
        changed = {w: note for w, note in notes.items() if note != self._notes.get(w, Note())}
        if changed:
            with self._database.write() as writer:
                for where, note in changed.items():
                    relay_notes.put(writer.store, where, note)
        return warning
