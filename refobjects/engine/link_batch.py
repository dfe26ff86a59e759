"""The steps of references' lives, gathered across entries and written together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

from refobjects.protocol.effectors import Step
from refobjects.protocol.entries import Origin, malformed
from refobjects.store import inrefs, outrefs
from refobjects.store.outrefs import ReferenceId
from refobjects.store.store import Store


class LinkBatch:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._new_inrefs: list[inrefs.Looseness] = []
        self._new_outrefs: list[outrefs.NewOutref] = []
        self._dropped_outrefs: list[ReferenceId] = []
        self._loose_inrefs: list[inrefs.Looseness] = []
        self._dropped_inrefs: list[inrefs.Drop] = []
        # In the order of a reference's life, so that a batch may hold several of its steps.
        self._steps: tuple[tuple[Callable[[Store, Any], None], list[Any]], ...] = (
            (inrefs.add, self._new_inrefs),
            (outrefs.add, self._new_outrefs),
            (outrefs.remove, self._dropped_outrefs),
            (inrefs.set_looseness, self._loose_inrefs),
            (inrefs.drop, self._dropped_inrefs),
        )

    def create(
        self, origin: Origin, field: int, sources: Sequence[int], targets: Sequence[int]
    ) -> None:
        """Adds the references that come with their sources' creation."""
        if 0 in targets:
            sources = [source for source, target in zip(sources, targets, strict=True) if target]
            targets = [target for target in targets if target]
        id = (sources, repeat(field), targets, repeat(origin.author), repeat(origin.counter))
        self._new_inrefs.extend(zip(*id, repeat(None), strict=False))
        self._new_outrefs.extend(zip(*id, repeat(0), strict=False))

    def add(self, origin: Origin, step: Step, source: int, field: int, target: int) -> None:
        author, counter = origin.author, origin.counter
        after_inref = bool(target) and step is Step.SET_OUTREF
        if after_inref:
            counter -= 1  # The entry before this one added the inref.
            id = ReferenceId(source, field, target, author, counter)
            self.flush()
            if not inrefs.awaits_outref(self._store, id):
                raise malformed("an outref comes without its inref")
            self._loose_inrefs.append((*id, None))
        elif target:
            awaited = author if step is Step.ADD_INREF else None
            self._new_inrefs.append((source, field, target, author, counter, awaited))
        if step is not Step.ADD_INREF:
            time = outrefs.stored_time(origin.time, after_inref)
            self._new_outrefs.append((source, field, target, author, counter, time))

    def drop(self, origin: Origin, step: Step, id: ReferenceId) -> None:
        if step is Step.DROP_INREF:
            self.flush()
            if outrefs.exists(self._store, id):
                raise malformed("an inref is dropped before its outref")
        else:
            self._dropped_outrefs.append(id)
        if step is Step.SET_OUTREF:
            self._loose_inrefs.append((*id, origin.author))
        else:
            self._dropped_inrefs.append((*id, origin.author, origin.counter))

    def flush(self) -> None:
        for write, rows in self._steps:
            if rows:
                write(self._store, rows)
                rows.clear()
