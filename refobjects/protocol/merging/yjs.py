"""Reading the outline of a Yjs update, in its first encoding.

pycrdt trusts an update: it reserves whatever memory one asks for, takes any kind of content, and
silently keeps back what builds on unknown characters. So only one that passes here gets to it.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import lru_cache

ROOT = "t"
"""The name of a document's one text."""
_DELETED, _STRING = 1, 4
_HAS_LEFT, _HAS_RIGHT = 0x80, 0x40
_CLIENTS, _CLOCKS = 1 << 53, 1 << 31
_NUMBER = re.compile(rb"[\x80-\xff]*[\x00-\x7f]")


@dataclass
class Outline:
    """By client, in the units of its clock."""

    adds: dict[int, range] = field(default_factory=dict)
    names: dict[int, int] = field(default_factory=dict)
    """How far the characters reach that it builds on, or deletes."""

    def name(self, client: int, stop: int) -> None:
        self.names[client] = max(stop, self.names.get(client, 0))


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._data):
            raise ValueError("a text update is cut short")
        return self._data[self._at - count : self._at]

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

    def finish(self) -> None:
        if self._at != len(self._data):
            raise ValueError("bytes follow a text update")


def clocks(state_vector: bytes) -> dict[int, int]:
    """Of a document that pycrdt holds. It has a client for each edit that was ever made."""
    numbers = list(map(_number, _NUMBER.findall(state_vector)))
    return dict(zip(numbers[1::2], numbers[2::2], strict=True))


@lru_cache(maxsize=1 << 14)
def _number(data: bytes) -> int:
    return _Reader(data).number(_CLIENTS)


def outline(update: bytes) -> Outline:
    """Raises `ValueError` unless it is whole, and only inserts and deletes plain text."""
    reader, found = _Reader(update), Outline()
    for _ in range(reader.number()):
        count, client, start = reader.number(), reader.number(_CLIENTS), reader.number()
        stop = start + sum(_item(reader, found) for _ in range(count))
        if client in found.adds or not start < stop < _CLOCKS:
            raise ValueError("a text update repeats a client, or gives it no sound length")
        found.adds[client] = range(start, stop)
        found.name(client, stop)
    for _ in range(reader.number()):
        client = reader.number(_CLIENTS)
        for _ in range(reader.number()):
            found.name(client, reader.number() + reader.number())
    reader.finish()
    return found


def _item(reader: _Reader, found: Outline) -> int:
    """Reads one insertion, and returns its length."""
    (info,) = reader.take(1)
    content = info & ~(_HAS_LEFT | _HAS_RIGHT)
    if content not in (_DELETED, _STRING):
        raise ValueError("a text update holds something that is no text")
    for _ in range((info & (_HAS_LEFT | _HAS_RIGHT)).bit_count()):
        found.name(reader.number(_CLIENTS), reader.number() + 1)
    if info == content and (reader.number() != 1 or reader.text() != ROOT):
        raise ValueError("a text update is for another text")
    length = reader.number() if content == _DELETED else len(reader.text().encode("utf-16-le")) // 2
    if not length:
        raise ValueError("a text update inserts nothing")
    return length
