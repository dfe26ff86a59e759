"""One sync with a medium: check, read, publish, tidy.

An item that cannot be used never stops the others. It is skipped with a warning or, if this
member's user has to act, its error is raised once the rest of the sync is done. Only news about
this member itself ends a sync early: a replica that is forked or evicted writes nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress

import msgspec

from refobjects.engine import forks, inbox, outbox
from refobjects.engine.database import Database
from refobjects.engine.inbox import Dismissed, SenderIsOut
from refobjects.engine.writer import require_undismissed
from refobjects.errors import (
    BadMessage,
    NewerFormat,
    PeerUnavailable,
    RefObjectsError,
    ReplicaForked,
)
from refobjects.protocol.clocks import Vector, covers, join
from refobjects.protocol.messages import Header
from refobjects.store import local_values
from refobjects.sync import exchange, upkeep
from refobjects.sync.exchange import Progress, Tally
from refobjects.sync.relay import publishing
from refobjects.sync.relay.fetching import Fetcher, Message
from refobjects.sync.relay.items import (
    Complaint,
    Full,
    Item,
    Medium,
    Parcel,
    Position,
    Summary,
)
from refobjects.sync.relay.stocking import Stock

logger = logging.getLogger("refobjects.sync")


class Relay:
    """A peer that is a medium. `where` names it, without secrets."""

    def __init__(self, where: str, open: Callable[[bytes, int], Medium]) -> None:
        self._where = where.encode(errors="backslashreplace").decode()
        self._open = open
        self._warned = ""

    def sync(self, database: Database, progress: Progress | None = None) -> Tally:
        with database.read() as store:
            require_undismissed(store)
            group, me = store.group.id, store.group.me
        visit = _Visit(database, self._open(group, me), self._where, progress)
        tally = visit.run()
        if visit.warning and visit.warning != self._warned:  # Not at each poll in the background.
            logger.warning("%s", visit.warning)
        self._warned = visit.warning
        return tally


class _Visit:
    def __init__(
        self, database: Database, medium: Medium, where: str, progress: Progress | None
    ) -> None:
        self._database = database
        self._medium = medium
        self._where = where
        self._progress = progress
        self._tally = Tally()
        self._items = sorted(medium.items(), key=lambda item: item.tag)
        self._fetcher = Fetcher(database, medium, where, self._tally)
        self._ahead: dict[tuple[int, int], Position] = {}
        self._totals = publishing.totals(self._items)
        self._stalled: set[int] = set()
        """The members whose parcels are newer than their summaries."""
        self._reported: Vector = {}
        self._blocked: set[int] = set()
        """The members that can take no more until they upgrade."""
        self.warning = ""
        self._deferred: RefObjectsError | None = None
        self._full: PeerUnavailable | None = None
        self._look()

    def _look(self) -> None:
        with self._database.read() as store:
            self._mine = outbox.own_header(store, self._database.context)
        self._me, self._out = self._mine.sender, set(self._mine.evicted) - {self._mine.sender}
        self._counters = dict(zip(self._mine.members, self._mine.counters, strict=True))
        self._partial = dict(self._mine.partial)

    def run(self) -> Tally:
        self._check_own_items()
        self._estimate()
        try:
            if self._me not in self._mine.evicted:
                self._read_parcels()
            if self._read_summaries():
                self._read_parcels()
        except Dismissed as dismissal:
            if self._me in self._mine.evicted and covers(
                dismissal.header.vector, self._mine.vector
            ):
                return self._tally  # It chose to leave, and a member now has all that it held.
            raise
        upkeep.run(self._database)
        self._look()
        unsent = self._publish()
        self._save(unsent)
        self._tally.total = self._tally.sent + self._tally.received
        self._tell()
        if self._deferred:
            raise self._deferred
        exchange.require_unblocked(self._database, self._mine)
        if self._full:
            raise self._full
        causes = [str(e) for item, e in self._fetcher.waiting.items() if self._is_needed(item)]
        causes += [c for member, c in self._medium.unlisted().items() if member not in self._out]
        if causes:
            raise self._fetcher.unavailable(causes)
        return self._tally

    def _tell(self) -> None:
        tally = self._tally
        tally.total = max(tally.total, tally.sent + tally.received)
        if self._progress:
            self._progress(tally)

    def _estimate(self) -> None:
        if self._progress:
            offered = dict(self._counters)
            for parcel in self._offered():
                offered[parcel.author] = max(offered.get(parcel.author, 0), parcel.last)
            with self._database.read() as store:
                needed = publishing.first_needed(store, self._mine, {})
                held = publishing.usable(store, self._sound())
                gaps = publishing.gaps(store, held, needed, self._mine.vector)
            lacking = sum(gap.entries for gap in gaps)
            self._tally.total = lacking + sum(offered.values()) - sum(self._mine.counters)

    def _offered(self) -> list[Parcel]:
        parcels = (item for item in self._items if isinstance(item, Parcel))
        return [p for p in parcels if p.publisher != self._me and p.publisher not in self._out]

    def _unsound(self) -> set[int]:
        complaints = (item for item in self._items if isinstance(item, Complaint))
        return self._fetcher.damaged | {c.tag for c in complaints if c.publisher not in self._out}

    def _sound(self) -> list[Item]:
        """The items that every other member can be expected to read and accept."""
        unusable = self._unsound() | self._fetcher.forked
        active = self._counters.keys() - self._out
        return [i for i in self._items if i.publisher in active and i.tag not in unusable]

    def _fetch(self, item: Item) -> Message | None:
        try:
            return self._fetcher.fetch(item)
        except NewerFormat as error:
            if item.publisher not in self._out:
                self._deferred = error
            return None

    def _check_own_items(self) -> None:
        """Raises if another copy of this replica's file has published what this one lacks."""
        if cause := self._medium.unlisted().get(self._me):
            raise self._fetcher.unavailable([cause])
        with self._database.read() as store:
            current = publishing.digest(
                publishing.describe(store, self._database.context, self._sound())
            )
            doubtful = [
                item
                for item in self._items
                if item.publisher == self._me
                if (isinstance(item, Summary) and item.digest != current)
                or (
                    isinstance(item, Parcel)
                    and (
                        item.last > store.group.vector.get(item.author, 0)
                        or (item.author == self._me and publishing.contradicts(store, item))
                    )
                )
            ]
        for item in doubtful:
            if fetched := self._fetch(item):
                self._require_ancestor(item, fetched.header)
        waiting, total = self._fetcher.waiting, sum(self._mine.counters)
        # An older summary is about to be replaced. Anything else may be another copy's work.
        if causes := [
            str(error)
            for item, error in waiting.items()
            if not isinstance(item, Summary) or item.total > total
        ]:
            self._save({})
            raise self._fetcher.unavailable(causes)
        waiting.clear()
        # It wrote these whole, and has no need to download them.
        self._fetcher.damaged.update(i.tag for i in self._medium.torn() if i.publisher == self._me)

    def _require_ancestor(self, item: Item, header: Header) -> None:
        with self._database.read() as store:
            if not store.group.holds(header.vector):
                raise forks.forked(
                    store, self._me, f"it lacks entries that it once reported to {self._where}"
                )
            for author, counter, hash in zip(
                header.members, header.counters, header.hashes, strict=True
            ):
                if author == self._me and counter:
                    forks.compare_hash(store, author, counter, hash)
        if isinstance(item, Parcel):
            self._fetcher.note_damage(item, "It does not hold what its name says.")

    def _wanted(self, author: int) -> Position:
        return Position(self._counters[author] + 1, self._partial.get(author, 0))

    def _read_parcels(self) -> None:
        """Reads only parcels that continue a chain, so at most one of each author is held back."""
        waiting = sorted(self._offered(), key=lambda p: (p.time, p.start, p.tag))
        while True:
            later = []
            for parcel in waiting:
                if parcel.publisher in self._out or self._fetcher.is_unusable(parcel):
                    continue
                if (
                    parcel.author not in self._counters
                    or self._wanted(parcel.author) < parcel.start
                ):
                    later.append(parcel)
                elif self._wanted(parcel.author) < parcel.stop:
                    self._read_parcel(parcel)
            if len(later) == len(waiting):
                return
            waiting = later

    def _is_needed(self, item: Item) -> bool:
        """Whether an item may tell something that has not been learnt from any other."""
        if item.publisher in self._out:
            return False
        if isinstance(item, Parcel):
            return item.author not in self._counters or self._wanted(item.author) < item.stop
        return not isinstance(item, Summary) or not any(
            isinstance(other, Summary)
            and other.publisher == item.publisher
            and other.total >= item.total
            and not self._fetcher.is_unusable(other)
            for other in self._items
        )

    def _read_parcel(self, parcel: Parcel) -> None:
        header = self._receive(parcel)
        if header is None:
            return
        if sum(header.counters) > self._totals[parcel.publisher]:
            self._stalled.add(parcel.publisher)
        wanted = self._wanted(parcel.author)
        if wanted < parcel.stop and not wanted.piece and parcel.author not in self._out:
            self._fetcher.note_damage(parcel, "It does not hold what its name says.")

    def _read_summaries(self) -> bool:
        """Reads those not yet dealt with. Returns whether they let any held entry through."""
        key = f"relay:{self._where}"
        with self._database.read() as store:
            known = set(msgspec.msgpack.decode(local_values.get(store, key) or b"\x90"))
        summaries = [i for i in self._items if isinstance(i, Summary) and i.publisher != self._me]
        done, received = known & {summary.tag for summary in summaries}, self._tally.received
        for summary in summaries:
            if summary.tag in done:
                continue
            if summary.publisher in self._out:
                self._look_for_split(summary)
                if summary not in self._fetcher.waiting:
                    done.add(summary.tag)
            elif (header := self._receive(summary)) and header.sender in self._counters:
                with self._database.read() as store:
                    ahead = publishing.ahead(store, header)
                self._ahead.update(ahead)
                self._reported = join(self._reported, header.vector)
                if header.blocked and summary.total == self._totals[summary.publisher]:
                    self._blocked.add(summary.publisher)
                # Its frontier counts only once its vector is held, and the rest is not stored.
                if covers(self._counters, header.vector) and not ahead and not header.blocked:
                    done.add(summary.tag)
        if done - known:
            with self._database.write() as writer:
                local_values.put(writer.store, key, msgspec.msgpack.encode(sorted(done)))
        return self._tally.received > received

    def _look_for_split(self, summary: Summary) -> None:
        fetched = self._fetch(summary)
        if not fetched or self._me not in fetched.header.evicted or self._me in self._mine.evicted:
            return
        with self._database.read() as store:
            if all(member.place != fetched.header.place for member in store.group.others()):
                try:  # Otherwise that file has rejoined since.
                    inbox.screen(store, fetched.header)
                except SenderIsOut as split:
                    self._deferred = split

    def _receive(self, item: Item) -> Header | None:
        """Applies an item's message. Returns its header, unless it was skipped."""
        fetched = self._fetch(item)
        if fetched is None:
            return None
        header = None
        try:
            with suppress(SenderIsOut):
                receipt = inbox.receive(self._database, fetched.data)
                self._tally.note_received(b"", receipt)
                header = receipt.header
        except BadMessage as error:
            self._fetcher.note_damage(item, error)
        except ReplicaForked as error:
            self._note_fork(item, error)
        if isinstance(item, Parcel) or header is None or receipt.applied:
            self._look()
            self._tell()
        return header

    def _note_fork(self, item: Item, error: ReplicaForked) -> None:
        with self._database.read() as store:
            mine, publishers = store.group.name(self._me), store.group.name(item.publisher)
        carried = isinstance(error, forks.ForkCarried)
        if error.member == mine and not carried:
            raise error
        self._fetcher.forked.add(item.tag)
        if error.member == publishers and not carried:
            logger.warning("Skipped %s in %s. %s", item.name, self._where, error)
        else:  # Another member follows the other copy, and the two cannot converge by themselves.
            self._deferred = error

    def _publish(self) -> Vector:
        """Returns the last of the entries that did not fit."""
        stock = Stock(
            self._database,
            self._medium,
            self._items,
            self._sound(),
            self._unsound(),
            self._ahead,
            self._blocked,
            self._wrote,
        )
        self._mine = stock.header
        asked = {i.tag for i in self._items if isinstance(i, Complaint) and i.publisher == self._me}
        theirs = {item.tag for item in self._items if item.publisher != self._me}
        complaints = theirs & (self._fetcher.damaged | (asked - self._fetcher.intact))
        try:
            stock.renew(complaints, self._stalled)
        except Full as cause:
            self._full = PeerUnavailable(
                f"{self._where} is full ({cause}). {stock.remedy()} Nothing is lost."
            )
            return stock.unsent()
        return {}

    def _wrote(self, item: Item) -> None:
        self._tally.bytes_sent += item.size
        if isinstance(item, Parcel):
            self._tally.sent += item.stop_counter - item.start_counter
            self._tell()

    def _save(self, unsent: Vector) -> None:
        unread: Vector = {}
        for parcel in self._offered():
            if parcel.tag not in self._fetcher.forked and self._fetcher.is_unusable(parcel):
                unread[parcel.author] = max(unread.get(parcel.author, 0), parcel.last)
        publishers = {item.publisher for item in self._items}.union(self._medium.unlisted())
        alone = not publishers - self._out - {self._me}
        strangers = alone and self._medium.has_strangers()
        self.warning = self._fetcher.save(unsent, unread, self._absent(), strangers)

    def _absent(self) -> Vector:
        """What the medium's other users have reported, unless this member is why it is not here."""
        if self._mine.blocked or self._deferred or self._me in self._mine.evicted:
            return {}
        return {a: last for a, last in self._reported.items() if last > self._counters.get(a, 0)}
