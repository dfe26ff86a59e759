"""The exchange, whatever the transport: each side applies a message and answers with its own.

Every message is a header and what the other side lacks, so the first one is just a summary. A step
carries a bounded amount and is committed on arrival, so a cut exchange resumes where it stopped.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from refobjects.engine import inbox, outbox
from refobjects.engine.database import Database
from refobjects.engine.footprint import Footprint
from refobjects.engine.inbox import Dismissed, Receipt, SenderIsOut
from refobjects.engine.outbox import Outgoing
from refobjects.engine.writer import require_undismissed
from refobjects.errors import NewerFormat, NotAMember, PeerUnavailable, SchemaMismatch
from refobjects.protocol import limits, messages
from refobjects.protocol.clocks import covers
from refobjects.protocol.messages import Header
from refobjects.sync import upkeep

_SETTLING_STEPS = 4
"""Steps allowed once all has fitted, so that busy writers cannot keep one call going for ever."""


@dataclass
class Tally:
    """What an exchange has done so far."""

    sent: int = 0
    received: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    total: int = 0
    """The entries known to be due, in both directions, including those done."""
    footprints: list[Footprint] = field(default_factory=list)

    def note_sent(self, outgoing: Outgoing) -> None:
        self.sent += outgoing.entries
        self.bytes_sent += len(outgoing.data)

    def note_received(self, data: bytes, receipt: Receipt) -> None:
        self.received += receipt.applied
        self.bytes_received += len(data)
        if receipt.footprint:
            self.footprints.append(receipt.footprint)


Progress = Callable[[Tally], None]


class Oversized(PeerUnavailable):
    """The way to a peer refuses a message for its size."""


class Outdated(NewerFormat):
    """A peer refuses a message for its format."""


@dataclass
class Pace:
    """The entries' bytes in a step. They double after each full step, until one is refused."""

    limit: int = limits.ROUND
    ceiling: int = limits.ROUND

    def grow(self) -> None:
        self.limit = min(2 * self.limit, self.ceiling)

    def shrink(self, refused: int) -> bool:
        """False if the steps are as small as can be: one entry, or one piece of an entry."""
        if self.limit == 1:
            return False
        self.limit = self.ceiling = max(1, min(self.limit, refused) // 2)
        return True


def compose(database: Database, peer: Header | None = None, limit: int = limits.ROUND) -> Outgoing:
    """A summary or, given a peer's header, a message with what that peer lacks."""
    with database.read() as store:
        require_undismissed(store)
        return outbox.compose(store, database.context, peer, limit)


def changes(database: Database, summary: bytes, limit: int) -> bytes:
    """The answer to a summary, with no write. An evicted member gets only the news of that."""
    header, _ = messages.decode(summary)
    with database.read() as store:
        try:
            inbox.screen(store, header)
        except SenderIsOut:
            return outbox.compose(store, database.context).data
        return outbox.compose(store, database.context, header, limit).data


def apply(database: Database, data: bytes) -> tuple[Tally, Header]:
    """Applies a message that came over the user's own channel."""
    tally, receipt = Tally(), inbox.receive(database, data)
    upkeep.run(database)
    tally.note_received(data, receipt)
    with database.read() as store:
        mine = outbox.own_header(store, database.context)
    require_unblocked(database, mine)
    return tally, receipt.header


def respond(database: Database, data: bytes, is_current: bool = False) -> bytes:
    """The passive side's step. `is_current` says that the sender is known to read format 2."""
    try:
        receipt = inbox.receive(database, data)
    except SenderIsOut:
        return compose(database).data
    upkeep.run(database)
    with database.read() as store:
        require_undismissed(store)
        peer = receipt.header
        mine = outbox.own_header(store, database.context, peer)
        # A member on release 1 stops at format 2. So it hands over its own work first, for as
        # long as that gets anywhere.
        is_sending = receipt.is_summary or (peer.more and receipt.applied > 0)
        owes = not is_current and is_sending and outbox.has_entries_for(peer, mine)
        limit = 0 if owes and outbox.may_stop(store, peer) else limits.ROUND
        return outbox.pack(store, mine, peer, limit).data


def run(
    database: Database,
    send: Callable[[bytes], bytes],
    progress: Progress | None = None,
    pace: Pace | None = None,
) -> Tally:
    """The active side. `send` carries a message to the peer's `respond`, and returns the answer."""
    tally, steps, before, peer = Tally(), _SETTLING_STEPS, None, None
    outgoing, pace = compose(database), pace or Pace()
    while True:
        try:
            answer = send(outgoing.data)
        except Oversized:
            if peer and (smaller := _smaller(database, peer, pace, len(outgoing.data))):
                outgoing = smaller
                continue
            raise
        except Outdated:
            _fetch_rest(database, send)
            raise
        tally.note_sent(outgoing)
        if outgoing.header.more:
            pace.grow()
        try:
            receipt = inbox.receive(database, answer)
        except Dismissed as dismissal:
            if _has_handed_over(outgoing.header, dismissal.header):
                return tally
            raise
        tally.note_received(answer, receipt)
        upkeep.run(database)
        peer, more = receipt.header, receipt.header.more or outgoing.header.more
        steps -= not more
        with database.read() as store:
            require_undismissed(store)
            mine = outbox.own_header(store, database.context, peer)
            peer_may_go = peer.sender in mine.evicted and _has_handed_over(peer, mine)
            now = [(h.counters, h.unstable, h.unheard, h.partial) for h in (mine, peer)]
            finished = now == before or not steps or not (peer.more or _has_news(mine, peer))
            if not peer_may_go and not finished:
                outgoing = outbox.pack(store, mine, peer, pace.limit)
        if peer_may_go:
            with suppress(NotAMember):  # That is how it learns that it may go.
                send(compose(database).data)
            return tally
        tally.total = tally.sent + tally.received + _distance(mine, peer)
        if progress:
            progress(tally)
        if finished:
            require_unblocked(database, mine, peer)
            return tally
        before = now


def _fetch_rest(database: Database, send: Callable[[bytes], bytes]) -> None:
    """A peer that can take nothing until it upgrades may still have much to give."""
    before = None
    while True:
        summary = compose(database)
        now = (summary.header.counters, summary.header.partial)
        if now == before:
            return
        before, receipt = now, inbox.receive(database, send(summary.data))
        upkeep.run(database)
        if not receipt.header.more:
            return


def _smaller(database: Database, peer: Header, pace: Pace, refused: int) -> Outgoing | None:
    while pace.shrink(refused):
        outgoing = compose(database, peer, pace.limit)
        if len(outgoing.data) < refused:
            return outgoing
    return None


def _has_handed_over(leaver: Header, peer: Header) -> bool:
    """Whether a member that chose to leave has given a peer all that it holds."""
    return leaver.sender in leaver.evicted and covers(peer.vector, leaver.vector)


def _has_news(mine: Header, peer: Header) -> bool:
    return (
        outbox.has_entries_for(mine, peer)
        or bool(mine.reports)
        or peer.heard.get(mine.sender, 0) < sum(mine.counters)
        or not covers(peer.frontier, mine.frontier)
        or (not mine.blocked and not covers(mine.vector, peer.vector))
    )


def _distance(one: Header, other: Header) -> int:
    ours, theirs = one.vector, other.vector
    return sum(abs(ours.get(a, 0) - theirs.get(a, 0)) for a in ours.keys() | theirs.keys())


def require_unblocked(database: Database, mine: Header, *others: Header) -> None:
    waiting = [(header, header.blocked) for header in (mine, *others)]
    for header, revision in [*waiting, (mine, database.context.outgrown_by)]:
        if revision:
            with database.read() as store:
                name = store.group.name(header.sender)
            raise SchemaMismatch(
                f"Sync stopped before a change that {name!r} cannot bridge: upgrade to revision "
                f"{revision} there, then sync again. Nothing is lost."
            )
