"""The wire format. A message is a header that describes its sender, then spans of entries.

    magic, version, frames, checksum

A frame is a length and a Zstandard-compressed MessagePack value. The first is the header, and
each of the others a list of spans. A summary is a message with no spans.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from hashlib import blake2b
from operator import sub
from typing import Annotated, TypeVar

import msgspec
import zstandard
from msgspec import Meta

from refobjects.errors import BadMessage, NewerFormat
from refobjects.protocol import limits
from refobjects.protocol.clocks import MAX_COUNTER, Vector
from refobjects.protocol.effectors import Counter, Id, Int64, MemberId, Record
from refobjects.protocol.entries import UNREADABLE, Revision

MAGIC = b"RFOB"
VERSION = 2
"""The latest. A message says 1 unless it has an entry that needs more, so release 1 can read it."""
_CHECKSUM = 12
_PER_MEMBER = Meta(max_length=limits.MEMBERS)
_MOST_PIECES = limits.ENTRY // limits.PIECE + 1

T = TypeVar("T")
Hash = Counter
Piece = Annotated[bytes, Meta(min_length=1, max_length=limits.PIECE)]
Gaps = Annotated[list[Annotated[int, Meta(ge=-MAX_COUNTER, le=MAX_COUNTER)]], _PER_MEMBER]
"""A vector as its distance below the sender's own, member by member: mostly zeros."""


class Report(Record):
    member: MemberId
    place: Hash
    gaps: Gaps


class Header(Record, dict=True):
    """Its properties are worked out once, so change neither them nor the fields behind them."""

    group: Id
    sender: MemberId
    place: Hash
    run: tuple[Counter, Hash]
    """The counter and hash of the sender's latest entry that `opens`."""
    members: Annotated[list[MemberId], _PER_MEMBER]
    counters: Annotated[list[Counter], _PER_MEMBER]
    hashes: Annotated[list[Hash], _PER_MEMBER]
    unstable: Gaps
    unheard: Annotated[list[Int64], _PER_MEMBER]
    """For each member, the sum of the sender's vector less the sum of its report of that member."""
    evicted: Annotated[list[MemberId], _PER_MEMBER]
    partial: Annotated[list[tuple[MemberId, Counter]], _PER_MEMBER]
    """For an author, how many pieces of its next entry the sender holds."""
    reports: Annotated[list[Report], _PER_MEMBER]
    wants_reports: bool
    blocked: Revision
    """The revision that the sender must reach before it can apply more."""
    more: bool
    """The sender has more entries for the receiver than fitted."""

    def __post_init__(self) -> None:
        columns = [self.counters, self.hashes, self.unstable, self.unheard]
        columns += [report.gaps for report in self.reports]
        if any(len(column) != len(self.members) for column in columns):
            raise ValueError("the columns of the header differ in length")
        members = set(self.members)
        if len(members) != len(self.members) or not members.issuperset(
            [self.sender, *self.evicted, *(report.member for report in self.reports)]
        ):
            raise ValueError("the header's list of members repeats or lacks one")
        if min(self.unstable) < 0:
            raise ValueError("the frontier is above the vector")
        for gaps in [self.unstable, *(report.gaps for report in self.reports)]:
            counters = list(map(sub, self.counters, gaps))
            if min(counters) < 0 or max(counters) > MAX_COUNTER:
                raise ValueError("a counter is out of range")

    @cached_property
    def vector(self) -> Vector:
        return {m: c for m, c in zip(self.members, self.counters, strict=True) if c}

    @cached_property
    def frontier(self) -> Vector:
        return self.below(self.unstable)

    @cached_property
    def heard(self) -> dict[int, int]:
        """The sum of each member's report as the sender has it. Sums order a member's reports."""
        total = sum(self.counters)
        return {m: total - gap for m, gap in zip(self.members, self.unheard, strict=True)}

    def below(self, gaps: list[int]) -> Vector:
        rows = zip(self.members, self.counters, gaps, strict=True)
        return {member: counter - gap for member, counter, gap in rows if counter > gap}


class Span(Record):
    """Consecutive whole entries of one author or, if `pieces` is over 1, a piece of one entry."""

    author: MemberId
    counter: Annotated[int, Meta(ge=1, le=MAX_COUNTER)]
    before: Hash
    hash: Hash
    """The chain's hash before the first entry, and after the last."""
    data: Annotated[list[Piece], Meta(min_length=1)]
    piece: Counter = 0
    pieces: Annotated[int, Meta(ge=1, le=_MOST_PIECES)] = 1

    def __post_init__(self) -> None:
        if self.piece >= self.pieces or (self.pieces > 1 and len(self.data) > 1):
            raise ValueError("a piece lies outside its entry")
        if self.counter + len(self.data) > MAX_COUNTER:
            raise ValueError("a counter is out of range")


_encode = msgspec.msgpack.Encoder().encode
_header_decoder = msgspec.msgpack.Decoder(Header)
_spans_decoder = msgspec.msgpack.Decoder(list[Span])


def frame(value: Header | list[Span]) -> bytes:
    packed = zstandard.compress(_encode(value), 3)
    return len(packed).to_bytes(4) + packed


def encode(header: Header, frames: Iterable[bytes] = (), version: int = 1) -> bytes:
    body = b"".join([MAGIC, bytes([version]), frame(header), *frames])
    return body + blake2b(body, digest_size=_CHECKSUM).digest()


def decode(data: bytes) -> tuple[Header, Iterator[Span] | None]:
    """Verifies a whole message. Its spans, if it has any, are unpacked as they are read."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadMessage(f"A message is bytes from summary() or changes(), not {type(data)}.")
    view = memoryview(data.tobytes() if isinstance(data, memoryview) else data)
    start = len(MAGIC) + 1
    if view[: len(MAGIC)] != MAGIC:
        raise BadMessage("This is not a refobjects message. Pass summary() or changes() bytes.")
    body = view[:-_CHECKSUM]
    if len(body) < start or blake2b(body, digest_size=_CHECKSUM).digest() != view[-_CHECKSUM:]:
        raise _damaged("it is cut short or corrupt")
    if not view[start - 1]:
        raise _damaged("no release writes its format")
    if view[start - 1] > VERSION:
        raise NewerFormat(
            f"The message has format {view[start - 1]}, and this release reads format {VERSION}. "
            "Upgrade refobjects on this device."
        )
    frames = _frames(body[start:])
    header = _unpack(frames[0], _header_decoder)
    if len(frames) == 1:
        return header, None
    return header, (span for packed in frames[1:] for span in _unpack(packed, _spans_decoder))


def _damaged(cause: object) -> BadMessage:
    return BadMessage(f"The message cannot be read: {cause}. Nothing changed; have it sent again.")


def _frames(view: memoryview) -> list[memoryview]:
    frames: list[memoryview] = []
    unpacked = 0
    while view or not frames:
        size = int.from_bytes(view[:4])
        packed, view = view[4 : 4 + size], view[4 + size :]
        try:
            declared = zstandard.frame_content_size(packed)
        except zstandard.ZstdError as error:
            raise _damaged(error) from None
        unpacked += max(declared, limits.PIECE)
        if len(packed) != size or not 0 < declared <= limits.FRAME:
            raise _damaged(f"a frame is cut, or unpacks to over {limits.FRAME} bytes")
        if unpacked > limits.MESSAGE:
            raise _damaged(f"it unpacks to over {limits.MESSAGE} bytes")
        frames.append(packed)
    return frames


def _unpack(packed: memoryview, decoder: msgspec.msgpack.Decoder[T]) -> T:
    try:
        return decoder.decode(
            zstandard.ZstdDecompressor().decompress(packed, allow_extra_data=False)
        )
    except (zstandard.ZstdError, *UNREADABLE) as error:
        raise _damaged(error) from None
