"""What a medium holds: items that never change, each written by one member.

An item's name says what is in it, so that a listing alone tells a member what to read and what the
medium lacks. It also holds the item's size, which gives away a half-made copy, and a random tag,
so that no two writers ever use one name.
"""

from __future__ import annotations

import re
import secrets
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from msgspec import Struct
from msgspec.structs import astuple

from refobjects.errors import PeerUnavailable
from refobjects.protocol import limits
from refobjects.protocol.clocks import MAX_COUNTER

PATIENCE = 3600.0
"""The seconds for which an unfinished item is left alone: some program may still be copying it."""


class Position(NamedTuple):
    """A point in an author's chain."""

    counter: int
    piece: int


class Item(Struct, frozen=True):
    publisher: int
    tag: int
    size: int

    @property
    def name(self) -> str:
        return "-".join([_LETTERS[type(self)], *(f"{value:x}" for value in astuple(self)[1:])])


class Parcel(Item, frozen=True):
    """A message with consecutive entries of one author, who need not be its publisher."""

    author: int
    start_counter: int
    start_piece: int
    stop_counter: int
    stop_piece: int
    hash: int
    """The chain's hash after the last entry that it holds, whole or in part."""
    time: int
    """The clock time of its first entry. Reading in this order leaves few entries waiting."""

    @property
    def start(self) -> Position:
        return Position(self.start_counter, self.start_piece)

    @property
    def stop(self) -> Position:
        """The first position that it does not hold."""
        return Position(self.stop_counter, self.stop_piece)

    @property
    def last(self) -> int:
        """The counter of the last entry that it holds, whole or in part."""
        return self.stop_counter - (self.stop_piece == 0)


class Summary(Item, frozen=True):
    """A message with no entries: its publisher's report, and those that it passes on."""

    total: int
    """The sum of the publisher's vector."""
    digest: int
    """Equal for two summaries that tell the same."""


class Complaint(Item, frozen=True):
    """An empty item, which asks for a new copy of the damaged one with the same tag."""


class Full(PeerUnavailable):
    """A medium has no room for an item, and holds no part of it. The text is the bare cause."""


class Unreadable(Exception):
    """An item is there, but its bytes are not to be had just now."""

    def __init__(self, cause: str, torn: bool = False) -> None:
        super().__init__(cause)
        self.torn = torn
        """It can be opened, and has another size than its name says."""


class Medium(Protocol):
    """One group's part of a folder or a stream. Each call may raise `PeerUnavailable`."""

    def items(self) -> list[Item]:
        """The items that their publishers have finished, though some may not be readable here."""

    def torn(self) -> Collection[Item]:
        """Those of them that have another size than their names say."""

    def unlisted(self) -> Mapping[int, str]:
        """The members whose items could not be listed, each with the cause."""

    def has_strangers(self) -> bool:
        """Whether another group has items here."""

    def read(self, item: Item) -> bytes | None:
        """None if the item has gone since it was listed. May raise `Unreadable`."""

    def write(self, item: Item, data: bytes) -> None:
        """May raise `Full`."""

    def remove(self, item: Item) -> None: ...

    def sweep(self, publishers: Collection[int]) -> None:
        """Removes the remains of these members' unfinished or duplicated items."""


_LETTERS: dict[type[Item], str] = {Parcel: "e", Summary: "r", Complaint: "x"}
_KINDS = {letter: kind for kind, letter in _LETTERS.items()}
_MEMBER = re.compile("[0-9a-f]{12}")
GROUP = re.compile("[0-9a-f]{32}")
NAME = re.compile("[erx](?:-(?:0|[1-9a-f][0-9a-f]{0,15})){2,}")


def new_tag() -> int:
    return secrets.randbits(56)


def member_name(member: int) -> str:
    return f"{member:012x}"


def parse_member(name: str) -> int | None:
    return int(name, 16) if _MEMBER.fullmatch(name) else None


def parse(publisher: int, name: str) -> Item | None:
    """The item with this name, or None if no member would write it."""
    if not NAME.fullmatch(name):
        return None
    letter, *fields = name.split("-")
    kind = _KINDS[letter]
    if len(fields) != len(kind.__struct_fields__) - 1:
        return None
    item = kind(publisher, *(int(field, 16) for field in fields))
    if isinstance(item, Parcel) and not (1, 0) <= item.start < item.stop <= (MAX_COUNTER, 0):
        return None
    return item if item.size <= limits.RELAYED else None
