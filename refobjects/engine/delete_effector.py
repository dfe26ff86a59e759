"""The life of a deletion.

- It is pending, and hides its group, from its arrival.
- It is cancelled for good by any reference into its group that is concurrent with it, dropped or
  not, in either order of arrival; and by the cancellation of a deletion that it relies on.
- A cancelled deletion keeps its row. A relied-on deletion that has no row is done.
- Once stable it is done: its group is purged, and so is its own row.

Nothing here depends on whether some other purge has happened yet, since replicas purge at
different moments.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from refobjects.engine.footprint import Changes
from refobjects.engine.projection import Projection
from refobjects.protocol import ids
from refobjects.protocol.effectors import Delete
from refobjects.protocol.entries import Origin, malformed
from refobjects.store import links, objects, sql
from refobjects.store.deletion_rows import Cause
from refobjects.store.objects import Objects
from refobjects.store.store import Store, new_mark

_LEFT_DANGLING = """
    SELECT 1 FROM _ro_hidden h CROSS JOIN _ro_inref i ON i.target = h.object
    WHERE h.deletion = ? AND i.drop_author IS NULL AND i.loose IS NULL
        AND NOT EXISTS (SELECT 1 FROM _ro_hidden WHERE object = i.source) LIMIT 1"""
_OF_OBJECTS = (
    ("_ro_parked", "object"),
    ("_ro_stamp", "object"),
    ("_ro_conflict", "source"),
    ("_ro_hidden", "object"),
    ("_ro_object", "number"),
)
_OF_DELETIONS = (
    ("_ro_reliance", "relied"),
    ("_ro_reliance", "deletion"),
    ("_ro_deletion", "number"),
)


class Deletions:
    def __init__(
        self, store: Store, cache: Objects, projection: Projection, changes: Changes
    ) -> None:
        self._store = store
        self._db = store.db
        self._objects = cache
        self._projection = projection
        self._changes = changes
        self._any_pending: bool | None = None

    def start(self, origin: Origin, delete: Delete) -> None:
        if ids.deletion_dot(delete.id) != (origin.author, origin.counter):
            raise malformed("a deletion's id does not match its entry")
        group: set[int] = set()
        for model, packed in delete.objects:
            group.update(
                self._objects.numbers(self._store.catalog.number(model), ids.unpack(packed))
            )
        group.discard(0)
        model, packed = delete.objects[0]
        record = (delete.id, origin.author, origin.counter, origin.time, model, packed[: ids.SIZE])
        inserted = self._db.execute(
            "INSERT OR IGNORE INTO _ro_deletion VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, NULL)",
            (*record, len(group)),
        )
        if not inserted.rowcount:
            raise malformed("a deletion's id is used twice")
        number = inserted.lastrowid or 0
        self._changes.notable = True
        cause = self._rely(number, delete) or self._concurrent_reference(origin, group)
        if cause:
            self.cancel(number, cause)
            return
        self._db.execute(
            "INSERT INTO _ro_hidden SELECT value, ? FROM json_each(?)",
            (number, sql.listed(sorted(group))),
        )
        if self._db.execute(_LEFT_DANGLING, (number,)).fetchall():
            raise malformed("a deletion leaves out an object that refers to its group")
        self._projection.doubtful.update(group)
        self._any_pending = True

    def _rely(self, number: int, delete: Delete) -> bytes | None:
        """Records what a deletion relies on. Returns a cause if any of that is cancelled."""
        for id in ids.unpack(delete.relies_on):
            query = "SELECT number, cause FROM _ro_deletion WHERE id = ?"
            relied, cause = self._db.execute(query, (id,)).fetchone() or (None, None)
            if cause:
                return bytes(cause)
            if relied:
                self._db.execute(
                    "INSERT OR IGNORE INTO _ro_reliance VALUES (?, ?)", (relied, number)
                )
        return None

    def _concurrent_reference(self, origin: Origin, group: set[int]) -> bytes | None:
        newest = self._db.execute(
            "SELECT author, max(counter), source, field, target FROM _ro_inref "
            f"WHERE target IN {sql.EACH} GROUP BY author",
            (sql.listed(group),),
        )
        for author, counter, source, field, target in newest.fetchall():
            if not origin.saw(author, counter):
                return self._cause(author, source, field, target)
        return None

    def referred_to(
        self, origin: Origin, field: int, sources: Sequence[int], targets: list[int]
    ) -> None:
        """Cancels the pending deletions that these new references are concurrent with."""
        if self._any_pending is None:
            self._any_pending = bool(
                self._db.execute("SELECT 1 FROM _ro_hidden LIMIT 1").fetchall()
            )
        if not self._any_pending:
            return
        source_of = dict(zip(targets, sources, strict=True))
        naming = self._naming(source_of)
        for number, author, counter, target in naming:
            if not origin.saw(author, counter):
                self.cancel(number, self._cause(origin.author, source_of[target], field, target))
        if any(origin.saw(author, counter) for _, author, counter, _ in naming):
            hidden = objects.hidden(self._store, [*sources, *targets])
            if any(t in hidden and s not in hidden for s, t in zip(sources, targets, strict=True)):
                raise malformed("a reference names an object that its author had seen deleted")

    def _naming(self, numbers: Iterable[int]) -> list[tuple[int, int, int, int]]:
        """The pending deletions of these objects: number, dot, and one of the objects."""
        return self._db.execute(
            f"""SELECT d.number, d.author, d.counter, min(h.object)
            FROM _ro_hidden h CROSS JOIN _ro_deletion d ON d.number = h.deletion
            WHERE h.object IN {sql.EACH} GROUP BY d.number""",
            (sql.listed(numbers),),
        ).fetchall()

    def _cause(self, author: int, source: int, field: int, target: int) -> bytes:
        found = {o.number: o for o in objects.by_numbers(self._store, {source, target})}
        key = self._store.catalog.key
        source_id = found[source].id if source in found else None
        target_model = key(found[target].model)[0]
        cause = Cause(author, *key(field), source_id, target_model, found[target].id)
        return msgspec.msgpack.encode(cause)

    def cancel(self, number: int, cause: bytes) -> None:
        waiting = [number]
        while waiting:
            number = waiting.pop()
            self._changes.cancelled += self._column(
                "UPDATE _ro_deletion SET cause = ? WHERE number = ? AND cause IS NULL RETURNING id",
                cause,
                number,
            )
            self._projection.doubtful.update(
                self._column("DELETE FROM _ro_hidden WHERE deletion = ? RETURNING object", number)
            )
            self._db.execute("DELETE FROM _ro_reliance WHERE deletion = ?", (number,))
            waiting += self._dependants(number)
        self._changes.notable = True

    def _dependants(self, number: int) -> list[int]:
        return self._column("SELECT deletion FROM _ro_reliance WHERE relied = ?", number)

    def stable(self, frontier: dict[int, int]) -> list[int]:
        """The pending deletions at or under a frontier."""
        query = (
            "SELECT number FROM _ro_deletion WHERE author = ? AND counter <= ? AND cause IS NULL"
        )
        return [number for dot in frontier.items() for number in self._column(query, *dot)]

    def purge(self, numbers: list[int]) -> None:
        """Removes done deletions and their groups. The projection must be flushed."""
        done = sql.listed(numbers)
        query = f"SELECT DISTINCT object FROM _ro_hidden WHERE deletion IN {sql.EACH}"
        self._remove(self._column(query, done))
        for table, column in _OF_DELETIONS:
            self._db.execute(f"DELETE FROM {table} WHERE {column} IN {sql.EACH}", (done,))

    def purge_reused(self, origin: Origin, recreated: Iterable[int]) -> None:
        """Removes the objects that an author had purged, as it shows by using their ids again.

        Their referrers went with them or before. Their deletions stay until they are stable here:
        if several name one object, there is no telling which is done.
        """
        rows = self._db.execute(
            f"""SELECT h.object, d.author, d.counter FROM _ro_hidden h
            CROSS JOIN _ro_deletion d ON d.number = h.deletion WHERE h.object IN {sql.EACH}""",
            (sql.listed(recreated),),
        )
        if reused := {number for number, author, counter in rows if origin.saw(author, counter)}:
            purged = links.with_referrers(self._store, reused)
            if len(objects.hidden(self._store, purged)) < len(purged):
                raise malformed("it reuses the id of an object that is still referred to")
            self._remove(purged)
            links.forget_dropped(self._store, self._store.group.frontier)

    def _remove(self, numbers: list[int]) -> None:
        purged = sql.listed(numbers)
        links.release_sources(self._store, purged)
        for table, column in _OF_OBJECTS:
            self._db.execute(f"DELETE FROM {table} WHERE {column} IN {sql.EACH}", (purged,))
        self._store.state.conflict_mark = new_mark()
        self._objects.forget()
        self._changes.notable = True

    def _column(self, query: str, *parameters: object) -> list[Any]:
        return [row[0] for row in self._db.execute(query, parameters)]
