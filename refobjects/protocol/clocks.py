"""Version vectors and the hybrid logical clock.

A dot (author, counter) names an entry. A vector holds each author's highest counter, and leaves
out authors at zero. A clock time is in microseconds, and exceeds every time in its past.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime

Dot = tuple[int, int]
Vector = dict[int, int]

MAX_COUNTER = (1 << 47) - 1
MAX_TIME = (1 << 55) - 1
_MAX_WALL = 1 << 54
_LAST_SECOND = 253402300799
_STAMPS_PER_TIME = 256
_TICK = 128
"""The least step of the clock. It keeps the order of edits in the stamps that stem from them."""
EDITED = (MAX_TIME >> 10) * _STAMPS_PER_TIME
"""Stamps from here on stem from a user's edit, and smaller ones from creations and backfills."""
DATED = 1 << 32
"""Stamps from here on stem from some time."""
STAND_IN = -1
"""In place of a stamp: the field has no value yet, and its column shows the field's fill."""
SKEW = 3600 * 1_000_000
"""A clock this far ahead of ours is worth a warning."""


def covers(vector: Mapping[int, int], other: Mapping[int, int]) -> bool:
    get = vector.get
    return all(get(author, 0) >= counter for author, counter in other.items())


def join(vector: Mapping[int, int], other: Mapping[int, int]) -> Vector:
    merged = dict(vector)
    for author, counter in other.items():
        if counter > merged.get(author, 0):
            merged[author] = counter
    return merged


def wall_time(seconds: float) -> int:
    return min(max(int(seconds * 1000), 0) * 1000, _MAX_WALL)


def moment(time: int) -> datetime:
    return datetime.fromtimestamp(min(time / 1e6, _LAST_SECOND), UTC)


def tick(clock: int, seconds: float) -> int:
    return max(clock + _TICK, wall_time(seconds))


def stamp(time: int) -> int:
    """The stamp of an edit. The gap to the next one leaves room for `weak_stamp`."""
    return time * _STAMPS_PER_TIME


def weak_stamp(seen: int) -> int:
    """A stamp that beats the write stamped `seen`, and loses to every write that beats that one."""
    return seen + 1


def is_weak(stamp: int) -> bool:
    return stamp % _STAMPS_PER_TIME != 0


def edit_stamp(stamp: int) -> int:
    """The stamp of the edit that a weak one stems from."""
    return stamp - stamp % _STAMPS_PER_TIME


def stems_from_same_edit(stamp: int, other: int) -> bool:
    return stamp // _STAMPS_PER_TIME == other // _STAMPS_PER_TIME


def creation_stamp(time: int) -> int:
    """Orders the values that two creations give one id. It loses to any edit, and its results."""
    return time >> 4 | 1


def filled_stamp(source: int) -> int:
    """For a value that a backfill derives from the write stamped `source`, which lives on.

    It keeps the order of such writes, and loses to any edit.
    """
    if source >= EDITED:
        return (source >> 10) + 2 * min(source % _STAMPS_PER_TIME, 7) | 1
    return moved_stamp(source)


def moved_stamp(source: int) -> int:
    """For a value that takes over from the write stamped `source`, and keeps its place in time.

    One that stems from no time at all moves on by as much as in release 1.
    """
    if source >= EDITED:
        return weak_stamp(source)
    return (source + (2 if source >= DATED else _STAMPS_PER_TIME)) | 1
