"""Keeping what a rejoin replays at the revision that it was written on.

The replay is one entry, at the rejoiner's revision. A converted field shows its revision by its
key. For the rest, the new member lists the writes that are older or newer than its entry.
"""

from __future__ import annotations

from collections import defaultdict

import msgspec

from refobjects.engine import revisions
from refobjects.engine.revisions import CARRIED, Carried, Cell, Records
from refobjects.engine.writer import Writer
from refobjects.evolution import usage
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.protocol.clocks import Dot
from refobjects.protocol.effectors import Note
from refobjects.store.store import Store


class CarriedRevisions:
    def __init__(self, old: Store, writer: Writer) -> None:
        self._old = old
        self._writer = writer
        self._records = Records(old)
        self._lineage = frozenset(old.catalog.schema.lineage)
        backfilled = {*self._records.with_backfills(), *Records(writer.store).with_backfills()}
        self._backfilled = backfilled & self._lineage
        self._passed: dict[Dot, frozenset[str]] = {}
        self._cells: defaultdict[frozenset[str], list[Cell]] = defaultdict(list)

    def repeat_record(self, past: CommonPast) -> None:
        """Says of the new member what the old one had said, without its counters."""
        if self._records.of(self._old.group.me) or usage.news(self._writer.store, True):
            record = revisions.own(self._old)
            record.reached, record.backfills, record.adopted = (
                dict.fromkeys(record.reached, 0),
                [],
                [],
            )
            record.seen = {
                revision: {a: min(c, past.delivered.get(a, 0)) for a, c in vector.items()}
                for revision, vector in record.seen.items()
            }
            self._writer.emit(revisions.note(record))

    def replays(self, dot: Dot, was: Cell, now: Cell) -> None:
        """Notes a write that is replayed. It goes by another cell if its object is a copy."""
        listed = self._records.carried(dot, was)
        if listed is None and dot not in self._passed:
            self._passed[dot] = self._passed_by(dot)
        passed = self._passed[dot] if listed is None else self._since_run(dot, frozenset(listed))
        if passed != self._lineage:
            self._cells[passed].append(now)

    def _passed_by(self, dot: Dot) -> frozenset[str]:
        record = self._records.of(dot[0]) or revisions.Record()
        reached = (
            r for r in {*self._lineage, *record.reached} if self._records.had_reached(*dot, r)
        )
        return self._since_run(dot, frozenset(reached) | (self._lineage - self._backfilled))

    def _since_run(self, dot: Dot, passed: frozenset[str]) -> frozenset[str]:
        own = dot[0] == self._old.group.me and dot[1] != revisions.REPLAY
        return passed.union(r for r in self._lineage if own or self._records.is_covered(dot, r))

    def tell(self) -> None:
        if carried := sorted(Carried(sorted(key), cells) for key, cells in self._cells.items()):
            self._writer.emit(Note(CARRIED, msgspec.msgpack.encode(carried)))
