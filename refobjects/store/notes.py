"""`_ro_note`: each member's latest note on each topic."""

from __future__ import annotations

from typing import NamedTuple

from refobjects.store.store import Store


class Size(NamedTuple):
    notes: int
    bytes: float


def get(store: Store, topic: str, member: int) -> bytes | None:
    query = "SELECT value FROM _ro_note WHERE topic = ? AND member = ?"
    row = store.db.execute(query, (topic, member)).fetchone()
    return row[0] if row else None


def on_topic(store: Store, topic: str) -> dict[int, bytes]:
    """By member."""
    return dict(store.db.execute("SELECT member, value FROM _ro_note WHERE topic = ?", (topic,)))


def of_member(store: Store, member: int) -> dict[str, bytes]:
    """By topic."""
    return dict(store.db.execute("SELECT topic, value FROM _ro_note WHERE member = ?", (member,)))


def size(store: Store, topic: str) -> Size:
    query = "SELECT count(*), total(length(value)) FROM _ro_note WHERE topic = ?"
    return Size._make(store.db.execute(query, (topic,)).fetchone())


def put(store: Store, topic: str, member: int, value: bytes) -> None:
    store.db.execute("INSERT OR REPLACE INTO _ro_note VALUES (?, ?, ?)", (topic, member, value))
