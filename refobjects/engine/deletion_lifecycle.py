"""The effector of a deletion, and its life from then on.

- It is pending, and hides its group, from its arrival.
- It is cancelled for good by any reference into its group that is concurrent with it, dropped or
  not, in either order of arrival; by the cancellation of a deletion that it relies on; and, if it
  went to the trash, by a restore.
- A cancelled deletion keeps its row. A relied-on deletion that has no row is done.
- `merging/finishing.py` says when it is done. Its group is then purged, and so is its own row.

Nothing here depends on whether some other purge has happened yet, since replicas purge at
different moments.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from refobjects.engine import marks
from refobjects.engine.footprint import Footprint
from refobjects.engine.merging import discards, finishing
from refobjects.engine.projection import Projection
from refobjects.protocol import ids
from refobjects.protocol.claims import Claim
from refobjects.protocol.clocks import Vector
from refobjects.protocol.effectors import Delete, Empty, Restore, Trash
from refobjects.protocol.entries import Origin, malformed
from refobjects.store import deletions, fields, inrefs, objects, outrefs
from refobjects.store.deletions import Cause, DeletionRow
from refobjects.store.merging import cycles, trash
from refobjects.store.objects import ObjectCache
from refobjects.store.store import Store


class DeletionLifecycle:
    def __init__(
        self, store: Store, cache: ObjectCache, projection: Projection, footprint: Footprint
    ) -> None:
        self._store = store
        self._objects = cache
        self._projection = projection
        self._footprint = footprint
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
        number = deletions.add(
            self._store, origin, delete.id, model, packed[: ids.SIZE], len(group)
        )
        if number is None:
            raise malformed("a deletion's id is used twice")
        self._footprint.notable = True
        cause = self._rely(number, delete) or self._concurrent_reference(origin, group)
        if cause:
            self.cancel(number, cause)
            return
        deletions.hide(self._store, number, group)
        if deletions.leaves_dangling(self._store, number):
            raise malformed("a deletion leaves out an object that refers to its group")
        self._projection.doubtful.update(group)
        self._any_pending = True
        for one in discards.edited(self._store, origin, group):
            model = self._store.catalog.key(one.model).model
            self._footprint.discarded.append((delete.id, model, one.id))

    def put_in_trash(self, origin: Origin, effector: Trash, now: int) -> None:
        row = deletions.by_id(self._store, effector.deletion)
        if row is None or (row.author, row.counter) != (origin.author, origin.counter):
            raise malformed("it puts a deletion in the trash that it has not made")
        if not row.packed_cause:
            trash.add(self._store, row.number, effector.period, now)

    def empty(self, origin: Origin, effector: Empty) -> None:
        for id in ids.unpack(effector.deletions):
            if row := self._seen(origin, id):
                trash.set_emptied(self._store, row.number, (origin.author, origin.counter))
                self._footprint.notable = True

    def restore(self, origin: Origin, effector: Restore) -> None:
        store, dot = self._store, (origin.author, origin.counter)
        for id in ids.unpack(effector.deletions):
            if (row := self._seen(origin, id)) is None:
                raise malformed("it restores a deletion that is done")
            if row.packed_cause:
                continue
            trashed = trash.of(store, [row.number]).get(row.number)
            if trashed is None or (trashed.emptied and origin.saw(*trashed.emptied)):
                raise malformed("it restores a deletion that is not in the trash")
            first = (row.model, row.object)
            cause = Cause(origin.author, row.model, Claim.RESTORED.value, row.object, *first)
            back = defaultdict(list)
            for one in objects.by_numbers(
                store, self.cancel(row.number, deletions.encode_cause(cause))
            ):
                back[store.catalog.key(one.model).model].append(one.number)
            for model, numbers in back.items():
                marks.put(store, Claim.RESTORED, model, numbers, dot, origin.time)

    def _seen(self, origin: Origin, id: bytes) -> DeletionRow | None:
        if not origin.saw(*ids.deletion_dot(id)):
            raise malformed("it names a deletion that its author had not seen")
        return deletions.by_id(self._store, id)

    def _rely(self, number: int, delete: Delete) -> bytes | None:
        """Records what a deletion relies on. Returns a cause if any of that is cancelled."""
        for id in ids.unpack(delete.relies_on):
            if relied := deletions.by_id(self._store, id):
                if relied.packed_cause:
                    return relied.packed_cause
                deletions.add_reliance(self._store, number, relied.number)
        return None

    def _concurrent_reference(self, origin: Origin, group: set[int]) -> bytes | None:
        for newest in inrefs.newest_by_author(self._store, group):
            if not origin.saw(newest.author, newest.counter):
                return self._cause(newest.author, newest.source, newest.field, newest.target)
        return None

    def referred_to(
        self, origin: Origin, field: int, sources: Sequence[int], targets: list[int]
    ) -> None:
        """Cancels the pending deletions that these new references are concurrent with."""
        if self._any_pending is None:
            self._any_pending = deletions.any_hidden(self._store)
        if not self._any_pending:
            return
        source_of = dict(zip(targets, sources, strict=True))
        hidings = deletions.hidings_by_deletion(self._store, source_of)
        for one in hidings:
            if not origin.saw(one.author, one.counter):
                cause = self._cause(origin.author, source_of[one.object], field, one.object)
                self.cancel(one.deletion, cause)
        if any(origin.saw(one.author, one.counter) for one in hidings):
            hidden = deletions.hidden(self._store, [*sources, *targets])
            if any(t in hidden and s not in hidden for s, t in zip(sources, targets, strict=True)):
                raise malformed("a reference names an object that its author had seen deleted")

    def _cause(self, author: int, source: int, field: int, target: int) -> bytes:
        found = {o.number: o for o in objects.by_numbers(self._store, {source, target})}
        key = self._store.catalog.key
        source_id = found[source].id if source in found else None
        target_model = key(found[target].model).model
        cause = Cause(author, *key(field), source_id, target_model, found[target].id)
        return deletions.encode_cause(cause)

    def cancel(self, number: int, cause: bytes) -> set[int]:
        """Cancels a deletion and all that rely on it. Returns their groups, which a flush shows."""
        waiting, back = [number], set()
        while waiting:
            number = waiting.pop()
            if id := deletions.set_cancelled(self._store, number, cause):
                self._footprint.cancelled.append(id)
            back.update(deletions.unhide(self._store, number))
            waiting += deletions.dependants(self._store, number)
        self._projection.doubtful.update(back)
        self._footprint.notable = True
        return back

    def purge_stable(self, before: Vector, risen: Vector) -> None:
        """Removes the deletions that a rise of the frontier makes done, and their groups.

        The projection must be flushed.
        """
        if done := finishing.done(self._store, before, risen):
            self._remove(deletions.groups(self._store, done))
            deletions.remove(self._store, done)

    def purge_reused(self, origin: Origin, recreated: Iterable[int]) -> None:
        """Removes the objects that an author had purged, as it shows by using their ids again.

        Their referrers went with them or before. Their deletions stay until they are stable here:
        if several name one object, there is no telling which is done.
        """
        hidings = deletions.hidings(self._store, recreated)
        if reused := {one.object for one in hidings if origin.saw(one.author, one.counter)}:
            purged = inrefs.with_all_referrers(self._store, reused)
            if len(deletions.hidden(self._store, purged)) < len(purged):
                raise malformed("it reuses the id of an object that is still referred to")
            self._remove(purged)
            inrefs.remove_dropped(self._store, self._store.group.frontier)

    def _remove(self, numbers: list[int]) -> None:
        inrefs.release_objects(self._store, numbers)
        outrefs.remove_objects(self._store, numbers)
        fields.remove_objects(self._store, numbers)
        cycles.remove_objects(self._store, numbers)
        deletions.remove_objects(self._store, numbers)
        self._objects.remove(numbers)
        self._footprint.notable = True
