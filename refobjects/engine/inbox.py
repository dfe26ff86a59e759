"""Receiving a message.

An entry is applied once, whole, after its past, in the transaction that logs it. One that is early,
incomplete, unvouched or meant for a later revision is held. Duplicates do nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from refobjects.engine import forks
from refobjects.engine.database import Database
from refobjects.engine.footprint import Footprint
from refobjects.engine.writer import Context, Writer, require_undismissed
from refobjects.errors import BadMessage, NotAMember, OtherGroup, ReplicaForked
from refobjects.protocol import clocks, entries, limits, messages
from refobjects.protocol.entries import Head, Origin
from refobjects.protocol.group import Member
from refobjects.protocol.messages import Header, Span
from refobjects.store import held, log
from refobjects.store.store import Store

Pieces = Callable[[], Iterable[bytes]]
_LATEST_WALL = clocks.wall_time(clocks.MAX_TIME)
_HELD_PER_COUNT = 64 * limits.MiB
"""How much is held before the total is counted again. A piece weighs at least 8 KiB."""


@dataclass
class Receipt:
    """What a message did."""

    header: Header
    applied: int = 0
    footprint: Footprint | None = field(default=None, repr=False)
    is_summary: bool = False


class SenderIsOut(NotAMember):
    """The sender was evicted or has left. It is owed a summary, so that it finds out."""


def receive(database: Database, data: bytes) -> Receipt:
    header, spans = messages.decode(data)
    with database.read() as store:
        _require_members(store, header)
        dismissed = store.group.me in header.evicted and header.sender != store.group.me
        if not dismissed:
            _require_one_history(store, header)
            if not store.group.own.active:
                return Receipt(header)  # It is leaving, and only hands over.
            if spans is None and not _has_news(store, header):
                return Receipt(header, is_summary=True)
    if dismissed:
        with database.write() as writer:
            if writer.store.group.me not in header.evicted:  # It has rejoined meanwhile.
                return Receipt(header)
            writer.store.state.dismissed = 1
        raise Dismissed(header)
    inbox = None
    try:
        with database.write() as writer:
            screen(writer.store, header)
            inbox = Inbox(writer)
            inbox.take(header, spans or ())
            active = writer.store.group.own.active
    except (BadMessage, ReplicaForked):
        if inbox and inbox.suspect:
            with database.write() as writer:
                held.remove_authors(writer.store, [inbox.suspect])
        raise
    if not active:
        raise Dismissed(header)
    return Receipt(header, inbox.applied, writer.footprint, spans is None)


class Dismissed(NotAMember):
    """This replica has just learnt that it is out."""

    def __init__(self, header: Header) -> None:
        super().__init__(
            "This replica was evicted from its group, so it can only be read. "
            "Call rejoin(peer) to come back with its unsynced work."
        )
        self.header = header


def screen(store: Store, header: Header) -> None:
    """Raises unless a header comes from an active, unforked member of this group."""
    _require_members(store, header)
    _require_one_history(store, header)


def _require_members(store: Store, header: Header) -> None:
    """Raises if either side is already known to be outside this group."""
    group = store.group
    if header.group != group.id:
        raise OtherGroup(
            "The peer belongs to another group: the two replicas were created separately. "
            "Call merge_into(peer) on one to bring its objects into the other's group, or make "
            "every replica but the first with clone() or join()."
        )
    require_undismissed(store)
    sender = group.members.get(header.sender)
    if sender and not sender.active and sender.id != group.me:
        if group.me in header.evicted:
            raise SenderIsOut(
                f"{group.own.name!r} and {sender.name!r} have evicted each other, so the group "
                "has split. Call rejoin(peer) on the replicas of one side."
            )
        raise SenderIsOut(
            f"{sender.name!r} has left the group or was evicted. "
            "Call rejoin(peer) on it to bring it back with its unsynced work."
        )


def _require_one_history(store: Store, header: Header) -> None:
    group = store.group
    if group.me not in header.members and not group.holds(header.frontier):
        raise NotAMember(
            f"The group never accepted {group.own.name!r}: the member that admitted it was "
            "evicted or rolled back. Call rejoin(peer) to come back with its unsynced work."
        )
    forks.examine(store, header)


def _has_moved(sender: Member, header: Header) -> bool:
    """An old header, or a stale copy's, does not tell where a member is now."""
    return sender.place != header.place and clocks.covers(header.vector, sender.heard)


def _has_news(store: Store, header: Header) -> bool:
    group, sender = store.group, store.group.members.get(header.sender)
    return sender is not None and (
        _has_moved(sender, header)
        or store.state.sole_peer not in (-1, sender.id)
        or group.is_news(sender.id, header.vector)
        or any(group.is_news(r.member, header.below(r.gaps)) for r in header.reports)
        or bool(group.adoptable(header.vector, header.frontier))
    )


def held_heads(store: Store, upcoming: bool) -> Iterator[tuple[Member, Head]]:
    """The heads of active members' held entries: all, or each author's next one."""
    for author, counter in held.begun(store):
        member = store.group.members.get(author)
        if member and member.active and (not upcoming or counter == member.counter + 1):
            try:
                head, _ = entries.read(islice(held.pieces(store, author, counter), 1))
            except BadMessage:
                continue  # It is refused when its turn comes.
            yield member, head


def blocking(store: Store, context: Context, head: Head) -> str:
    """The revisions that an entry waits for here."""
    return store.catalog.schema.lacking(head.needs) if head.needs and context.has_models else ""


class Inbox:
    """Applies entries within one write transaction."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._store = writer.store
        self._group = writer.store.group
        self._above_frontier: set[int] = set()
        self._held_uncounted = 0
        self._wall = writer.context.wall()
        self._header: Header | None = None
        self.applied = 0
        self.suspect = 0
        """The author of the held entry being applied. If that fails, its held entries must go."""

    def take(self, header: Header, spans: Iterable[Span]) -> None:
        group, state, self._header = self._group, self._store.state, header
        self._hear(header)
        for span in spans:
            self.take_span(span)
        self.drain(header)
        if self._held_uncounted:
            self._limit_held()
        sender = group.members.get(header.sender)
        adopted = {}
        if sender and sender.active:
            adopted = group.adoptable(header.vector, header.frontier)
            state.sole_peer = sender.id if state.sole_peer in (0, sender.id) else -1
            if _has_moved(sender, header):
                sender.place = header.place
                group.changed.add(sender.id)
        if group.own.active:
            self._writer.settle(adopted)
        else:
            state.dismissed = 1
        if sender is None and self._is_orphan(header):
            out = [member.id for member in group.members.values() if not member.active]
            held.remove_authors(self._store, [header.sender, *out])

    def _is_orphan(self, header: Header) -> bool:
        """Whether an unknown sender builds on evicted entries, which can never be applied now."""
        members = self._group.members
        return self._group.evictions_stable() and any(
            author in members and not members[author].active and counter > members[author].counter
            for author, counter in header.vector.items()
        )

    def _hear(self, header: Header) -> None:
        self._group.hear(header.sender, header.vector, header.place, self._wall)
        for report in header.reports:
            self._group.hear(report.member, header.below(report.gaps), report.place, self._wall)

    def take_span(self, span: Span) -> None:
        author = span.author
        if span.pieces > 1:
            if span.counter > self._group.vector.get(author, 0):
                self._hold(span, span.counter, span.before, span.hash, span.data[0])
                if span.piece == span.pieces - 1:
                    self._try_held(author)
            return
        before = span.before
        for counter, data in enumerate(span.data, span.counter):
            hash = entries.chain(before, (data,))
            mine = self._group.vector.get(author, 0)
            if counter == mine:
                forks.compare_hash(self._store, author, counter, hash, self._header)
            elif counter > mine + 1 or (
                counter > mine and not self._try(author, before, hash, 1, partial(iter, (data,)))
            ):
                self._hold(span, counter, before, hash, data)
            before = hash
        if before != span.hash:
            raise entries.malformed("it does not match its hash")

    def drain(self, header: Header | None = None) -> None:
        """Applies the held entries whose turn has come."""
        applied, members = -1, 0
        while applied != self.applied:
            applied = self.applied
            if header and members != len(self._group.members):
                members = len(self._group.members)
                self._hear(header)  # Now the reports of newly admitted members can be kept.
            for author in held.authors(self._store):
                while self._try_held(author):
                    pass

    def _hold(self, span: Span, counter: int, before: int, hash: int, data: bytes) -> None:
        held.put(self._store, span, counter, before, hash, data)
        self._held_uncounted += max(len(data), 8 * limits.KiB)
        if self._held_uncounted > _HELD_PER_COUNT:
            self._limit_held()

    def _limit_held(self) -> None:
        self._held_uncounted = 0
        size = held.size(self._store)
        if size.pieces > limits.HELD_PIECES or size.bytes > limits.HELD_BYTES:
            raise BadMessage(
                f"Over {limits.HELD_PIECES:,} entries or {limits.HELD_BYTES:,} bytes would wait "
                "for their past. Nothing was applied; get changes(since=) for this replica's "
                "own summary."
            )

    def _try_held(self, author: int) -> bool:
        store, counter = self._store, self._group.vector.get(author, 0) + 1
        held.remove_before(store, author, counter)
        entry = held.whole(store, author, counter)
        if entry is None:
            return False
        merges = self._writer.applier.merges
        merges.flush()  # A malformed change shows only then, and must be blamed on its entry.
        self.suspect = author
        pieces = partial(held.pieces, store, author, counter)
        applied = self._try(author, entry.before, entry.hash, entry.pieces, pieces)
        merges.flush()
        self.suspect = 0
        if applied:
            held.remove(store, author, counter)
        return applied

    def _try(self, author: int, before: int, hash: int, count: int, pieces: Pieces) -> bool:
        """Applies an author's next entry, unless it has to wait."""
        store, group, writer = self._store, self._group, self._writer
        member = group.members.get(author)
        if member is None:
            return False
        counter = member.counter + 1
        if author == group.me:
            raise forks.forked(store, author, "its peer has entries of its own that it lacks")
        if not member.active:
            waiting = (head.past for _, head in held_heads(store, upcoming=False))
            if not group.vouched(author, counter, waiting):
                return False
        if before != member.hash:
            raise forks.two_versions(store, author, counter - 1, self._header)
        head, effectors = entries.read(pieces())
        if not self._is_ready(head):
            return False
        if count > 1 and entries.chain(before, pieces()) != hash:
            raise entries.malformed("it does not match its hash")
        if counter == 1 and not head.opens:
            raise entries.malformed("an author's first entry does not open a run")
        if head.time > max(_LATEST_WALL, store.state.clock) + clocks.SKEW:
            raise entries.malformed("its clock time is out of reach")
        past = member.past
        past.update(head.past)
        past[author] = counter
        self._require_above_frontier(author, past)

        origin = Origin(author, counter, head.time, past, head.revision)
        for effector in effectors:
            writer.applier.apply(origin, effector)
        writer.log.append(author, counter, hash, count, pieces())
        if head.opens:
            log.start_run(store, author, counter, hash)
        group.record(origin, hash, head.revision)
        if head.time > store.state.clock:
            if head.time > max(store.state.clock, self._wall) + clocks.SKEW:
                store.state.clock_leader = author
            store.state.clock = head.time
        self.applied += 1
        return True

    def _is_ready(self, head: Head) -> bool:
        return self._group.holds(head.past) and not blocking(
            self._store, self._writer.context, head
        )

    def _require_above_frontier(self, author: int, past: clocks.Vector) -> None:
        if author not in self._above_frontier:
            if not clocks.covers(past, self._group.frontier):
                raise forks.forked(self._store, author, "it wrote without entries it had reported")
            self._above_frontier.add(author)
