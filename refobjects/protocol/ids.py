"""Ids of objects, members and deletions."""

from __future__ import annotations

import os
import secrets
import threading
import time
from collections.abc import Iterable
from uuid import UUID

SIZE = 16
NIL = bytes(SIZE)
"""Stands for None where a reference's target is expected."""
MEMBER_BITS = 47
"""Member ids and chain hashes have this many bits, which SQLite stores in six bytes."""


class _Sequence:
    """The 74 free bits of a version 7 UUID: random for each process, then counted up.

    Ids made together sort together, which keeps index inserts local and messages small.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.first = self.value = secrets.randbits(73)

    def next(self) -> int:
        with self.lock:
            self.value += 1
            return self.value


_sequence = _Sequence()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_sequence.reset)


def new_id() -> UUID:
    """A version 7 UUID (RFC 9562)."""
    free = _sequence.next()
    high = (time.time_ns() // 1_000_000) << 16 | 0x7000 | (free >> 62) & 0xFFF
    return UUID(int=high << 64 | 1 << 63 | free & ((1 << 62) - 1))


def chosen(some: Iterable[bytes]) -> list[bytes]:
    """Those of these ids that `new_id` did not give in this process. Others may choose them too."""
    first, last = _free_bits(_sequence.first), _free_bits(_sequence.value)
    return [id for id in some if not first < id[6:] <= last]


def _free_bits(free: int) -> bytes:
    """An id from its seventh byte on, where the time ends."""
    return ((0x7000 | free >> 62) << 64 | 1 << 63 | free & ((1 << 62) - 1)).to_bytes(SIZE - 6)


def unpack(packed: bytes) -> list[bytes]:
    """Cuts ids that were joined end to end."""
    return [packed[at : at + SIZE] for at in range(0, len(packed), SIZE)]


def deletion_id(author: int, counter: int, salt: int) -> bytes:
    """A deletion's id holds its dot, so a replica can tell a finished one from an unknown one."""
    return (author << 80 | counter << 32 | salt & 0xFFFFFFFF).to_bytes(SIZE)


def deletion_dot(deletion: bytes) -> tuple[int, int]:
    return int.from_bytes(deletion[:6]), int.from_bytes(deletion[6:12])
