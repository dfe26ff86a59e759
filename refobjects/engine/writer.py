"""A write transaction: it turns local effectors into entries, settles what is stable, commits."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from refobjects.engine.applier import Applier
from refobjects.engine.footprint import Footprint
from refobjects.errors import NotAMember, StorageError, WriteRefused
from refobjects.protocol import causal, clocks, entries, ids, limits
from refobjects.protocol.clocks import Dot, Vector
from refobjects.protocol.effectors import Effector, Merge
from refobjects.protocol.entries import Head, Origin
from refobjects.store import feed, held, inrefs, log
from refobjects.store.connecting import lock_wait
from refobjects.store.store import Store

Delivery = Literal["atomic", "causal"]


@dataclass
class Context:
    """What the write transactions of one open replica share."""

    now: Callable[[], float]
    rng: random.Random
    place: int
    has_models: bool = False
    """If so, an entry that needs a later revision waits. Without models there is no need."""
    has_written: bool = False
    marked_used: bool = False
    """Whether the file is known to say that an application uses it."""
    examined: bytes = b""
    """The `usage.fingerprint` at which upkeep last looked for work."""
    conflicts_examined: int | None = None
    """The conflict mark at that time."""
    outgrown_by: str = ""
    """The revisions that the group had then moved on to, and that these models cannot bridge."""
    laggards: dict[int, int] = field(default_factory=dict)
    """The members that still write under a key from before a rewrite, with their counters then."""
    untidy: bool = True
    """Whether there may be cleared references to put back, or duplicates to merge."""
    awaits_sources: bool = False
    """Whether some of those references wait for a hidden source to show, or to be purged."""
    opening: tuple[Dot, int] = ((0, 0), 0)
    """The latest entry that had a total in a sum, and the name of that total."""
    listeners: list[Callable[[], None]] = field(default_factory=list)

    def wall(self) -> int:
        return clocks.wall_time(self.now())

    def committed(self) -> None:
        for listener in list(self.listeners):
            with lock_wait.chosen(None):  # Its writes are not the committer's.
                listener()


@dataclass(slots=True)
class _Draft:
    time: int
    blocks: list[bytes]


@dataclass(frozen=True, slots=True)
class Savepoint:
    drafts: int
    blocks: int
    size: int


def require_member(store: Store) -> None:
    if not store.may_write:
        raise NotAMember(
            f"{store.group.own.name!r} has left its group or was evicted, so it can only be read. "
            "Call rejoin(peer) to come back with its unsynced work."
        )


def require_undismissed(store: Store) -> None:
    """A member that has left still syncs, until a peer shows that it knows."""
    if store.state.dismissed:
        require_member(store)


class Writer:
    """Holds the write lock from its construction until `commit`, or the store's rollback."""

    def __init__(self, store: Store, context: Context, delivery: Delivery = "atomic") -> None:
        lock_wait.take(store.db, store.begin_write)
        self.store = store
        self.context = context
        self.delivery = delivery
        self.is_upgrade = False
        """If so, an evicted member may write too. Its entries reach the group by its rejoin."""
        self.started = store.group.own.counter
        """This member's entries above this counter belong to this transaction."""
        listening = store.state.listening_until
        self.footprint = Footprint(store, bool(listening) and listening > context.wall())
        self.applier = Applier(store, self.footprint, context.wall)
        self.log = log.Appender(store)
        self._drafts: list[_Draft] = []
        self._has_totals = False
        self._closed = 0
        """How many drafts take no more effectors, unless the delivery is pure causal."""
        self._size = 0
        self._past: Vector | None = None

    def next_counter(self) -> int:
        """The counter of the entry that the next effector will belong to."""
        return self.started + 1 + (len(self._drafts) if self.delivery == "causal" else self._closed)

    @contextmanager
    def together(self) -> Iterator[None]:
        """What the block emits stays whole and in one entry, whatever the delivery."""
        delivery = self.delivery
        if delivery == "causal":
            self.delivery, self._closed = "atomic", len(self._drafts)
        try:
            yield
        finally:
            self.delivery = delivery

    def opening(self) -> int:
        """Names this opening of the file. It is another once the file rejoins or is rolled back."""
        (member, counter), name = self.context.opening
        dot = (self.store.group.me, self.next_counter())
        if member != dot[0] or (counter > self.started and not self._has_totals):
            name = self.context.rng.getrandbits(ids.MEMBER_BITS)
        self.context.opening, self._has_totals = (dot, name), True
        return name

    def emit(self, effector: Effector, written: bool = False) -> None:
        """Applies a local effector, and keeps it for the log."""
        for step in causal.split(effector) if self.delivery == "causal" else (effector,):
            self.emit_together([step], written)

    def emit_together(self, effectors: Sequence[Effector], written: bool = False) -> None:
        """Like `emit`, but the effectors stay whole and in one entry, whatever the delivery."""
        if not self._drafts and not self.is_upgrade:
            require_member(self.store)
        blocks = list(map(self._encode, effectors))
        origin = self._origin()
        self._drafts[-1].blocks += blocks
        for effector in effectors:
            self.applier.apply(origin, effector, written)

    def emitted(self) -> Iterator[Effector]:
        """The effectors of this transaction so far."""
        for draft in self._drafts:
            head = entries.block(Head(draft.time, {}, "", "", False))
            yield from entries.read([head, *draft.blocks])[1]

    def _encode(self, effector: Effector) -> bytes:
        block = entries.block(effector)
        self._size += len(block)
        dense = len(block) > limits.DENSE_EFFECTOR and not entries.is_sparse(memoryview(block)[4:])
        if dense and isinstance(effector, Merge):
            raise WriteRefused(
                f"A change to {effector.model}.{effector.field} takes {len(block):,} bytes, and "
                f"has over {limits.SPARSE_VALUES:,} parts. At most {limits.DENSE_EFFECTOR:,} such "
                "bytes can sync. Split the value over several objects, or make the field plain."
            )
        if dense or len(block) > limits.EFFECTOR:
            raise WriteRefused(
                f"One row or one deletion takes {len(block):,} bytes, and at most "
                f"{limits.EFFECTOR:,} can sync. Split it, or keep large files outside the database."
            )
        if self._size > limits.ENTRY - limits.PIECE:
            raise WriteRefused(
                f"This transaction is over {limits.ENTRY:,} bytes, the most that can sync. "
                "Commit it in several parts."
            )
        return block

    def _origin(self) -> Origin:
        state, group, counter = self.store.state, self.store.group, self.next_counter()
        if counter > self.started + len(self._drafts):
            state.clock = clocks.tick(state.clock, self.context.now())
            self._drafts.append(_Draft(state.clock, []))
        if self._past is None:
            self._past = dict(group.vector)
        self._past[group.me] = counter
        revision = self.store.catalog.schema.revision
        return Origin(group.me, counter, self._drafts[-1].time, self._past, revision)

    def savepoint(self) -> Savepoint:
        blocks = len(self._drafts[-1].blocks) if self._drafts else 0
        return Savepoint(len(self._drafts), blocks, self._size)

    def rolled_back_to(self, savepoint: Savepoint) -> None:
        """Forgets what SQLite has just taken back."""
        del self._drafts[savepoint.drafts :]
        if self._drafts:
            del self._drafts[-1].blocks[savepoint.blocks :]
        self._size = savepoint.size
        self.store.catalog.reload_numbers()
        self.applier = Applier(self.store, self.footprint, self.context.wall)

    def require_open(self) -> None:
        if not self.store.db.in_transaction:
            raise StorageError(
                "SQLite took this transaction back after an error. Roll back, and try again."
            )

    def commit(self) -> None:
        self.require_open()
        self.applier.flush()
        local = bool(self._drafts)
        if local:
            alone = not self.store.group.others()
            self._log_drafts(keep=not alone)
            if alone:
                self.settle()
        self.log.flush()
        if self.footprint.listening:
            feed.append(self.store, self.footprint.for_feed(local), self.context.wall())
        elif self.store.state.listening_until:
            feed.end_lease(self.store)
        self.store.commit()
        self.context.has_written |= local
        awaited = self.context.awaits_sources and self.footprint.notable
        if self.footprint.cancelled or self.footprint.duplicates or awaited:
            self.context.untidy = True

    def _log_drafts(self, keep: bool) -> None:
        group, schema = self.store.group, self.store.catalog.schema
        own, past = group.own, dict(group.vector)
        risen = {a: c for a, c in past.items() if c > own.past.get(a, 0) and a != own.id}
        needs = self.store.catalog.needs
        opens = not self.context.has_written or not own.counter
        for counter, draft in enumerate(self._drafts, self.started + 1):
            head = entries.block(Head(draft.time, risen, schema.revision, needs, opens))
            blocks = [head, *draft.blocks]
            hash = entries.chain(own.hash, blocks)
            if keep:
                count = -(-sum(map(len, blocks)) // limits.PIECE)
                self.log.append(own.id, counter, hash, count, entries.cut(blocks))
            if opens:
                log.start_run(self.store, own.id, counter, hash)
            past[own.id] = counter
            group.record(Origin(own.id, counter, draft.time, past), hash, schema.revision)
            risen, opens = {}, False

    def settle(self, adopted: Vector | None = None) -> None:
        """Advances the frontier as far as the reports allow, and removes what that makes stable."""
        store, group = self.store, self.store.group
        self.applier.flush()
        self.log.flush()
        group.count_reports()
        risen = clocks.join(group.stable_now(), adopted or {})
        if not risen:
            return
        unsettled_evictions = not group.evictions_stable()
        before = {author: group.frontier.get(author, 0) for author in risen}
        for author, counter in risen.items():
            group.stabilise(author, counter, log.hash_at(store, author, counter) or 0)
        log.trim(store, risen)
        self.applier.lifecycle.purge_stable(before, risen)
        if unsettled_evictions and group.evictions_stable():
            evicted = [member.id for member in group.members.values() if not member.active]
            inrefs.drop_loose(store, evicted)  # Their next effectors will never come.
            held.remove_authors(store, evicted)
        inrefs.remove_dropped(store, group.frontier)
        store.release_pages()
