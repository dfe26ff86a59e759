"""Which revisions each member has reached, and since which of its entries.

A member tells the group in a note whenever it migrates. One that has no note has never migrated:
it is at the revision of its entries or, before it has any, at the one its sponsor gave it.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from itertools import takewhile

import msgspec
from msgspec import Struct

from refobjects.protocol.clocks import MAX_COUNTER, Dot
from refobjects.protocol.effectors import Note
from refobjects.protocol.schema import Retired, Schema
from refobjects.store import notes
from refobjects.store.catalog import QualifiedKey
from refobjects.store.store import Store

TOPIC = "revisions"
REPLAYED = "replayed"
"""The topic of a rejoined member's note. It may have replayed a cut transaction of another's."""
CARRIED = "carried"
"""The topic of a rejoined member's list of `Carried`."""
REPLAY = 1
"""The counter of the entry in which a rejoined member replays its work."""
Cell = tuple[bytes, str]
"""An object's id, with the key of one of its fields, or with "" for its creation."""


class Record(Struct, omit_defaults=True):
    reached: dict[str, int] = {}
    """Each revision, with the counter of the member's first entry that has it."""
    idle: bool = False
    """No application has used its file, as with a hub, so it needs no model or field."""
    backfills: list[int] = []
    """The counters of its entries whose references a backfill made."""
    seen: dict[str, dict[int, int]] = {}
    """For each revision whose backfill wrote something here, the vector that it ran on."""
    needs: str = ""
    """As in its schema."""
    rewrites: list[Retired] = []
    """The keys that it has changed because a revision rewrote their values."""
    adopted: list[tuple[Retired, int]] = []
    """Those that it had kept after that revision, each with the first entry under the new key."""
    owed: list[bytes] = []
    """The objects whose results it has yet to log, because a deletion is pending."""


class Carried(Struct, array_like=True, order=True):
    """Writes that a rejoin replayed, and that were made on other revisions than its own."""

    passed: list[str]
    """The revisions that have been applied to them, or that they were written under."""
    cells: list[Cell]


_decode = msgspec.msgpack.Decoder(Record).decode
_decode_carried = msgspec.msgpack.Decoder(list[Carried]).decode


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

    def all(self) -> dict[int, Record]:
        return {member: record for member in self._notes if (record := self.of(member))}

    @cached_property
    def _carried(self) -> dict[int, dict[Cell, list[str]]]:
        found = {}
        for member, note in notes.on_topic(self._store, CARRIED).items():
            with suppress(msgspec.DecodeError, RecursionError):
                found[member] = {c: one.passed for one in _decode_carried(note) for c in one.cells}
        return found

    @cached_property
    def owed(self) -> set[bytes]:
        """The objects that a run has seen, and not yet written."""
        return {id for record in self.all().values() for id in record.owed}

    def carried(self, dot: Dot, cell: Cell) -> list[str] | None:
        return self._carried.get(dot[0], {}).get(cell) if dot[1] == REPLAY else None

    def is_beyond(self, dot: Dot, cell: Cell, revision: str) -> bool:
        """Whether a write was made at or beyond a revision, whoever has replayed it since."""
        passed = self.carried(dot, cell)
        return self.had_reached(*dot, revision) if passed is None else revision in passed

    def is_backfill(self, dot: Dot) -> bool:
        """Whether an entry's objects and references were made by a backfill."""
        return dot[1] in (self.of(dot[0]) or Record()).backfills

    def is_covered(self, dot: Dot, revision: str) -> bool:
        """Whether some run of a revision's backfill had a write before it."""
        return any(vector.get(dot[0], 0) >= dot[1] for vector in self.backfilled_on(revision))

    def has_reached(self, member: int, revision: str) -> bool:
        return self.had_reached(member, self._store.group.members[member].counter, revision)

    def has_passed(self, dot: Dot, revision: str) -> bool:
        """Whether a write has been through a revision, on its author's replica or another."""
        return self.has_reached(dot[0], revision) or self.is_covered(dot, revision)

    def has_been_through(self, dot: Dot, cell: Cell, revision: str) -> bool:
        """The same for a write that a rejoin may have replayed."""
        passed = self.carried(dot, cell)
        if passed is None:
            return self.has_passed(dot, revision)
        return revision in passed or self.is_covered(dot, revision)

    def is_known(self, dot: Dot, cell: Cell) -> bool:
        """Whether this replica has run every revision that a write was made under."""
        written_under, record = self.carried(dot, cell), self.of(dot[0])
        if written_under is None and record:
            written_under = [one for one, since in record.reached.items() if since <= dot[1]]
        elif written_under is None:
            written_under = self._store.group.members[dot[0]].revision.split(",")
        return {"", *self._store.catalog.schema.lineage}.issuperset(written_under)

    def kept_key(self, member: int, rewrite: Retired, still: bool = False) -> bool:
        """Whether a member ran a revision without changing the key of a field that it rewrites.

        Release 1 does that. So does a replica on which the revision happened to update no row.
        """
        record = self.of(member) or Record()
        changed = rewrite in record.rewrites and (still or rewrite not in dict(record.adopted))
        return not changed and self.has_reached(member, rewrite.revision)

    def true_key(self, dot: Dot, model: str, key: str) -> str:
        """The key for the shape that a value has, though its author may have kept another."""
        later = {
            one.field: one for one in self._store.catalog.schema.rewrites if one.model == model
        }
        while (rewrite := later.get(key)) and self.kept_key(dot[0], rewrite):
            adopted = dot[1] >= self.adopted_at(dot[0], rewrite)
            if adopted or not self.had_reached(*dot, rewrite.revision):
                break
            key = rewrite.successor
        return key

    def adopted_at(self, member: int, rewrite: Retired) -> int:
        """The counter from which a member that had kept a key writes under the new one."""
        return dict((self.of(member) or Record()).adopted).get(rewrite, MAX_COUNTER)

    def _is_behind(self, member: int, revision: str) -> bool:
        rewrites = (one for one in self._store.catalog.schema.rewrites if one.revision == revision)
        return not self.has_reached(member, revision) or (
            self.of(member) is not None
            and any(self.kept_key(member, one, still=True) for one in rewrites)
        )

    def is_anyone_ahead(self) -> bool:
        """Whether some member has reached a revision that this replica has not."""
        lineage = self._store.catalog.schema.lineage
        return any(record.reached.keys() - lineage for record in self.all().values())

    def outgrowing(self, schema: Schema) -> str:
        """The revisions that members have reached, and that a schema cannot bridge."""
        lacking = (schema.lacking(record.needs) for record in self.all().values())
        return max(lacking, default="")

    def with_backfills(self) -> list[str]:
        """This replica's revisions that are known to have one, in their order."""
        schema = self._store.catalog.schema
        known = {r for t in schema.tables for f in t.fields for r in (f.backfilled, f.converted)}
        known.update(schema.backfills, *(record.seen for record in self.all().values()))
        began = schema.lineage.index(schema.origin) if schema.origin in schema.lineage else 0
        return [revision for revision in schema.lineage[began + 1 :] if revision in known]

    def unconverted(self) -> list[str]:
        """The revisions that some work has missed, and that its author will never run."""
        group = self._store.group
        gone = [m for m in group.members.values() if not m.active and m.counter]
        replayed = notes.on_topic(self._store, REPLAYED)
        hubs = [m for m, record in self.all().items() if record.idle and m in replayed]
        found = []
        for revision in self.with_backfills():
            dots = [(m.id, m.counter) for m in gone if self._is_behind(m.id, revision)]
            dots += [(hub, REPLAY) for hub in hubs if not self.has_reached(hub, revision)]
            dots += [
                (member, REPLAY)
                for member, cells in self._carried.items()
                if self.had_reached(member, REPLAY, revision)
                and any(revision not in passed for passed in cells.values())
            ]
            if not all(self.is_covered(dot, revision) for dot in dots):
                found.append(revision)
        return found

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
                earlier = {"", *takewhile(revision.__ne__, lineage)}
                return not earlier.issuperset(member.revision.split(","))
            id, counter = member.sponsor, member.admitted
        return False

    def users(self, revision: str) -> list[int]:
        """The other active members that still use what a revision has dropped."""
        return [
            member.id
            for member in self._store.group.others()
            if not (self.of(member.id) or Record()).idle and self._is_behind(member.id, revision)
        ]

    def backfilled_on(self, revision: str) -> list[dict[int, int]]:
        """The vectors on which members have run a revision's backfill."""
        if revision not in self._backfilled_on:
            records = self.all().values()
            self._backfilled_on[revision] = [
                one.seen[revision] for one in records if revision in one.seen
            ]
        return self._backfilled_on[revision]


def users(store: Store, key: QualifiedKey) -> list[str]:
    """The names of the members that still use a field, if it is dropped here."""
    retired, keys = store.catalog.schema.retired, (key, (key.model, ""))
    dropping = {one.revision for one in retired if (one.model, one.field) in keys}
    return sorted({store.group.name(id) for one in dropping for id in Records(store).users(one)})


def own(store: Store, record: Record | None = None) -> Record:
    """This member's record, as it should be. Until it migrates, it has had its whole lineage."""
    if record is None:
        told = notes.get(store, TOPIC, store.group.me)
        record = Record() if told is None else _decode(told)
    record.reached = {r: record.reached.get(r, 0) for r in store.catalog.schema.lineage}
    record.needs, record.rewrites = store.catalog.schema.needs, store.catalog.schema.rewrites
    return record


def note(record: Record) -> Note:
    return Note(TOPIC, msgspec.msgpack.encode(record))
