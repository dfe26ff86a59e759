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
_STAMPS_PER_TICK = 256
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
    return max(clock + 1, wall_time(seconds))


def stamp(time: int) -> int:
    """The stamp of an ordinary write. The gap to the next one leaves room for `weak_stamp`."""
    return time * _STAMPS_PER_TICK


def weak_stamp(seen: int) -> int:
    """A stamp that beats the write stamped `seen`, and loses to every write that beats that one."""
    return seen + 1


def is_weak(stamp: int) -> bool:
    return stamp % _STAMPS_PER_TICK != 0
