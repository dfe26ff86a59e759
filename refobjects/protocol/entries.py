"""An entry's bytes: a head, then its effectors, each a length and a MessagePack value.

The dot and the hash are not in the bytes. They follow from the entry's place in its author's chain.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b
from typing import Annotated

import msgspec
from msgspec import Meta

from refobjects.errors import BadMessage, WriteRefused
from refobjects.protocol import ids, limits
from refobjects.protocol.clocks import MAX_TIME, Vector
from refobjects.protocol.effectors import Counter, Effector, MemberId, Merge, Record, on_wire
from refobjects.protocol.merging import cells

Revision = Annotated[str, Meta(max_length=limits.REVISION)]


class Head(Record):
    time: Annotated[int, Meta(ge=0, le=MAX_TIME)]
    past: Annotated[dict[MemberId, Counter], Meta(max_length=limits.MEMBERS)]
    """The counters that have risen since the author's previous entry."""
    revision: Revision
    needs: Revision
    """The revision that a replica with models must have reached to apply this entry."""
    opens: bool
    """The first entry since the file was opened: where a copy or a backup can branch off."""


@dataclass(slots=True)
class Origin:
    """The entry that an effector belongs to. `past` includes the entry's own dot."""

    author: int
    counter: int
    time: int
    past: Vector
    revision: str = ""

    def saw(self, author: int, counter: int) -> bool:
        return self.past.get(author, 0) >= counter


_encode = msgspec.msgpack.Encoder().encode
_decode_head = msgspec.msgpack.Decoder(Head).decode
_decode_effector = msgspec.msgpack.Decoder(Effector).decode
_decode_merge = msgspec.msgpack.Decoder(Merge).decode
_decode_shallow = msgspec.msgpack.Decoder(
    Annotated[list[msgspec.Raw], Meta(max_length=limits.SPARSE_VALUES)]
).decode
_ARRAY_TAGS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError)
"""What decoding raises for bytes that do not fit their type."""


def block(value: Head | Effector) -> bytes:
    """Reads back what it has encoded: an entry that no peer can decode would stop sync for good."""
    try:
        if isinstance(value, Head):
            _decode_head(data := _encode(value))
        elif len(data := _encode(on_wire(value))) <= limits.EFFECTOR:
            _decode_effector(data)
    except (*UNREADABLE, TypeError, OverflowError) as error:
        raise WriteRefused(
            f"This write cannot be synced ({error}). A value must be text, bytes, a float or a "
            "64-bit integer by the time it reaches SQLite, and names must be within the limits."
        ) from None
    return len(data).to_bytes(4) + data


def chain(before: int, pieces: Iterable[bytes]) -> int:
    """The hash of an entry, given that of its author's previous one. It detects accidents only."""
    digest = blake2b(before.to_bytes(6), digest_size=6)
    for piece in pieces:
        digest.update(piece)
    return int.from_bytes(digest.digest()) >> (48 - ids.MEMBER_BITS)


def cut(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Joins blocks and cuts them into pieces."""
    rest = bytearray()
    for data in blocks:
        rest += data
        while len(rest) > limits.PIECE:
            yield bytes(rest[: limits.PIECE])
            del rest[: limits.PIECE]
    yield bytes(rest)


def read(pieces: Iterable[bytes]) -> tuple[Head, Iterator[Effector]]:
    """Decodes the head now, and the effectors one at a time."""
    blocks = _blocks(pieces)
    try:
        head = _decode_head(next(blocks, b""))
    except UNREADABLE as error:
        raise malformed(error) from None
    return head, map(_effector, blocks)


def malformed(cause: object) -> BadMessage:
    return BadMessage(
        f"An entry is malformed ({cause}). Nothing was applied; run check() on the sender."
    )


def _effector(data: bytes | bytearray) -> Effector:
    try:
        effector: Effector = _decode_effector(data)
    except UNREADABLE as error:
        raise malformed(error) from None
    return effector


def _blocks(pieces: Iterable[bytes]) -> Iterator[bytearray]:
    rest = bytearray()
    for piece in pieces:
        rest += piece
        while len(rest) >= 4:
            size = int.from_bytes(rest[:4])
            if size > limits.EFFECTOR:
                raise malformed(f"an effector of {size} bytes is over the limit")
            if len(rest) < 4 + size:
                break
            yield _take(rest, size)  # No name keeps a large block alive while it is applied.
    if rest:
        raise malformed("it ends inside an effector")


def _take(rest: bytearray, size: int) -> bytearray:
    data = rest[4 : 4 + size]
    del rest[: 4 + size]
    if size > limits.DENSE_EFFECTOR and not is_sparse(data):
        raise malformed("a large effector holds too many values")
    return data


def is_sparse(data: bytes | bytearray | memoryview) -> bool:
    """Whether an effector holds few values, found without building them."""
    level, count = [memoryview(data)], 0
    for _ in range(limits.NESTING):
        below: list[memoryview] = []
        for array in level:
            try:
                items = _decode_shallow(array)
            except UNREADABLE:
                return False
            count += len(items)
            if count > limits.SPARSE_VALUES:
                return False
            below += (view for item in items if (view := memoryview(item))[0] in _ARRAY_TAGS)
        level = below
    return not level and _has_sparse_changes(data)


def _has_sparse_changes(data: bytes | bytearray | memoryview) -> bool:
    """A change to a merged field has values of its own, inside its bytes."""
    left = limits.SPARSE_VALUES
    with suppress(*UNREADABLE):  # It is no `Merge`, or is refused as soon as it is read.
        merge = _decode_merge(data)
        for change in merge.changes:
            if (left := left - cells.size(merge.kind, change, left)) < 0:
                return False
    return True
