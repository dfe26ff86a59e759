"""What was amiss with each folder or stream at this file's last sync with it. It never travels.

A note also tells how to see that its trouble is over, since that relay may never be used again.
"""

from __future__ import annotations

from contextlib import suppress

import msgspec
from msgspec import Struct

from refobjects.protocol.clocks import Vector
from refobjects.store import local_values
from refobjects.store.store import Store

_KEY = "relay-note:"


class Note(Struct, omit_defaults=True):
    unsent: Vector = {}
    """The last of the entries that it had no room for."""
    unread: Vector = {}
    """The last of the entries in its items that were damaged, or could not be read."""
    absent: Vector = {}
    """The last of the entries that its other users reported, and that it did not hold."""
    waiting: dict[int, int] = {}
    """By tag, the clock time since which an item could not be read."""
    strangers: int = 0
    """The clock time since which it has held other groups' items, and no other member's."""


def every(store: Store) -> dict[str, Note]:
    """By the relay's address."""
    notes = {}
    for key, value in local_values.with_prefix(store, _KEY).items():
        with suppress(msgspec.DecodeError):
            notes[key.removeprefix(_KEY)] = msgspec.msgpack.decode(value, type=Note)
    return notes


def put(store: Store, where: str, note: Note) -> None:
    local_values.put(store, _KEY + where, None if note == Note() else msgspec.msgpack.encode(note))
