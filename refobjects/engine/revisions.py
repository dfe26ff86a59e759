"""Which revisions each member has reached, and since which of its entries.

A member tells the group in a note whenever it migrates. One that has no note has never migrated:
it is at the revision of its entries or, before it has any, at the one its sponsor gave it.
"""

from __future__ import annotations

import msgspec
from msgspec import Struct

from refobjects.engine.writer import Writer
from refobjects.protocol.effectors import Note
from refobjects.store import notes
from refobjects.store.catalog import QualifiedKey
from refobjects.store.store import Store

TOPIC = "revisions"


class Record(Struct, omit_defaults=True):
    reached: dict[str, int] = {}
    """Each revision, with the counter of the member's first entry that has it."""
    idle: bool = False
    """No application has used its file, as with a hub, so it needs no model or field."""
    backfills: list[int] = []
    """The counters of its entries whose references a backfill made."""
    seen: dict[str, dict[int, int]] = {}
    """For each revision whose backfill wrote something here, the vector that it ran on."""


_decode = msgspec.msgpack.Decoder(Record).decode


class Records:
    """The members' notes as of one moment."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._notes = notes.on_topic(store, TOPIC)
        self._decoded: dict[int, Record | None] = {}
        self._backfilled_on: dict[str, list[dict[int, int]]] = {}

    def __bool__(self) -> bool:
        return bool(self._notes)

    def of(self, member: int) -> Record | None:
        if member not in self._decoded:
            try:
                self._decoded[member] = _decode(self._notes.get(member, b""))
            except (msgspec.DecodeError, RecursionError):
                self._decoded[member] = None
        return self._decoded[member]

    def had_reached(self, id: int, counter: int, revision: str) -> bool:
        """Whether a member was at or beyond one of this replica's revisions at an entry of its."""
        members, lineage = self._store.group.members, self._store.catalog.schema.lineage
        for _ in members:
            if record := self.of(id):
                return counter >= record.reached.get(revision, counter + 1)
            member = members.get(id)
            if member is None:
                break
            if member.counter:
                return member.revision not in ("", *lineage[: lineage.index(revision)])
            id, counter = member.sponsor, member.admitted
        return False

    def users(self, revision: str) -> list[int]:
        """The other active members that still use what a revision has dropped."""
        return [
            member.id
            for member in self._store.group.others()
            if not (self.of(member.id) or Record()).idle
            and not self.had_reached(member.id, member.counter, revision)
        ]

    def backfilled_on(self, revision: str) -> list[dict[int, int]]:
        """The vectors on which members have run a revision's backfill."""
        if revision not in self._backfilled_on:
            records = filter(None, map(self.of, self._notes))
            self._backfilled_on[revision] = [
                one.seen[revision] for one in records if revision in one.seen
            ]
        return self._backfilled_on[revision]


def users(store: Store, key: QualifiedKey) -> list[str]:
    """The names of the members that still use a field, if it is dropped here."""
    retired, keys = store.catalog.schema.retired, (key, (key.model, ""))
    dropping = {one.revision for one in retired if (one.model, one.field) in keys}
    return sorted({store.group.name(id) for one in dropping for id in Records(store).users(one)})


def own(store: Store) -> Record:
    """This member's record, as it should be. Until it migrates, it has had its whole lineage."""
    told = notes.get(store, TOPIC, store.group.me)
    record = Record() if told is None else _decode(told)
    record.reached = {r: record.reached.get(r, 0) for r in store.catalog.schema.lineage}
    return record


def tell(writer: Writer, record: Record) -> None:
    writer.emit(Note(TOPIC, msgspec.msgpack.encode(record)))
