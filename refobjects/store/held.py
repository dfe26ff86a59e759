"""`_ro_held`: the pieces of entries that have arrived, and cannot be applied yet.

`engine/inbox.py` decides which entries wait here, and when their turn has come.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from refobjects.protocol.clocks import Dot
from refobjects.protocol.messages import Span
from refobjects.store import log, sql
from refobjects.store.store import Store


class Whole(NamedTuple):
    """An entry whose pieces are all here."""

    pieces: int
    before: int
    hash: int
    """The chain's hash before the entry, and after it."""


class Size(NamedTuple):
    pieces: int
    bytes: float


def put(store: Store, span: Span, counter: int, before: int, hash: int, data: bytes) -> None:
    """Holds one piece out of a span. Any pieces of another version of its entry go."""
    dot = (span.author, counter)
    store.db.execute(
        "DELETE FROM _ro_held WHERE author = ? AND counter = ? AND (hash, pieces) != (?, ?)",
        (*dot, hash, span.pieces),
    )
    store.db.execute(
        "INSERT OR IGNORE INTO _ro_held VALUES (?, ?, ?, ?, ?, ?, ?)",
        (*dot, span.piece, span.pieces, before, hash, data),
    )


def authors(store: Store) -> list[int]:
    return sql.column(store.db.execute("SELECT DISTINCT author FROM _ro_held"))


def begun(store: Store) -> list[Dot]:
    """The entries whose first piece, and so whose head, is here."""
    return store.db.execute("SELECT author, counter FROM _ro_held WHERE piece = 0").fetchall()


def whole(store: Store, author: int, counter: int) -> Whole | None:
    have, pieces, before, hash = store.db.execute(
        "SELECT count(*), pieces, before, hash FROM _ro_held WHERE author = ? AND counter = ?",
        (author, counter),
    ).fetchone()
    return Whole(pieces, before, hash) if have == pieces else None


def leading_pieces(store: Store, author: int, counter: int) -> int:
    """How many of an entry's pieces are here, from its first on and without a gap."""
    query = "SELECT piece FROM _ro_held WHERE author = ? AND counter = ? ORDER BY piece"
    rows = store.db.execute(query, (author, counter))
    return sum(index == piece for index, (piece,) in enumerate(rows))


def pieces(store: Store, author: int, counter: int) -> Iterator[bytes]:
    return log.pieces(store, author, counter, "_ro_held")


def count_entries(store: Store) -> int:
    query = "SELECT count(*) FROM (SELECT DISTINCT author, counter FROM _ro_held)"
    return int(store.db.execute(query).fetchone()[0])


def size(store: Store) -> Size:
    query = "SELECT count(*), total(length(data)) FROM _ro_held"
    return Size._make(store.db.execute(query).fetchone())


def remove(store: Store, author: int, counter: int) -> None:
    store.db.execute("DELETE FROM _ro_held WHERE author = ? AND counter = ?", (author, counter))


def remove_before(store: Store, author: int, counter: int) -> None:
    store.db.execute("DELETE FROM _ro_held WHERE author = ? AND counter < ?", (author, counter))


def remove_authors(store: Store, authors: Iterable[int]) -> None:
    store.db.executemany("DELETE FROM _ro_held WHERE author = ?", zip(authors))


def clear(store: Store) -> None:
    store.db.execute("DELETE FROM _ro_held")
