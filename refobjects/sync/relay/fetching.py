"""Fetching items in one visit, and remembering for `status` what was amiss.

- An item that is there but cannot be read, or not in full, is waited for: a cloud folder may yet
  fetch it. While it is needed, a sync does all else and then raises.
- After an hour a new copy is asked for, as it is at once for an item that reads as damaged.
- From then on a sync raises only for entries that may well be intact, and are out of reach.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

from msgspec.structs import replace

from refobjects.engine.database import Database
from refobjects.errors import BadMessage, NewerFormat, PeerUnavailable
from refobjects.inspection import relay_notes, warnings
from refobjects.inspection.relay_notes import Note
from refobjects.protocol import messages
from refobjects.protocol.clocks import Vector
from refobjects.protocol.messages import Header
from refobjects.sync.exchange import Tally
from refobjects.sync.relay.items import PATIENCE, Item, Medium, Parcel, Unreadable

logger = logging.getLogger("refobjects.sync")


class Message(NamedTuple):
    data: bytes
    header: Header


class Fetcher:
    def __init__(self, database: Database, medium: Medium, where: str, tally: Tally) -> None:
        self._database = database
        self._medium = medium
        self._tally = tally
        self._where = where
        self._now = database.context.wall()
        with database.read() as store:
            self._group = store.group.id
            self._notes = relay_notes.every(store)
        self._before = self._notes.get(where, Note())
        self._since: dict[int, int] = {}
        self.waiting: dict[Item, Unreadable] = {}
        self.intact: set[int] = set()
        self.damaged: set[int] = set()
        self.forked: set[int] = set()
        """The tags of the items that were read whole, and of those that could not be used."""

    def fetch(self, item: Item) -> Message | None:
        """An item's message, unless it has gone, has to wait, or is not what its name says."""
        try:
            data = self._medium.read(item)
        except Unreadable as error:
            self._wait_for(item, error)
            return None
        if data is None:
            return None
        self._tally.bytes_received += len(data)
        try:
            header, _ = messages.decode(data)
        except NewerFormat:
            raise
        except BadMessage as error:
            self.note_damage(item, error)
            return None
        if (header.group, header.sender) != (self._group, item.publisher):
            self.note_damage(item, "Another member or group wrote it.")
            return None
        self.intact.add(item.tag)
        return Message(data, header)

    def note_damage(self, item: Item, cause: object) -> None:
        self.damaged.add(item.tag)
        logger.warning(
            "Skipped %s in %s, and asked for a new copy. %s", item.name, self._where, cause
        )

    def is_unusable(self, item: Item) -> bool:
        return item.tag in self.damaged or item.tag in self.forked or item in self.waiting

    def _wait_for(self, item: Item, error: Unreadable) -> None:
        since = self._since[item.tag] = min(
            self._now, self._before.waiting.get(item.tag, self._now)
        )
        overdue = self._now - since > PATIENCE * 1_000_000
        if not overdue or (isinstance(item, Parcel) and not error.torn):
            self.waiting[item] = error
        if overdue:
            self.note_damage(item, f"For over an hour, {error}.")

    def unavailable(self, causes: list[str]) -> PeerUnavailable:
        more = f", and {len(causes) - 1:,} more" if len(causes) > 1 else ""
        return PeerUnavailable(
            f"Part of {self._where} cannot be read yet ({causes[0]}{more}). Let the folder finish "
            "downloading, and have it kept on this device; then sync again. A file that is damaged "
            "for good can be deleted: any member that holds its changes publishes them again. "
            "Nothing is lost."
        )

    def save(self, unsent: Vector, unread: Vector, absent: Vector, strangers: bool) -> str:
        """Writes only if something has changed. Returns the warning of strangers, if one is due."""
        since = (self._before.strangers or self._now) if strangers else 0
        notes = {self._where: Note(unsent, unread, absent, self._since, since)}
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
