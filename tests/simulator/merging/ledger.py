"""What the ledger knows beyond the first family's: merged writes, and how a rejoin carries them."""

from dataclasses import dataclass, replace
from math import inf

from tests.simulator.ledger import Ledger, Write
from tests.simulator.merging.apps import KINDS
from tests.simulator.models import is_chosen


@dataclass(eq=False)
class Edit(Write):
    """A creation's or an edit's write to a column that can merge."""

    loaded: object = None
    """The value that its author started from."""
    merges: bool = False
    """False if it was written whole: at creation, or while the field was plain."""
    origin: "Edit | None" = None
    """In a rejoin's copy of an object, the write to the original."""


class MergingLedger(Ledger):
    """Further kinds of write: restored (for each object), empty, and place (in a list)."""

    def __init__(self, writes=()):
        super().__init__(writes)
        self.waiting = {}
        """The replayed writes to objects that the group had hidden, each with its new member."""

    def replayed(self, old, group, span, outcome):
        had = [w for w in self.writes if isinstance(w, Edit) and self.may_hold(old.seen, w)]
        certain = {w for w in had if self.holds(old.seen, w) and w not in self.waiting}
        super().replayed(old, group, span, outcome)
        for write in had:
            if write.subject in group.hidden and self.spans[write][-1] == span:
                self.waiting[write] = span.author
        for was, now in (outcome.recreated | outcome.discarded).items():
            sure = () if self.is_reused(was.bytes) else certain
            self.record(
                replace(
                    write,
                    subject=now.bytes,
                    span=span if write in sure else span._replace(last=inf),
                    origin=write,
                    born=frozenset(),
                )
                for write in had
                if write.subject == was.bytes
            )

    def is_reused(self, id):
        """Whether an id may have named several objects, one after another."""
        if not is_chosen(id) or sum(write.is_birth for write in self.values[id]["text"]) < 2:
            return False
        return any(write.is_deletion and id in write.value for write in self.writes)

    def saw(self, later, write):
        while later.origin and write.origin and later.span.first == write.span.first:
            later, write = later.origin, write.origin
        known = self.holds(later.past, write) and write not in self.waiting
        return later.order > write.order and known

    def cells(self, id):
        return {column: writes for column, writes in self.values[id].items() if column in KINDS}
