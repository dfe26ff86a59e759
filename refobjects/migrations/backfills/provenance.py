"""Where the data that a backfill meets comes from: before its revision, or beyond it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from refobjects.engine.revisions import Records
from refobjects.migrations.backfills.workspace import UNSET, Workspace
from refobjects.protocol import clocks, ids
from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Value
from refobjects.store import fields, objects, outrefs
from refobjects.store.fields import Stamp
from refobjects.store.objects import Object
from refobjects.store.store import Store


class Subject(NamedTuple):
    """An object that a backfill names."""

    number: int
    created: Dot
    is_newer: bool
    """It was created at or beyond this revision."""
    is_done: bool
    """It is newer, or another run has seen all that was written to it before this revision."""
    edited: int
    """The stamp of the last such write."""


class Provenance:
    def __init__(
        self, store: Store, workspace: Workspace, revision: str, ran: Collection[str]
    ) -> None:
        self._store = store
        self._workspace = workspace
        self._revision = revision
        self._records = Records(store)
        self._backfilled_on = self._records.backfilled_on(revision)
        self._ran = ran
        self.subjects: defaultdict[str, dict[str, Subject]] = defaultdict(dict)
        self._repeat: bool | None = None

    def is_newer(self, author: int, counter: int) -> bool:
        mine = author == self._store.group.me
        return not mine and self._records.had_reached(author, counter, self._revision)

    def has_passed(self, dot: Dot, revision: str) -> bool:
        """Whether a write has been through an earlier revision's backfill, here or elsewhere."""
        if not revision or revision in self._ran:
            return True
        group, records, (author, counter) = self._store.group, self._records, dot
        return (
            author == group.me
            or records.had_reached(author, group.members[author].counter, revision)
            or any(vector.get(author, 0) >= counter for vector in records.backfilled_on(revision))
        )

    def is_repeat(self) -> bool:
        """Whether another run has seen every object that was created before this revision."""
        if self._repeat is None:
            dots = objects.creations(self._store) if self._backfilled_on else []
            older = [dot for dot in dots if not self.is_newer(*dot)]
            self._repeat = any(
                all(vector.get(a, 0) >= c for a, c in older) for vector in self._backfilled_on
            )
        return self._repeat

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
        numbers, writes = [one.number for one in found], defaultdict(list)
        for source, write in fields.all_stamps(store, numbers):
            writes[source].append(write)
        for made in outrefs.assignments(store, numbers):
            writes[made.source].append(Stamp(clocks.stamp(made.time), made.author, made.counter))
        for one in found:
            known[one.id.hex()] = self._subject(one, writes[one.number])
        return known

    def _subject(self, one: Object, writes: list[Stamp]) -> Subject:
        older = [write for write in writes if not self.is_newer(*write.dot)]
        newer = self.is_newer(*one.created)
        older.append(Stamp(0, *one.created))
        seen = any(
            all(vector.get(a, 0) >= c for _, a, c in older) for vector in self._backfilled_on
        )
        return Subject(one.number, one.created, newer, newer or seen, max(older).stamp)
