"""The values that a revision gives plain fields, as writes that every replica ranks alike.

A revision writes only fields with a new key, so it never reads its own results. Each result is
stamped after the writes that it was made from, and is logged only if it beats what is there. So it
does not matter which replicas run a revision, when, or how often.

- If the revision rewrites or drops a source, the result takes over from it, and keeps its place
  in time. The latest edit wins, in either shape.
- If its sources live on, the result loses to any edit. It ignores a source that was written at or
  beyond the revision, unless the field would otherwise have no value.
- Nothing is made from a stand-in. The run that has the true value will do it.
- A value that did not convert gives no result, so nothing stands in the way of a run that can.
- In a merged field, a result is the base that later edits count from. Only a text whose sources
  live on keeps a user's value instead, for the two would stand side by side.
- A merged source may hold an edit that is not its latest, and that another run missed. The result
  then goes just above that run's. `evolution/late_work.py` sees to it that some run has them all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from refobjects.engine import deferred, marks
from refobjects.evolution.rewriting import InPlace
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.workspace import Workspace
from refobjects.protocol import clocks
from refobjects.protocol.clocks import EDITED, STAND_IN, Dot
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Table
from refobjects.store import fields, objects, outrefs
from refobjects.store.fields import Stamp
from refobjects.store.merging import states
from refobjects.store.objects import Object
from refobjects.store.store import Store

_WEAKEST = clocks.weak_stamp(0)


class _Source(NamedTuple):
    stamp: int
    is_newer: bool
    merged: list[Dot]
    """The writes from before the revision that its value is merged from."""


class Results:
    def __init__(self, workspace: Workspace, past: Provenance, before: list[Table]) -> None:
        """`before` has the models as they were, and the store's schema is the new one."""
        store = self._store = workspace.store
        self._workspace = workspace
        self._flow = workspace.flow
        self._past = past
        self._before = {table.key: table for table in before}
        retired = store.catalog.schema.retired
        self._ended = {
            (one.model, one.field): one for one in retired if one.revision == past.revision
        }

    def writes(self, model: str, field: str, column: dict[str, Value]) -> Iterator[deferred.Write]:
        store = self._store
        ids = [self._past.id(id, "an id") for id in column]
        found = (
            [o for o in objects.by_ids(store, ids) if o.model == store.catalog.number(model)]
            if ids
            else []
        )
        taken_over, used = self.sources(model, field)
        read = {key: self._read(model, key, found) for key in used}
        standing = self._standing(model, field, found, bool(taken_over))
        for one in found:
            sources = {key: some[one.number] for key, some in read.items() if one.number in some}
            if len(sources) < len(used):
                continue
            own, stamp = standing.get(one.number), _stamp(sources, taken_over)
            if own and not taken_over and _came_together(own.stamp, sources):
                due = False
            elif own and self._has_missed(own, stamp, sources):
                due, stamp = True, clocks.moved_stamp(own.stamp)
            elif own:
                due = stamp > own.stamp
            elif self._past.is_newer(one.created, (one.id, "")):
                due = stamp >= EDITED  # It was given a value at its creation.
            else:
                due = stamp > _WEAKEST
            if due:
                yield deferred.Write(model, field, one.number, column[one.id.hex()], stamp)

    def _standing(
        self, model: str, field: str, some: list[Object], takes_over: bool
    ) -> dict[int, Stamp]:
        """By object, the write that a result has to beat."""
        store, by_number = self._store, {one.number: one for one in some}
        key = store.catalog.number(model, field)
        standing = fields.stamps(store, key, by_number)
        for number, (kind, _, state) in states.of_field(store, key, by_number).items():
            one = by_number[number]
            if kind == "text" and not takes_over:
                continue
            if state.base and state.base.stamp:
                standing[number] = Stamp(*state.base.rank)
            elif self._past.is_newer(one.created, (one.id, "")):
                del standing[number]
            else:
                standing[number] = Stamp(STAND_IN, *one.created)
        return standing

    def _has_missed(self, own: Stamp, stamp: int, sources: dict[str, _Source]) -> bool:
        """Whether another run's result ranks no lower than this one, and yet lacks an edit."""
        dots = [dot for source in sources.values() for dot in source.merged]
        if not dots or own.stamp < stamp or any(source.is_newer for source in sources.values()):
            return False
        if own.stamp >= EDITED and not clocks.stems_from_same_edit(own.stamp, stamp):
            return False
        record = self._past.records.of(own.author)
        seen = record.seen.get(self._past.revision, {}) if record else {}
        return any(seen.get(author, 0) < counter for author, counter in dots)

    def sources(self, model: str, field: str) -> tuple[set[str], set[str]]:
        """The keys that a field takes over from, and all that it is made from."""
        sources, former = self._flow.sources[model, field], self._flow.heirs.get((model, field))
        ended = {key: one for (of, key), one in self._ended.items() if of == model}
        dropped = {key for key, one in ended.items() if not (former and one.successor)}
        # Of several columns that the revision's code has fetched, any may be the source.
        fetched = sources.fetched if len(sources.fetched) == 1 and not sources.operands else set()
        taken_over = (sources.operands & ended.keys()) | ((sources.conditions | fetched) & dropped)
        if former and (model, former) in self._workspace.existing:
            taken_over.add(former)
        return taken_over, sources.all | taken_over

    def _read(self, model: str, key: str, some: list[Object]) -> dict[int, _Source]:
        """By object, the write that a source has its value from. Stand-ins are left out."""
        store, table = self._store, self._before[model]
        field, numbers = store.catalog.number(model, key), [one.number for one in some]
        written: dict[int, tuple[int, Dot]] = {}
        if ref := next((ref for ref in table.refs if ref.key == key), None):
            written = _assignments(store, field, numbers)
            some = [one for one in some if one.number in written or not ref.required]
        else:
            written = {n: (s.stamp, s.dot) for n, s in fields.stamps(store, field, numbers).items()}
            waiting = self._past.deferred.get((model, key), {})
            for n, write in waiting.items():  # It may be the base under a later, merged write.
                mine = (write.stamp, self._past.now)
                written[n] = max(mine, written.get(n, mine))
        converted = next((one.converted for one in table.fields if one.key == key), "")
        ended, times = self._ended.get((model, key)), marks.creation_times(store, numbers)
        in_place = ended and ended.is_rewrite and InPlace(store, self._past.records, ended)
        lacking = {one.number for one in self._workspace.stand_ins.get((model, key), ())}
        merged, found = states.of_field(store, field, numbers), {}
        for one in some:
            created = clocks.creation_stamp(times[one.number]) if times.get(one.number) else 0
            stamp, dot = written.get(one.number, (created, one.created))
            if one.number in lacking or (in_place and dot in in_place):
                continue
            if stamp == STAND_IN:  # An ended key's true value may have been let go of.
                stamp, dot = 0 if ended else created, one.created
            if self._past.has_passed(dot, converted):
                cell = (one.id, key if one.number in written else "")
                dots = merged[one.number].dots(self._past.vector) if one.number in merged else []
                older = [d for d in dots if ended or not self._past.is_newer(d, cell)]
                is_newer = not ended and self._past.is_newer(dot, cell)
                found[one.number] = _Source(stamp, is_newer, older)
        return found


def _assignments(store: Store, field: int, numbers: list[int]) -> dict[int, tuple[int, Dot]]:
    latest = defaultdict(list)
    for made in outrefs.assignments(store, numbers):
        if made.field == field:
            latest[made.source].append((clocks.stamp(made.time), (made.author, made.counter)))
    return {source: max(some) for source, some in latest.items()}


def _came_together(stamp: int, sources: dict[str, _Source]) -> bool:
    """Whether one of two creations of an id gave a field both its value and its sources."""
    latest = max((source.stamp for source in sources.values()), default=0)
    return stamp == latest and stamp >= clocks.DATED


def _stamp(sources: dict[str, _Source], taken_over: set[str]) -> int:
    """Of two runs that saw the latest edit of a result's sources, the one that saw more wins."""
    older = [source.stamp for source in sources.values() if not source.is_newer]
    more = min(max(sum(stamp >= EDITED for stamp in older) - 1, 0), 7)
    filled = clocks.filled_stamp(max(older, default=0)) + 2 * more
    if not taken_over:
        return filled if len(older) == len(sources) else _WEAKEST
    moved = clocks.moved_stamp(max(sources[key].stamp for key in taken_over))
    return moved + more if moved >= EDITED else max(moved, filled)
