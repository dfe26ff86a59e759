"""`_ro_cycle`: the acyclic Refs that show None, because each is the latest of a cycle."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from refobjects.store import sql
from refobjects.store.outrefs import SourceField
from refobjects.store.store import Store, new_mark


def breaks(store: Store) -> set[SourceField]:
    rows = store.db.execute("SELECT source, field FROM _ro_cycle") if store.format > 1 else ()
    return set(map(SourceField._make, rows))


def in_field(store: Store, field: int) -> set[int]:
    return {one.source for one in breaks(store) if one.field == field}


def set_field(store: Store, field: int, sources: Collection[int]) -> None:
    store.db.execute("DELETE FROM _ro_cycle WHERE field = ?", (field,))
    store.db.executemany("INSERT INTO _ro_cycle VALUES (?, ?)", [(one, field) for one in sources])
    store.state.conflict_mark = new_mark()


def remove_objects(store: Store, numbers: Iterable[int]) -> None:
    if store.format > 1:
        query = f"DELETE FROM _ro_cycle WHERE source IN {sql.EACH}"
        store.db.execute(query, (sql.listed(numbers),))
