"""`_ro_deletion`, `_ro_hidden` and `_ro_reliance`: deletions, their groups, and their reliances.

A pending or cancelled deletion has a row, and a done one has none. Only a pending one has a group.
`engine/deletion_lifecycle.py` has the rules by which a deletion goes from one state to the next.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from refobjects.protocol import ids
from refobjects.protocol.clocks import Vector
from refobjects.protocol.entries import Origin
from refobjects.store import sql
from refobjects.store.merging import trash
from refobjects.store.store import Store

DeletionStatus = Literal["pending", "trashed", "done", "cancelled"]


class Cause(Struct, array_like=True, frozen=True):
    """The reference that cancelled a deletion."""

    author: int
    model: str
    field: str
    source: bytes | None
    """None if the source had been purged by then."""
    target_model: str
    target: bytes


class DeletionRow(NamedTuple):
    number: int
    id: bytes
    author: int
    counter: int
    time: int
    model: str
    object: bytes
    """The model and the id of the first object that it named."""
    size: int
    packed_cause: bytes | None
    """None while it is pending."""

    @property
    def cause(self) -> Cause | None:
        return decode_cause(self.packed_cause) if self.packed_cause else None


class Hiding(NamedTuple):
    """A pending deletion, by its number and its dot, with an object that it hides."""

    deletion: int
    author: int
    counter: int
    object: int


_HIDINGS = f"""
    FROM _ro_hidden h CROSS JOIN _ro_deletion d ON d.number = h.deletion
    WHERE h.object IN {sql.EACH}"""
_LEFT_DANGLING = """
    SELECT 1 FROM _ro_hidden h CROSS JOIN _ro_inref i ON i.target = h.object
    WHERE h.deletion = ? AND i.drop_author IS NULL AND i.loose IS NULL
        AND NOT EXISTS (SELECT 1 FROM _ro_hidden WHERE object = i.source) LIMIT 1"""


def encode_cause(cause: Cause) -> bytes:
    return msgspec.msgpack.encode(cause)


def decode_cause(data: bytes) -> Cause:
    return msgspec.msgpack.decode(data, type=Cause)


def _select(store: Store, clause: str, *parameters: object) -> list[DeletionRow]:
    rows = store.db.execute(f"SELECT * FROM _ro_deletion {clause}", parameters)
    return list(map(DeletionRow._make, rows))


def recorded(store: Store) -> list[DeletionRow]:
    """The pending and the cancelled deletions, oldest first."""
    return _select(store, "ORDER BY time, id")


def pending(store: Store) -> list[DeletionRow]:
    """Oldest first, and those of one entry in their order."""
    return _select(store, "WHERE cause IS NULL ORDER BY time, number")


def any_unstable(store: Store) -> bool:
    """Whether some deletion waits for news of a member."""
    spans = store.group.frontier, store.group.vector
    return bool(pending_between(store, *spans) or trash.emptied_between(store, *spans))


def pending_between(store: Store, before: Vector, after: Vector) -> list[int]:
    """The numbers of the pending deletions that one vector covers, and an earlier one does not."""
    query = """SELECT number FROM _ro_deletion
        WHERE author = ? AND counter > ? AND counter <= ? AND cause IS NULL"""
    spans = ((author, before.get(author, 0), counter) for author, counter in after.items())
    return [number for span in spans for (number,) in store.db.execute(query, span)]


def by_numbers(store: Store, numbers: Iterable[int]) -> list[DeletionRow]:
    """Oldest first."""
    return _select(store, f"WHERE number IN {sql.EACH} ORDER BY time, number", sql.listed(numbers))


def by_id(store: Store, id: bytes) -> DeletionRow | None:
    return next(iter(_select(store, "WHERE id = ?", id)), None)


def by_id_ending(store: Store, digits: str, limit: int) -> list[DeletionRow]:
    """The recorded deletions whose ids end in these hexadecimal digits."""
    return _select(store, "WHERE hex(id) LIKE ? ORDER BY id LIMIT ?", f"%{digits}", limit)


def pending_of(store: Store, number: int) -> list[DeletionRow]:
    """The pending deletions that name an object."""
    clause = "WHERE number IN (SELECT deletion FROM _ro_hidden WHERE object = ?) ORDER BY time"
    return _select(store, clause, number)


def cancelled_of(store: Store, id: bytes) -> list[DeletionRow]:
    """The cancelled deletions that named an object first."""
    return _select(store, "WHERE object = ? AND cause IS NOT NULL ORDER BY time", id)


def status(store: Store, id: bytes) -> DeletionStatus | None:
    """None for a deletion that has not reached this replica."""
    if row := by_id(store, id):
        if row.packed_cause:
            return "cancelled"
        return "trashed" if trash.unemptied(store, [row.number]) else "pending"
    author, counter = ids.deletion_dot(id)
    return "done" if 0 < counter <= store.group.vector.get(author, 0) else None


def hidden(store: Store, numbers: Iterable[int]) -> set[int]:
    """Those of these objects that a pending deletion names."""
    query = f"SELECT object FROM _ro_hidden WHERE object IN {sql.EACH}"
    return {number for (number,) in store.db.execute(query, (sql.listed(numbers),))}


def any_hidden(store: Store) -> bool:
    return bool(store.db.execute("SELECT 1 FROM _ro_hidden LIMIT 1").fetchall())


def hidings(store: Store, numbers: Iterable[int]) -> Iterator[Hiding]:
    """One for each of these objects and each deletion that hides it."""
    query = f"SELECT d.number, d.author, d.counter, h.object {_HIDINGS}"
    return map(Hiding._make, store.db.execute(query, (sql.listed(numbers),)))


def hidings_by_deletion(store: Store, numbers: Iterable[int]) -> list[Hiding]:
    """One for each deletion that hides any of these objects."""
    query = f"SELECT d.number, d.author, d.counter, min(h.object) {_HIDINGS} GROUP BY d.number"
    return list(map(Hiding._make, store.db.execute(query, (sql.listed(numbers),))))


def groups(store: Store, deletions: Iterable[int]) -> list[int]:
    """The objects that these deletions hide."""
    query = f"SELECT DISTINCT object FROM _ro_hidden WHERE deletion IN {sql.EACH}"
    return sql.column(store.db.execute(query, (sql.listed(deletions),)))


def count_by_model(store: Store, id: bytes) -> dict[int, int]:
    """How many objects of each model a deletion hides."""
    rows = store.db.execute(
        """SELECT o.model, count(*) FROM _ro_deletion d JOIN _ro_hidden h ON h.deletion = d.number
        JOIN _ro_object o ON o.number = h.object WHERE d.id = ? GROUP BY o.model""",
        (id,),
    )
    return dict(rows)


def leaves_dangling(store: Store, deletion: int) -> bool:
    """Whether an object that is not hidden refers into a deletion's group."""
    return bool(store.db.execute(_LEFT_DANGLING, (deletion,)).fetchall())


def dependants(store: Store, deletion: int) -> list[int]:
    """The deletions that rely on one."""
    query = "SELECT deletion FROM _ro_reliance WHERE relied = ?"
    return sql.column(store.db.execute(query, (deletion,)))


def reliances(store: Store, deletion: int) -> list[int]:
    """The deletions that one relies on."""
    query = "SELECT relied FROM _ro_reliance WHERE deletion = ?"
    return sql.column(store.db.execute(query, (deletion,)))


def relied_on_by(store: Store, id: bytes) -> list[bytes]:
    """The ids of the deletions that one relies on, oldest first."""
    rows = store.db.execute(
        """SELECT relied.id FROM _ro_deletion d JOIN _ro_reliance r ON r.deletion = d.number
        JOIN _ro_deletion relied ON relied.number = r.relied WHERE d.id = ? ORDER BY relied.time""",
        (id,),
    )
    return sql.column(rows)


def add(store: Store, origin: Origin, id: bytes, model: str, first: bytes, size: int) -> int | None:
    """Records a pending deletion. Returns its number, or None if its id is taken."""
    added = store.db.execute(
        "INSERT OR IGNORE INTO _ro_deletion VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, NULL)",
        (id, origin.author, origin.counter, origin.time, model, first, size),
    )
    return added.lastrowid if added.rowcount else None


def add_reliance(store: Store, deletion: int, relied: int) -> None:
    store.db.execute("INSERT OR IGNORE INTO _ro_reliance VALUES (?, ?)", (relied, deletion))


def hide(store: Store, deletion: int, numbers: Iterable[int]) -> None:
    store.db.execute(
        "INSERT INTO _ro_hidden SELECT value, ? FROM json_each(?)",
        (deletion, sql.listed(sorted(numbers))),
    )


def unhide(store: Store, deletion: int) -> list[int]:
    """Empties a deletion's group, and returns what was in it."""
    query = "DELETE FROM _ro_hidden WHERE deletion = ? RETURNING object"
    return sql.column(store.db.execute(query, (deletion,)))


def set_cancelled(store: Store, deletion: int, packed_cause: bytes) -> bytes | None:
    """It then relies on nothing. Returns its id, unless it was cancelled already."""
    query = "UPDATE _ro_deletion SET cause = ? WHERE number = ? AND cause IS NULL RETURNING id"
    changed = sql.column(store.db.execute(query, (packed_cause, deletion)))
    store.db.execute("DELETE FROM _ro_reliance WHERE deletion = ?", (deletion,))
    trash.remove(store, [deletion])
    return changed[0] if changed else None


def remove(store: Store, deletions: Collection[int]) -> None:
    """Removes deletions whose groups are gone."""
    trash.remove(store, deletions)
    listed = sql.listed(deletions)
    for table, column in (
        ("_ro_reliance", "relied"),
        ("_ro_reliance", "deletion"),
        ("_ro_deletion", "number"),
    ):
        store.db.execute(f"DELETE FROM {table} WHERE {column} IN {sql.EACH}", (listed,))


def remove_objects(store: Store, numbers: Iterable[int]) -> None:
    """Takes objects out of every group."""
    store.db.execute(f"DELETE FROM _ro_hidden WHERE object IN {sql.EACH}", (sql.listed(numbers),))
