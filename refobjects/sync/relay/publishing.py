"""What a member has for a medium: its summary, and parcels.

A member publishes every entry that some other member is not known to hold, and that no sound parcel
holds, whoever wrote it. Nothing is remembered about earlier syncs, so whatever goes missing is
published again.

It goes by the others' latest reports, and not by the frontier. That stands still on a member until
the whole of a backlog has arrived, which may take more than the medium holds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from refobjects.engine import outbox
from refobjects.engine.writer import Context
from refobjects.protocol import entries, limits, messages
from refobjects.protocol.clocks import MAX_TIME, Vector, covers
from refobjects.protocol.group import Member
from refobjects.protocol.messages import Header, Span
from refobjects.store import log
from refobjects.store.store import Store
from refobjects.sync.relay.items import Item, Parcel, Position, Summary, new_tag

_ENTRIES_PER_PARCEL = 5000
SPAN_OVERHEAD = 40

Ahead = Mapping[tuple[int, int], Position]
"""By member and author: where its summary shows that it has got further than is recorded here."""


class Rank(NamedTuple):
    """A position's place in an order in which every entry comes after its past."""

    time: int
    author: int
    position: Position


class Gap(NamedTuple):
    """A stretch of an author's chain that the medium lacks."""

    rank: Rank
    stop: Position

    @property
    def author(self) -> int:
        return self.rank.author

    @property
    def start(self) -> Position:
        return self.rank.position

    @property
    def entries(self) -> int:
        return self.stop.counter - self.start.counter

    @property
    def last(self) -> int:
        return self.stop.counter - (self.stop.piece == 0)


def totals(items: Iterable[Item]) -> defaultdict[int, int]:
    """The total of each member's latest summary."""
    found: defaultdict[int, int] = defaultdict(int)
    for item in items:
        if isinstance(item, Summary):
            found[item.publisher] = max(found[item.publisher], item.total)
    return found


def describe(store: Store, context: Context, sound: Iterable[Item]) -> Header:
    """This member's header, with the reports that their own members have not published."""
    published = totals(sound)
    mine = outbox.own_header(store, context)
    total = sum(mine.counters)
    unheard = [total - published[member] for member in mine.members]
    return outbox.own_header(store, context, replace(mine, unheard=unheard, wants_reports=True))


def digest(header: Header) -> int:
    """Leaves out what the member has only heard from the medium, which is news to nobody."""
    told = (header.place, header.counters, header.hashes, header.unstable, header.reports)
    return entries.chain(0, [msgspec.msgpack.encode((*told, *header.partial))])


def summary(header: Header) -> tuple[Summary, bytes]:
    data = messages.encode(header)
    return Summary(header.sender, new_tag(), len(data), sum(header.counters), digest(header)), data


def contradicts(store: Store, parcel: Parcel) -> bool:
    """Whether a parcel holds another version of an entry than this replica does."""
    if parcel.last > store.group.vector.get(parcel.author, 0):
        return False
    return log.hash_at(store, parcel.author, parcel.last) not in (None, parcel.hash)


def wanted(header: Header, author: int) -> Position:
    """The first position in an author's chain that a header's sender lacks."""
    return Position(header.vector.get(author, 0) + 1, dict(header.partial).get(author, 0))


def ahead(store: Store, header: Header) -> Ahead:
    """A report counts no pieces, and a member that is leaving records no reports."""
    group, found = store.group, {}
    member = group.members.get(header.sender)
    if member is None or (not header.partial and covers(member.heard, header.vector)):
        return {}
    for author in header.members:
        counter, piece = wanted(header, author)
        if piece and group.frontier.get(author, 0) < counter <= group.vector.get(author, 0):
            # The last piece always goes, so that an entry which could not be applied is retried.
            piece = min(piece, log.entry(store, author, counter).pieces - 1)
        if (counter, piece) > wanted_by(member, author, {}):
            found[member.id, author] = Position(counter, piece)
    return found


def wanted_by(member: Member, author: int, ahead: Ahead) -> Position:
    reported = Position(member.heard.get(author, 0) + 1, 0)
    return max(reported, ahead.get((member.id, author), reported))


def first_needed(store: Store, header: Header, ahead: Ahead) -> dict[int, Position]:
    """For each author, the first position that a header's sender or another member may lack."""
    others, needed = store.group.others(), {}
    for author in store.group.members:
        stable, first = first_unstable(store, author), wanted(header, author)
        for member in others:
            if first <= stable:
                break
            first = min(first, wanted_by(member, author, ahead))
        needed[author] = max(stable, first)
    return needed


def rank(store: Store, author: int, position: Position) -> Rank:
    """What is stable comes first. What is not in the log yet comes last."""
    group, time = store.group, 0
    if position.counter > group.vector.get(author, 0):
        time = MAX_TIME
    elif not group.is_stable(author, position.counter):
        time = entries.read(log.pieces(store, author, position.counter))[0].time
    return Rank(time, author, position)


def usable(store: Store, sound: Iterable[Item]) -> list[Parcel]:
    return [item for item in sound if isinstance(item, Parcel) and not contradicts(store, item)]


def gaps(
    store: Store, parcels: Iterable[Parcel], needed: Mapping[int, Position], vector: Vector
) -> list[Gap]:
    held: dict[int, list[tuple[Position, Position]]] = defaultdict(list)
    for item in parcels:
        held[item.author].append((item.start, item.stop))
    found = []
    for author, counter in vector.items():
        reached = max(needed[author], first_unstable(store, author))
        end = Position(counter + 1, 0)
        for start, stop in [*sorted(held[author]), (end, end)]:
            if reached < min(start, end):
                found.append(Gap(rank(store, author, reached), min(start, end)))
            reached = max(reached, stop)
    return found


def first_unstable(store: Store, author: int) -> Position:
    return Position(store.group.frontier.get(author, 0) + 1, 0)


def parcel(store: Store, header: Header, gap: Gap, room: int) -> tuple[Parcel, bytes] | None:
    """The first parcel of a gap, or None if all of that has become stable meanwhile."""
    author = gap.author
    start = max(gap.start, first_unstable(store, author))
    if start >= gap.stop:
        return None
    # A reader may have to hold back one parcel of every author, and that must fit.
    share = 2 * len(store.group.vector)
    room = min(room, limits.HELD_BYTES // share)
    count = min(_ENTRIES_PER_PARCEL, limits.HELD_PIECES // share)
    spans: list[Span] = []
    stop = start
    for span in _pieces(store, author, start):
        whole = span.piece == span.pieces - 1
        stop = Position(span.counter + 1, 0) if whole else Position(span.counter, span.piece + 1)
        room, count = room - len(span.data[0]) - SPAN_OVERHEAD, count - 1
        if spans and spans[-1].pieces == span.pieces == 1:
            spans[-1].data += span.data
            spans[-1].hash = span.hash
        else:
            spans.append(span)
        if stop >= gap.stop or room <= 0 or count <= 0:
            break
    version = outbox.version(store, spans[-1])
    data = messages.encode(replace(header, reports=[]), [messages.frame(spans)], version)
    hash, time = spans[-1].hash, rank(store, author, start).time
    item = Parcel(header.sender, new_tag(), len(data), author, *start, *stop, hash, time)
    return item, data


def _pieces(store: Store, author: int, start: Position) -> Iterator[Span]:
    before = log.hash_at(store, author, start.counter - 1) or 0
    with closing(log.of_author(store, author, *start)) as rows:
        for row in rows:
            yield row.span(before)
            if row.piece == row.pieces - 1:
                before = row.hash


def gone(store: Store) -> set[int]:
    """The members whose items may go: every active member knows that they are out."""
    group = store.group
    if not group.evictions_stable() or not group.own.active:
        return set()
    return {member.id for member in group.members.values() if not member.active}
