"""`_ro_log`, the entries that are not stable yet. `_ro_run` and `_ro_newer` outlive it."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from msgspec import Struct

from refobjects.protocol.messages import Span
from refobjects.store import sql
from refobjects.store.store import Store

_PIECES = "SELECT author, counter, piece, pieces, hash, data FROM _ro_log"


class EntryRow(NamedTuple):
    author: int
    counter: int
    pieces: int
    hash: int
    position: int
    """Of its first piece, in the order of application. The others follow it."""


class Piece(Struct, frozen=True):
    author: int
    counter: int
    piece: int
    pieces: int
    hash: int
    """The chain's hash after the whole entry."""
    data: bytes

    def span(self, before: int) -> Span:
        """This piece alone. `before` is the chain's hash before its entry."""
        return Span(
            self.author, self.counter, before, self.hash, [self.data], self.piece, self.pieces
        )


class Run(NamedTuple):
    start: int
    hash: int
    """The chain's hash after its first entry."""
    stop: int
    """The counter of its last entry."""


_ENTRIES = f"SELECT {', '.join(EntryRow._fields)} FROM _ro_log"


class Appender:
    """Gathers small entries, to insert them together."""

    def __init__(self, store: Store) -> None:
        self._db = store.db
        self._rows: list[tuple[int, int, int, int, int, bytes]] = []
        self._size = 0

    def append(
        self, author: int, counter: int, hash: int, count: int, data: Iterable[bytes]
    ) -> None:
        for index, piece in enumerate(data):
            self._rows.append((author, counter, index, count, hash, piece))
            self._size += len(piece) + 200
            if self._size > 1 << 22:
                self.flush()

    def flush(self) -> None:
        if self._rows:
            self._db.executemany("INSERT INTO _ro_log VALUES (NULL, ?, ?, ?, ?, ?, ?)", self._rows)
            self._rows, self._size = [], 0


def entry(store: Store, author: int, counter: int) -> EntryRow:
    query = f"{_ENTRIES} WHERE author = ? AND counter = ? AND piece = 0"
    return EntryRow._make(store.db.execute(query, (author, counter)).fetchone())


def all_entries(store: Store) -> list[EntryRow]:
    """In the order of their application."""
    return list(
        map(EntryRow._make, store.db.execute(f"{_ENTRIES} WHERE piece = 0 ORDER BY position"))
    )


def from_position(store: Store, position: int) -> Generator[Piece]:
    """Every author's pieces from there on, in the order of their application."""
    return sql.streamed(store.db.execute(f"{_PIECES} WHERE position >= ?", (position,)), Piece)


def of_author(store: Store, author: int, counter: int, piece: int) -> Generator[Piece]:
    """One author's pieces, from a given one on."""
    query = f"{_PIECES} WHERE author = ? AND (counter, piece) >= (?, ?) ORDER BY counter, piece"
    return sql.streamed(store.db.execute(query, (author, counter, piece)), Piece)


def pieces(store: Store, author: int, counter: int, table: str = "_ro_log") -> Iterator[bytes]:
    """The data of an entry's pieces, read one at a time and with no cursor left open."""
    query = f"SELECT data, pieces FROM {table} WHERE author = ? AND counter = ? AND piece = ?"
    index, count = 0, 1
    while index < count:
        data, count = store.db.execute(query, (author, counter, index)).fetchall()[0]
        yield data
        index += 1


def hash_at(store: Store, author: int, counter: int) -> int | None:
    """The chain's hash after an entry, if this replica still knows it."""
    member = store.group.members[author]
    if counter == member.counter:
        return member.hash
    if counter == member.stable:
        return member.stable_hash
    query = "SELECT hash FROM _ro_log WHERE author = ? AND counter = ? AND piece = 0"
    row = store.db.execute(query, (author, counter)).fetchone()
    return row[0] if row else None


def trim(store: Store, frontier: dict[int, int]) -> None:
    store.db.executemany("DELETE FROM _ro_log WHERE author = ? AND counter <= ?", frontier.items())


def note_newer(store: Store, author: int, counter: int) -> None:
    """Notes an entry that has an effector which format 1 lacks."""
    store.require_format(2)
    store.db.execute("INSERT OR IGNORE INTO _ro_newer VALUES (?, ?)", (author, counter))


def first_newer(store: Store) -> dict[int, int]:
    """By author, the first such entry. No later one can be applied without it."""
    return dict(store.db.execute("SELECT * FROM _ro_newer")) if store.format > 1 else {}


def start_run(store: Store, author: int, counter: int, hash: int) -> None:
    store.db.execute("INSERT INTO _ro_run VALUES (?, ?, ?)", (author, counter, hash))


def run_at(store: Store, author: int, counter: int) -> tuple[int, int] | None:
    """The (start, hash) of the run that holds an entry, if this replica still knows it."""
    query = "SELECT max(start), hash FROM _ro_run WHERE author = ? AND start <= ?"
    start, hash = store.db.execute(query, (author, counter)).fetchone()
    return (start, hash) if start else None


def runs(store: Store, author: int) -> list[Run]:
    """An author's runs, oldest first."""
    query = "SELECT start, hash FROM _ro_run WHERE author = ? ORDER BY start"
    rows = store.db.execute(query, (author,)).fetchall()
    stops = [start - 1 for start, _ in rows[1:]] + [store.group.vector.get(author, 0)]
    return [Run(start, hash, stop) for (start, hash), stop in zip(rows, stops, strict=False)]
