"""Which of an old replica's entries the group has as well."""

from __future__ import annotations

from contextlib import suppress

import msgspec
from msgspec import Struct

from refobjects.engine import marks
from refobjects.engine.database import Database
from refobjects.engine.inbox import Inbox
from refobjects.engine.revisions import REPLAY, REPLAYED
from refobjects.errors import ReplicaForked
from refobjects.protocol import entries
from refobjects.protocol.clocks import Dot, Vector, covers, join
from refobjects.protocol.messages import Span
from refobjects.store import fields, held, log, notes, objects
from refobjects.store.store import Store

AuthorsRun = tuple[int, int, int, int]
"""An author, and then a `log.Run` of its."""
_MOST_CLAIMS = 10_000


class Replayed(Struct, array_like=True):
    """A rejoined member's note of the work that it replayed, so that nobody replays it again."""

    counter: int
    runs: list[AuthorsRun]
    inherited: list[AuthorsRun]
    """The runs whose work came along inside those, because they hold earlier replays."""
    copies: dict[bytes, bytes]
    """For each object that it created again, the id of the original."""
    settled: Vector | None = None
    """In a merge, the old group's frontier. Its other members have all that lies under it."""
    claims: dict[bytes, Vector] = {}
    """By object, the claims above that frontier. They object only to deletions that missed them."""
    met: Vector = {}
    """In a merge, the group's entries until then. Equal ids have made one object."""


class CommonPast:
    def __init__(self, old: Store, new: Store) -> None:
        self._old = old
        self._new = new
        shared = {author: _common(old, new, author) for author in old.group.vector}
        self.common: Vector = {author: certain for author, (certain, _) in shared.items()}
        """The entries that both have."""
        self.doubtful: Vector = {a: last for a, (certain, last) in shared.items() if last > certain}
        """How far beyond those it cannot be told, because release 1 has forgotten the runs."""
        self.delivered: Vector = join(self.common, self.doubtful)
        """The old replica's entries whose work the group has, by a replay too, or may have."""
        self.absorbed: Vector = {}
        """The group's replays of work that the old replica has seen all of."""
        self.copies: dict[bytes, bytes] = {}
        """The objects that those replays created again, which the old replica cannot know."""
        self._merges: dict[int, Replayed] = {}
        """The notes of the members that came from another group."""
        self._replays: dict[tuple[Dot, Dot], bool] = {}
        own, theirs = _stops(old), _stops(new)
        for member, note in _notes(old).items():  # The group may have that work as it was written.
            if not note.copies and _has_all(theirs, note.runs + note.inherited):
                self.delivered = join(self.delivered, {member: note.counter})
        for member, note in _notes(new).items():
            for author, start, hash, stop in note.runs + note.inherited:
                reached = min(stop, own.get((author, start, hash), 0))
                self.delivered = join(self.delivered, {author: reached})
            if note.settled is not None:
                self._merges[member] = note
            if _has_all(own, note.runs):
                self.absorbed[member] = note.counter
                self.copies.update(note.copies)

    def undelivered(self) -> Vector:
        """For each author with work that the group lacks, the last counter that it has."""
        vector = self._old.group.vector
        return {a: counter for a, counter in self.delivered.items() if counter < vector[a]}

    def is_undelivered(self, author: int, counter: int) -> bool:
        return counter > self.delivered.get(author, counter)

    def had_seen(self, author: int, counter: int) -> bool:
        """Whether the old replica had one of the group's entries, or all that it replays."""
        return counter <= max(self.common.get(author, 0), self.absorbed.get(author, 0))

    def is_merge(self, author: int, counter: int) -> bool:
        """Whether one of the group's entries brought another group's work."""
        return counter == REPLAY and author in self._merges

    def had_seen_claims(self, theirs: Dot, id: bytes) -> bool:
        """Whether the old replica had those that a merge repeated for an object."""
        if not self.is_merge(*theirs):
            return False
        note = self._merges[theirs[0]]
        return covers(self.delivered, join(note.settled or {}, note.claims.get(id, {})))

    def have_met(self, ours: Dot, theirs: Dot) -> bool:
        """Whether a merge brought one creation to a group that had the other already."""
        return any(
            theirs[1] <= note.met.get(theirs[0], 0) and self.is_replay_of(ours, (member, REPLAY))
            for member, note in self._merges.items()
        )

    def is_replay_of(self, ours: Dot, theirs: Dot) -> bool:
        """Whether an entry of either side replays one of the other's, or both replay the same."""
        if (ours, theirs) not in self._replays:
            self._replays[ours, theirs] = self._share_work(ours, theirs)
        return self._replays[ours, theirs]

    def _share_work(self, ours: Dot, theirs: Dot) -> bool:
        one, other = self._replayed(self._old, ours), self._replayed(self._new, theirs)
        return bool({run[:3] for run in one} & {run[:3] for run in other}) or any(
            author == dot[0] and start <= dot[1] <= stop
            for runs, dot in ((one, theirs), (other, ours))
            for author, start, _, stop in runs
        )

    def _replayed(self, store: Store, dot: Dot) -> list[AuthorsRun]:
        note = notes.get(store, REPLAYED, dot[0]) if dot[1] == REPLAY else None
        replayed = msgspec.msgpack.decode(note, type=Replayed) if note else None
        return replayed.runs + replayed.inherited if replayed else []

    def note(self, counter: int, copies: dict[bytes, bytes]) -> bytes:
        runs = [
            (author, start, hash, stop)
            for author, delivered in self.undelivered().items()
            for start, hash, stop in log.runs(self._old, author)
            if stop > delivered
        ]
        inherited = {
            run
            for member, earlier in _notes(self._old).items()
            if earlier.counter > self.delivered.get(member, 0)
            for run in earlier.runs + earlier.inherited
        }
        note = Replayed(counter, runs, sorted(inherited), copies)
        if self._old.group.id != self._new.group.id:
            note.settled, note.claims = self._old.group.frontier, _unstable_claims(self._old)
            note.met = self._new.group.vector
            if len(note.claims) > _MOST_CLAIMS:  # Then each objects, as after a rejoin.
                note.settled, note.claims = self._old.group.vector, {}
        return msgspec.msgpack.encode(note)


def _unstable_claims(store: Store) -> dict[bytes, Vector]:
    since = {author: store.group.frontier.get(author, 0) for author in store.group.vector}
    edited = objects.by_numbers(store, {edit.object for edit in fields.edits_after(store, since)})
    ids, found = {one.number: one.id for one in edited}, dict[bytes, Vector]()
    for number, field, stamp in fields.all_stamps(store, ids):
        if marks.claim_of(store, field) and not store.group.is_stable(*stamp.dot):
            found[ids[number]] = join(found.get(ids[number], {}), dict([stamp.dot]))
    return found


def _stops(store: Store) -> dict[tuple[int, int, int], int]:
    """Where each run ends, by its author, start and hash."""
    return {(a, s, h): stop for a in store.group.vector for s, h, stop in log.runs(store, a)}


def _has_all(stops: dict[tuple[int, int, int], int], runs: list[AuthorsRun]) -> bool:
    return all(stops.get((a, start, hash), 0) >= stop for a, start, hash, stop in runs)


def _notes(store: Store) -> dict[int, Replayed]:
    return {
        m: msgspec.msgpack.decode(note, type=Replayed)
        for m, note in notes.on_topic(store, REPLAYED).items()
    }


def _common(old: Store, new: Store, author: int) -> tuple[int, int]:
    """The length of the prefix that two versions of an author's chain share: at least, at most."""
    ours, theirs = log.runs(old, author), log.runs(new, author)
    if not ours or not theirs:
        return 0, 0
    stops = {(start, hash): stop for start, hash, stop in theirs}
    matched = [(s, min(stop, stops[s, h])) for s, h, stop in ours if (s, h) in stops]
    if not matched:  # One side may be so far ahead that its record no longer reaches back.
        if theirs[-1].stop < ours[0].start:
            return theirs[-1].stop, theirs[-1].stop
        most = min(ours[-1].stop, max(ours[0].start, theirs[0].start) - 1)
        # A stable entry is not enough: its only other holder may have been restored from a backup.
        former = new.group.members.get(old.group.me)
        reported = former.heard.get(author, 0) if former else 0
        stable = min(old.group.frontier.get(author, 0), reported)
        if ours[0].start > theirs[0].start:
            stable = min(stable, new.group.frontier.get(author, 0))
        return min(stable, most), most
    start, shared = matched[-1]
    # A running process can be rolled back too, and then it forks within a run.
    differed = False
    while shared > start:
        hashes = {log.hash_at(old, author, shared), log.hash_at(new, author, shared)}
        if len(hashes) == 1 or None in hashes:
            if differed and None in hashes:
                shared = max(start, min(old.group.frontier.get(author, 0), shared - 1))
            break
        shared, differed = shared - 1, True
    return shared, shared


def pass_on(old: Store, fresh: Database) -> None:
    """Delivers, as they are, the old log's entries that the group would get anyway."""
    with suppress(ReplicaForked), fresh.write() as writer:
        new, inbox = writer.store, Inbox(writer)
        common = CommonPast(old, new).common
        forked = {
            author
            for author, counter in old.group.vector.items()
            if common[author] < min(counter, new.group.vector.get(author, 0))
        }
        former = new.group.members.get(old.group.me)
        if former and former.active:
            forked.add(former.id)  # Its other copy goes on under that identity.
        stopped = set(forked)
        bound = {author: common.get(author, 0) for author in forked}
        for author, counter, count, hash, _ in log.all_entries(old):
            if author in stopped or counter <= new.group.vector.get(author, 0):
                continue
            head, _ = entries.read(log.pieces(old, author, counter))
            if not covers(bound, {a: c for a, c in head.past.items() if a in forked}):
                stopped.add(author)
                continue
            before = log.hash_at(old, author, counter - 1) or 0
            for piece, data in enumerate(log.pieces(old, author, counter)):
                inbox.take_span(Span(author, counter, before, hash, [data], piece, count))
        inbox.drain()
        held.clear(new)
        if not new.group.own.active:
            raise ReplicaForked("These entries would evict the newcomer.")
