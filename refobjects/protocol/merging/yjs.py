"""Reading a Yjs update, in its first encoding.

pycrdt trusts an update: it reserves whatever memory one asks for, takes any kind of content, and
silently keeps back what builds on unknown characters. So only one that passes here gets to it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

ROOT = "t"
"""The name of a document's one text."""
_DELETED, _STRING = 1, 4
_HAS_LEFT, _HAS_RIGHT = 0x80, 0x40
_CLIENTS, _CLOCKS = 1 << 53, 1 << 31
_NUMBER = re.compile(rb"[\x80-\xff]*[\x00-\x7f]")
Place = tuple[int, int]
"""Between two characters: a client, and how many of its characters come before."""


class Insertion(NamedTuple):
    client: int
    start: int
    stop: int
    left: Place | None
    right: Place | None
    """After the character that its author had on its left, and before the one on its right."""
    deleted: bool

    def continues(self, before: Insertion) -> bool:
        joins = self.left == (self.client, self.start) == (before.client, before.stop)
        return joins and (self.right, self.deleted) == (before.right, before.deleted)


class Deleted(NamedTuple):
    client: int
    start: int
    stop: int


@dataclass
class Outline:
    """By client, in the units of its clock."""

    adds: dict[int, range] = field(default_factory=dict)
    names: dict[int, int] = field(default_factory=dict)
    """How far the characters reach that it builds on, or deletes."""
    parts: int = 0
    """Its insertions and its deleted stretches."""

    def name(self, client: int, stop: int) -> None:
        self.names[client] = max(stop, self.names.get(client, 0))


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self.at = data, 0

    def take(self, count: int) -> bytes:
        self.at += count
        if self.at > len(self._data):
            raise ValueError("a text update is cut short")
        return self._data[self.at - count : self.at]

    def number(self, limit: int = _CLOCKS) -> int:
        value = 0
        for shift in range(0, 56, 7):
            (byte,) = self.take(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80 and value < limit:
                return value
            if byte < 0x80:
                break
        raise ValueError("a number in a text update is out of range")

    def text(self) -> str:
        return self.take(self.number()).decode()

    def since(self, earlier: int) -> bytes:
        return self._data[earlier : self.at]

    def finish(self) -> None:
        if self.at != len(self._data):
            raise ValueError("bytes follow a text update")


def clocks(state_vector: bytes) -> dict[int, int]:
    """Of a document that pycrdt holds. It has a client for each insertion that was ever made."""
    numbers = list(map(_number, _NUMBER.findall(state_vector)))
    return dict(zip(numbers[1::2], numbers[2::2], strict=True))


@lru_cache(maxsize=1 << 14)
def _number(data: bytes) -> int:
    return _Reader(data).number(_CLIENTS)


def read(update: bytes) -> Iterator[Insertion | Deleted]:
    """Raises `ValueError` unless it is whole, and only inserts and deletes plain text."""
    reader, clients = _Reader(update), set()
    for _ in range(reader.number()):
        count, client, clock = reader.number(), reader.number(_CLIENTS), reader.number()
        if not count or client in clients:
            raise ValueError("a text update repeats a client, or gives it nothing")
        clients.add(client)
        for _ in range(count):
            yield (insertion := _insertion(reader, client, clock))
            clock = insertion.stop
    for _ in range(reader.number()):
        client = reader.number(_CLIENTS)
        for _ in range(reader.number()):
            start = reader.number()
            yield Deleted(client, start, start + reader.number())
    reader.finish()


def _insertion(reader: _Reader, client: int, start: int) -> Insertion:
    (info,) = reader.take(1)
    content = info & ~(_HAS_LEFT | _HAS_RIGHT)
    if content not in (_DELETED, _STRING):
        raise ValueError("a text update holds something that is no text")
    left = (reader.number(_CLIENTS), reader.number() + 1) if info & _HAS_LEFT else None
    right = (reader.number(_CLIENTS), reader.number()) if info & _HAS_RIGHT else None
    if info == content and (reader.number() != 1 or reader.text() != ROOT):
        raise ValueError("a text update is for another text")
    if content == _DELETED:
        length = reader.number()
    elif (length := len(text := reader.text())) * 2 != len(text.encode("utf-16-le")):
        raise ValueError("a text update holds a character that could be cut in half")
    if not start < start + length < _CLOCKS:
        raise ValueError("a text update inserts nothing, or too much")
    return Insertion(client, start, start + length, left, right, content == _DELETED)


def renamed(update: bytes, client_of: Callable[[bytes], int]) -> bytes:
    """One client's edit, with a client for each insertion. None of them may build on another."""
    reader, runs = _Reader(update), []
    _, count, client, _ = reader.number(), reader.number(), reader.number(_CLIENTS), reader.number()
    for _ in range(count):
        start = reader.at
        _insertion(reader, client, 0)
        runs.append(b"\1" + _written(client_of(item := reader.since(start))) + b"\0" + item)
    return b"".join([_written(count), *runs, update[reader.at :]])


def _written(number: int) -> bytes:
    return (
        bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _written(number >> 7)
    )


def outline(update: bytes) -> Outline:
    found = Outline()
    for part in read(update):
        found.parts += 1
        found.name(part.client, part.stop)
        if isinstance(part, Insertion):
            first = found.adds[part.client].start if part.client in found.adds else part.start
            found.adds[part.client] = range(first, part.stop)
            if part.left:
                found.name(*part.left)
            if part.right:
                found.name(part.right[0], part.right[1] + 1)
    return found


def needless_cuts(document: bytes, update: bytes) -> int:
    """At how many places an update cuts a run of characters, and leaves nothing between the two.

    No edit does that. pycrdt joins them again, with a copy of the whole run for each.
    """
    apart: set[Place | None] = {None}
    known: dict[int, int] = {}
    for part in read(document) if document else ():
        if isinstance(part, Insertion):
            apart.update([(part.client, part.start), (part.client, part.stop)])
            known[part.client] = part.stop
    cuts: set[Place | None] = set()
    last: Insertion | None = None
    for part in read(update):
        start, stop = (part.client, part.start), (part.client, part.stop)
        if isinstance(part, Deleted):
            (apart if start < stop else cuts).update([start, stop])
        elif part.stop > known.get(part.client, 0):
            cuts.update([part.left, part.right])
            if part.start >= known.get(part.client, 0):
                apart.add(part.left if part.left == part.right else None)
                apart.add(None if last and part.continues(last) else start)
            known[part.client], last = part.stop, part
    return len(cuts - apart - set(known.items()))
