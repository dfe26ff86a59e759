"""`_ro_trash`: the pending deletions that went to the trash, and the entries that emptied them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from refobjects.protocol.clocks import Dot, Vector
from refobjects.store import sql
from refobjects.store.store import Store


class Trashed(NamedTuple):
    period: int
    due: int
    emptied: Dot | None


def of(store: Store, deletions: Iterable[int]) -> dict[int, Trashed]:
    """By deletion, for those of them that went to the trash."""
    if store.format < 2:
        return {}
    query = f"SELECT * FROM _ro_trash WHERE deletion IN {sql.EACH}"
    return {
        deletion: Trashed(period, due, (author, counter) if author else None)
        for deletion, period, due, author, counter in store.db.execute(
            query, (sql.listed(deletions),)
        )
    }


def unemptied(store: Store, among: Iterable[int] | None = None) -> set[int]:
    """The deletions that are in the trash."""
    if among is not None:
        return {deletion for deletion, one in of(store, among).items() if not one.emptied}
    return set(due_by(store, 1 << 62))


def due_by(store: Store, time: int) -> list[int]:
    query = "SELECT deletion FROM _ro_trash WHERE empty_author IS NULL AND due <= ?"
    return sql.column(store.db.execute(query, (time,))) if store.format > 1 else []


def emptied_between(store: Store, before: Vector, after: Vector) -> list[int]:
    """The deletions whose emptying one vector covers, and an earlier one does not."""
    query = """SELECT deletion FROM _ro_trash
        WHERE empty_author = ? AND empty_counter > ? AND empty_counter <= ?"""
    if store.format < 2:
        return []
    spans = ((author, before.get(author, 0), counter) for author, counter in after.items())
    return [deletion for span in spans for (deletion,) in store.db.execute(query, span)]


def add(store: Store, deletion: int, period: int, now: int) -> None:
    query = "INSERT OR IGNORE INTO _ro_trash VALUES (?, ?, ?, NULL, NULL)"
    store.db.execute(query, (deletion, period, now + period))


def restart(store: Store, now: int) -> None:
    """For a newcomer, which has only now come to know them."""
    if store.format > 1:
        store.db.execute("UPDATE _ro_trash SET due = ? + period", (now,))


def set_emptied(store: Store, deletion: int, dot: Dot) -> None:
    store.db.execute(
        "UPDATE _ro_trash SET (empty_author, empty_counter) = (?, ?) "
        "WHERE deletion = ? AND empty_author IS NULL",
        (*dot, deletion),
    )


def remove(store: Store, deletions: Iterable[int]) -> None:
    if store.format > 1:
        query = f"DELETE FROM _ro_trash WHERE deletion IN {sql.EACH}"
        store.db.execute(query, (sql.listed(deletions),))
