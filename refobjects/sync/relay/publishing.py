"""Putting on a medium what it lacks, and taking off what nobody needs.

- A member publishes every entry above its frontier that no sound parcel holds, whoever wrote it.
  Nothing is remembered about earlier syncs, so whatever goes missing is published again.
- A member removes only its own items, and those of members whose eviction is stable.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from refobjects.engine import outbox
from refobjects.engine.writer import Context
from refobjects.protocol import entries, limits, messages
from refobjects.protocol.messages import Header, Span
from refobjects.store import log
from refobjects.store.store import Store
from refobjects.sync.relay.items import Item, Parcel, Position, Summary, new_tag

_ENTRIES_PER_PARCEL = 5000
_SPAN_OVERHEAD = 40


@dataclass
class Gap:
    """A stretch of an author's chain that the medium lacks."""

    author: int
    start: Position
    stop: Position

    @property
    def entries(self) -> int:
        return self.stop.counter - self.start.counter


def describe(store: Store, context: Context, sound: Iterable[Item]) -> Header:
    """This member's header, with the reports that their own members have not published."""
    totals: dict[int, int] = defaultdict(int)
    for item in sound:
        if isinstance(item, Summary):
            totals[item.publisher] = max(totals[item.publisher], item.total)
    mine = outbox.own_header(store, context)
    total = sum(mine.counters)
    unheard = [total - totals[member] for member in mine.members]
    return outbox.own_header(store, context, replace(mine, unheard=unheard, wants_reports=True))


def digest(header: Header) -> int:
    """Leaves out what the member has only heard from the medium, which is news to nobody."""
    told = (header.place, header.counters, header.hashes, header.unstable, header.reports)
    return entries.chain(0, [msgspec.msgpack.encode(told)])


def summary(header: Header) -> tuple[Summary, bytes]:
    data = messages.encode(header)
    return Summary(header.sender, new_tag(), len(data), sum(header.counters), digest(header)), data


def contradicts(store: Store, parcel: Parcel) -> bool:
    """Whether a parcel holds another version of an entry than this replica does."""
    if parcel.last > store.group.vector.get(parcel.author, 0):
        return False
    return log.hash_at(store, parcel.author, parcel.last) not in (None, parcel.hash)


def gaps(store: Store, sound: Iterable[Item]) -> list[Gap]:
    held: dict[int, list[tuple[Position, Position]]] = defaultdict(list)
    for item in sound:
        if isinstance(item, Parcel) and not contradicts(store, item):
            held[item.author].append((item.start, item.stop))
    found = []
    for author, counter in store.group.vector.items():
        reached, end = _first_unstable(store, author), Position(counter + 1, 0)
        for start, stop in [*sorted(held[author]), (end, end)]:
            if reached < min(start, end):
                found.append(Gap(author, reached, min(start, end)))
            reached = max(reached, stop)
    return found


def _first_unstable(store: Store, author: int) -> Position:
    return Position(store.group.frontier.get(author, 0) + 1, 0)


def parcel(store: Store, header: Header, gap: Gap) -> tuple[Parcel, bytes] | None:
    """The first parcel of a gap, or None if all of that has become stable meanwhile."""
    author = gap.author
    start = max(gap.start, _first_unstable(store, author))
    if start >= gap.stop:
        return None
    # A reader may have to hold back one parcel of every author, and that must fit.
    share = 2 * len(store.group.vector)
    room = min(limits.PARCEL, limits.HELD_BYTES // share)
    count = min(_ENTRIES_PER_PARCEL, limits.HELD_PIECES // share)
    spans: list[Span] = []
    stop = start
    for span in _pieces(store, author, start):
        whole = span.piece == span.pieces - 1
        stop = Position(span.counter + 1, 0) if whole else Position(span.counter, span.piece + 1)
        room, count = room - len(span.data[0]) - _SPAN_OVERHEAD, count - 1
        if spans and spans[-1].pieces == span.pieces == 1:
            spans[-1].data += span.data
            spans[-1].hash = span.hash
        else:
            spans.append(span)
        if stop >= gap.stop or room <= 0 or count <= 0:
            break
    data = messages.encode(replace(header, reports=[]), [messages.frame(spans)])
    head, _ = entries.read(log.pieces(store, author, start.counter))
    hash = spans[-1].hash
    item = Parcel(header.sender, new_tag(), len(data), author, *start, *stop, hash, head.time)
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
