"""Writing a message: this replica's header, and what a peer lacks by its own header."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from refobjects.engine import inbox
from refobjects.engine.writer import Context
from refobjects.protocol import limits, messages
from refobjects.protocol.clocks import Vector, covers, join
from refobjects.protocol.group import Member
from refobjects.protocol.messages import Header, Report, Span
from refobjects.store import held, log
from refobjects.store.store import Store

SMALL_GROUP = 32
"""In a larger group, a replica with only one peer takes that peer's frontier, and no reports."""


@dataclass
class Outgoing:
    data: bytes
    header: Header
    entries: int
    """How many entries the message completes."""


def compose(
    store: Store, context: Context, peer: Header | None = None, limit: int = limits.MESSAGE // 2
) -> Outgoing:
    """With no `peer`, a summary. `limit` bounds the entries' bytes, and `more` tells if it cut."""
    return pack(store, own_header(store, context, peer), peer, limit)


def has_entries_for(header: Header, peer: Header) -> bool:
    """Whether `pack` would put any entry, or a piece of one, behind a header."""
    return not peer.blocked and not covers(join(peer.vector, header.frontier), header.vector)


def pack(store: Store, header: Header, peer: Header | None, limit: int) -> Outgoing:
    """The rest of `compose`, for a header that `own_header` gave in this same transaction."""
    frames: list[bytes] = []
    spans: list[Span] = []
    total = in_frame = count = 0
    newer, version = log.first_newer(store), 1
    for span in _lacking(store, peer) if peer and not peer.blocked else ():
        if total >= limit:
            header.more = True
            break
        version = max(version, _version(newer, span))
        size = len(span.data[0]) + 40
        total, in_frame, count = (
            total + size,
            in_frame + size,
            count + (span.piece == span.pieces - 1),
        )
        last = spans[-1] if spans else None
        if last and last.author == span.author and last.pieces == span.pieces == 1:
            last.data += span.data
            last.hash = span.hash
        else:
            spans.append(span)
        if in_frame >= limits.FRAME_TARGET:
            frames.append(messages.frame(spans))
            spans, in_frame = [], 0
    if spans:
        frames.append(messages.frame(spans))
    return Outgoing(messages.encode(header, frames, version), header, count)


def _version(newer: Vector, span: Span) -> int:
    last = span.counter + len(span.data) - 1
    return 2 if last >= newer.get(span.author, last + 1) else 1


def version(store: Store, span: Span) -> int:
    """The oldest format of a message that can carry a span."""
    return _version(log.first_newer(store), span)


def may_stop(store: Store, peer: Header) -> bool:
    """Whether a peer may be on release 1, and would then be told to upgrade by what it lacks."""
    newer = log.first_newer(store)
    return bool(newer) and all(peer.vector.get(a, 0) < first for a, first in newer.items())


def own_header(store: Store, context: Context, peer: Header | None = None) -> Header:
    group = store.group
    passed = reports_for(store, peer) if peer else []
    # A report may cover an author whose admission has not arrived here yet.
    members = sorted(set(group.members).union(*(member.heard for member in passed)))
    counters = [group.vector.get(member, 0) for member in members]
    total = sum(counters)
    hashes = {member.id: member.hash for member in group.members.values()}
    unheard = {member.id: total - sum(member.heard.values()) for member in group.others()}
    unheard[group.me] = 0

    def gaps(vector: Vector) -> list[int]:
        return [c - vector.get(m, 0) for m, c in zip(members, counters, strict=True)]

    partial, blocked = _held(store, context)
    return Header(
        group=group.id,
        sender=group.me,
        place=context.place,
        run=log.run_at(store, group.me, group.own.counter) or (0, 0),
        members=members,
        counters=counters,
        hashes=[hashes.get(member, 0) for member in members],
        unstable=gaps(group.frontier),
        unheard=[unheard.get(member, total) for member in members],
        evicted=[member.id for member in group.members.values() if not member.active],
        partial=partial,
        reports=[Report(member.id, member.place, gaps(member.heard)) for member in passed],
        wants_reports=len(members) <= SMALL_GROUP or store.state.sole_peer == -1,
        blocked=blocked,
        more=False,
    )


def reports_for(store: Store, peer: Header) -> list[Member]:
    """The members whose reports would be news to a peer, as many as fit in a message."""
    if not peer.wants_reports:
        return []
    group, heard = store.group, peer.heard
    newer = [
        member
        for member in group.others()
        if member.id not in peer.evicted
        and sum(member.heard.values()) > heard.get(member.id, 0)
        and not covers(group.frontier, member.heard)
    ]
    return newer[: max(1, limits.REPORT_VALUES // len(group.members))]


def _held(store: Store, context: Context) -> tuple[list[tuple[int, int]], str]:
    """How many pieces of each author's next entry are here, and the revision that one needs."""
    partial: list[tuple[int, int]] = []
    for author in held.authors(store):
        if count := held.leading_pieces(store, author, store.group.vector.get(author, 0) + 1):
            partial.append((author, count))
    heads = (head for _, head in inbox.held_heads(store, upcoming=True)) if partial else ()
    return partial, next(filter(None, (inbox.blocking(store, context, h) for h in heads)), "")


def _lacking(store: Store, peer: Header) -> Iterator[Span]:
    """The pieces that a peer lacks, one to a span, in causal order."""
    group, theirs, partial = store.group, peer.vector, dict(peer.partial)
    firsts: dict[int, tuple[int, int]] = {}  # By author, the counter and piece to begin with.
    hashes: dict[int, int] = {}
    positions = []
    for author, counter in group.vector.items():
        have = max(theirs.get(author, 0), group.frontier.get(author, 0))
        if have < counter:
            first = log.entry(store, author, have + 1)
            arrived = partial.get(author, 0) if have == theirs.get(author, 0) else 0
            # The last piece always goes, so that an entry which could not be applied is retried.
            skipped = min(arrived, first.pieces - 1)
            firsts[author] = (first.counter, skipped)
            hashes[author] = log.hash_at(store, author, have) or 0
            positions.append(first.position + skipped)
    if not positions:
        return
    with closing(log.from_position(store, min(positions))) as rows:
        for row in rows:
            if row.author in firsts and (row.counter, row.piece) >= firsts[row.author]:
                yield row.span(hashes[row.author])
                if row.piece == row.pieces - 1:
                    hashes[row.author] = row.hash
