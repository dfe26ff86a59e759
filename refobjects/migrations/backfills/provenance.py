"""Where the data that a backfill meets comes from: before its revision, or beyond it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from refobjects.engine import deferred, marks
from refobjects.engine.revisions import Cell, Records
from refobjects.engine.writer import Writer
from refobjects.migrations.backfills.workspace import UNSET, Workspace
from refobjects.protocol import clocks, ids
from refobjects.protocol.claims import Claim
from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import result_key
from refobjects.store import fields, objects, outrefs
from refobjects.store.merging import states
from refobjects.store.objects import Object


class Subject(NamedTuple):
    """An object that a backfill names."""

    number: int
    is_done: bool
    """Another run has seen all that this revision reads of it, and that was written before it."""
    edits: dict[str, int]
    """By field, the stamp of that write, if it stems from some time."""

    def stamp(self, sources: Collection[str]) -> int:
        """For what a backfill makes of these fields. 0 if no write to them has a time."""
        latest = max(
            (stamp for key, stamp in self.edits.items() if key in ("", *sources)), default=0
        )
        return latest and clocks.filled_stamp(latest)


class Provenance:
    def __init__(self, writer: Writer, workspace: Workspace, revision: str) -> None:
        self._store = writer.store
        self._workspace = workspace
        self._repeat: bool | None = None
        self.revision = revision
        self.records = Records(writer.store)
        self.now = (writer.store.group.me, writer.next_counter())
        """The dot of this upgrade."""
        self.vector = writer.store.group.vector | dict([self.now])
        self.subjects: defaultdict[str, dict[str, Subject]] = defaultdict(dict)
        self._backfilled_on = self.records.backfilled_on(revision)
        self.deferred = deferred.winning(writer.store, deferred.load(writer.store))
        """The results of earlier revisions that wait for a deletion to end."""

    def is_newer(self, dot: Dot, cell: Cell) -> bool:
        """Whether a write was made at or beyond this revision."""
        return dot != self.now and self.records.is_beyond(dot, cell, self.revision)

    def has_passed(self, dot: Dot, revision: str) -> bool:
        """Whether a write has been through an earlier revision's backfill, here or elsewhere."""
        return not revision or dot[0] == self.now[0] or self.records.has_passed(dot, revision)

    def is_users(self, dot: Dot, cell: Cell) -> bool:
        """Whether a user made a reference at or beyond this revision."""
        return self.is_newer(dot, cell) and not self.records.is_backfill(dot)

    def set_by_users(self, model: str, key: str) -> set[str]:
        """The ids of the objects to which a user gave a field at or beyond this revision."""
        store, number = self._store, self._store.catalog.find(model)
        found = objects.of_model(store, number) if number else []
        field = store.catalog.find(model, key)
        edits = fields.stamps(store, field, [one.number for one in found]) if field else {}
        return {
            one.id.hex()
            for one in found
            if self.is_users(one.created, (one.id, ""))
            or (one.number in edits and self.is_users(edits[one.number].dot, (one.id, key)))
        }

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
        touched = {key for of, key in self._workspace.flow.touched if of == model} | {""}
        writes = defaultdict(list)
        for source, key, dot, stamp in self._writes(found):
            writes[source].append((key, dot, stamp))
        for one in found:
            older = [
                (stamp, key, dot)
                for key, dot, stamp in writes[one.number]
                if key in touched and not self.is_newer(dot, (one.id, key if stamp else ""))
            ]
            done = not older or (
                one.id not in self.records.owed and self._is_seen([o[2] for o in older])
            )
            edits = {key: stamp for stamp, key, _ in sorted(older) if stamp}
            known[one.id.hex()] = Subject(one.number, done, edits)
        return known

    def _writes(self, some: list[Object]) -> Iterator[tuple[int, str, Dot, int]]:
        """The object, the field, the dot and the stamp of each. A creation's field is ""."""
        store, numbers, results = self._store, [one.number for one in some], {}
        yield from ((one.number, "", one.created, 0) for one in some)
        for source, field, write in fields.all_stamps(store, numbers):
            key = store.catalog.key(field).field
            if marks.claim_of(store, field) == Claim.CREATED:
                yield source, "", write.dot, write.stamp and clocks.creation_stamp(write.stamp)
            elif write.stamp >= clocks.DATED:
                results[source, key] = write.stamp
                yield source, key, write.dot, write.stamp
        for source, field, merged in states.of_objects(store, numbers):
            for dot in merged.dots(self.vector):
                yield source, store.catalog.key(field).field, dot, 0
        for waiting in self.deferred.values():
            for number in waiting.keys() & {*numbers}:
                if (result := waiting[number]).stamp >= clocks.DATED:
                    yield number, result.field, self.now, result.stamp
        for made in outrefs.assignments(store, numbers):
            key, dot = store.catalog.key(made.field).field, (made.author, made.counter)
            if dot == self.now or self.records.is_backfill(dot):
                yield made.source, key, dot, results.get((made.source, result_key(key)), 0)
            else:
                yield made.source, key, dot, clocks.stamp(made.time) if made.time > 1 else 0
