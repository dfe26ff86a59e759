"""The ids of the objects that a replay has to create again.

- In a merge, a copy's id follows from the original's. So the members that follow make one copy
  between them, even at the same time.
- Where duplicates merge by themselves, the least id stays. The original may have gone that very
  way, so its copy sorts last.
"""

from __future__ import annotations

from hashlib import blake2b
from itertools import count
from uuid import UUID

from refobjects.engine.writer import Writer
from refobjects.generators import reachability
from refobjects.protocol import ids
from refobjects.store import deletions, objects
from refobjects.store.objects import Object
from refobjects.store.store import Store

_LAST = b"\xff" * 4


class Copies:
    def __init__(self, old: Store, writer: Writer) -> None:
        self._old = old
        self._new = writer.store
        self._writer = writer
        self._is_merge = old.group.id != writer.store.group.id

    def existing(self, ours: Object) -> Object | None:
        """The copy that another member of the old group has made, if it is still there."""
        return self._in_group(ours, self.id(ours)) if self._is_merge else None

    def id(self, ours: Object) -> bytes:
        if not self._is_merge:
            return self._shaped(ours, self._writer.context.rng.randbytes(ids.SIZE))
        model = self._old.catalog.key(ours.model).model
        seeds = (f"{model} {ours.id.hex()} {attempt}".encode() for attempt in count())
        found = (self._shaped(ours, blake2b(s, digest_size=ids.SIZE).digest()) for s in seeds)
        return next(id for id in found if not self._is_spent(self._in_group(ours, id)))

    def is_abandoned(self, theirs: Object) -> bool:
        """Whether it is a "referenced" object that some member may be collecting."""
        return reachability.is_referenced(self._new, theirs.model) and any(
            reachability.unreachable(self._new, [theirs.number], self._writer.started)
        )

    def _in_group(self, ours: Object, id: bytes) -> Object | None:
        return objects.one(self._new, self._old.catalog.key(ours.model).model, id)

    def _is_spent(self, theirs: Object | None) -> bool:
        return theirs is not None and (
            bool(deletions.hidden(self._new, [theirs.number])) or self.is_abandoned(theirs)
        )

    def _shaped(self, ours: Object, raw: bytes) -> bytes:
        table = self._old.catalog.models.get(ours.model)
        start = _LAST if table and table.merge_duplicates else b""
        return UUID(bytes=start + raw[len(start) :], version=4).bytes
