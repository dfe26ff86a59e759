"""Where the data that a backfill meets comes from: before its revision, or beyond it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from refobjects.engine.revisions import Cell, Records
from refobjects.engine.writer import Writer
from refobjects.migrations.backfills.workspace import UNSET, Workspace
from refobjects.protocol import clocks, ids
from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Value
from refobjects.store import fields, objects, outrefs


class Subject(NamedTuple):
    """An object that a backfill names."""

    number: int
    is_done: bool
    """It is newer, or another run has seen all that was written to it before this revision."""


class Provenance:
    def __init__(self, writer: Writer, workspace: Workspace, revision: str) -> None:
        self._store = writer.store
        self._workspace = workspace
        self._repeat: bool | None = None
        self.revision = revision
        self.records = Records(writer.store)
        self.now = (writer.store.group.me, writer.next_counter())
        """The dot of this upgrade."""
        self.subjects: defaultdict[str, dict[str, Subject]] = defaultdict(dict)
        self._backfilled_on = self.records.backfilled_on(revision)

    def is_newer(self, dot: Dot, cell: Cell) -> bool:
        """Whether a write was made at or beyond this revision."""
        return dot != self.now and self.records.is_beyond(dot, cell, self.revision)

    def has_passed(self, dot: Dot, revision: str) -> bool:
        """Whether a write has been through an earlier revision's backfill, here or elsewhere."""
        return not revision or dot[0] == self.now[0] or self.records.has_passed(dot, revision)

    def has_run(self) -> bool:
        return bool(self._backfilled_on)

    def is_repeat(self) -> bool:
        """Whether another run has seen every object that was created before this revision."""
        if self._repeat is None:
            dots = objects.creations(self._store) if self._backfilled_on else []
            self._repeat = self._is_seen([dot for dot in dots if not self.is_newer(dot, (b"", ""))])
        return self._repeat

    def _is_seen(self, dots: list[Dot]) -> bool:
        return any(all(vector.get(a, 0) >= c for a, c in dots) for vector in self._backfilled_on)

    def id(self, text: Value, where: str) -> bytes:
        if text is None or text == UNSET:
            return ids.NIL
        try:
            if isinstance(text, str) and len(id := bytes.fromhex(text)) == 16 and id.hex() == text:
                return id
        except ValueError:
            pass
        raise self._workspace.refusal(
            f"it sets {where} to {text!r}, which is no id. Use another row's id, or stable_id(...)"
        )

    def find(self, model: str, wanted: Iterable[str]) -> dict[str, Subject]:
        """The objects of a model that exist, by their ids as SQL holds them."""
        store, known = self._store, self.subjects[model]
        name, number = store.catalog.table_name(model), store.catalog.number(model)
        missing = [self.id(id, f"an id of {name}") for id in set(wanted) - known.keys()]
        found = [o for o in objects.by_ids(store, missing) if o.model == number] if missing else []
        numbers, key = [one.number for one in found], store.catalog.key
        writes: defaultdict[int, list[tuple[Dot, str]]] = defaultdict(list)
        for source, field, write in fields.all_stamps(store, numbers):
            if write.stamp >= clocks.EDITED:
                writes[source].append((write.dot, key(field).field))
        for made in outrefs.assignments(store, numbers):
            writes[made.source].append(((made.author, made.counter), key(made.field).field))
        for one in found:
            older = [dot for dot, of in writes[one.number] if not self.is_newer(dot, (one.id, of))]
            done = self.is_newer(one.created, (one.id, "")) or self._is_seen([*older, one.created])
            known[one.id.hex()] = Subject(one.number, done)
        return known
