"""When a trashed deletion may leave the trash, and when it may be done."""

from tests.simulator.merging.apps import PERIOD
from tests.simulator.models import spell
from tests.simulator.view import Violation

_MARGIN = 60
"""A device may have learnt of a deletion some steps before the oracle looked."""


def recoverable(view, deletion):
    """The objects of a deletion that only deletions in the trash hide."""
    lost = [group for other, group in view.groups.items() if other not in view.trashed]
    return view.groups.get(deletion, set()).difference(*lost)


def all_recoverable(view):
    return set().union(*(recoverable(view, deletion) for deletion in view.trashed))


class Trash:
    def __init__(self, world):
        self._world = world
        self._since = {}
        """By member and deletion, the device's time when it was first seen to be in its trash."""
        self._expired = set()
        """The deletions that some device has known for the whole period."""

    def _age(self, device, view, deletion):
        now = self._world.clock(device)
        return now - self._since.setdefault((view.me, deletion), now)

    def note_time(self, device, view):
        self._expired |= {d for d in view.trashed if self._age(device, view, d) > PERIOD - _MARGIN}

    def check(self, device, before):
        view, ledger = device.view, self._world.ledger
        for other in self._world.devices:
            if other.view:
                self.note_time(other, other.view)
        if before:
            self.note_time(device, before)
        known = {w.subject for w in ledger.writes if w.field == "trash" and w.span.whole(view.seen)}
        left = known.union(before.trashed if before else ()) - view.trashed - view.cancelled
        emptied = [w.value for w in ledger.writes if w.kind == "empty" and w.span.begun(view.seen)]
        for deletion in left.difference(self._expired, *emptied):
            told = f"{device} has let go of {self._spell(deletion)}"
            raise Violation("a trashed deletion waits until it is emptied, or expires", told)
        if not self._world.branches.count:
            self._check_done(device, left - view.pending)

    def _check_done(self, device, done):
        for other in self._world.devices if done else ():
            if other.db and other.view and other.look().me in device.view.members:
                for deletion in done & other.view.trashed:
                    told = f"{device} has purged {self._spell(deletion)}, which {other} can restore"
                    raise Violation("nothing is purged while a member can restore it", told)

    def check_expiry(self, device):
        """For a device that has just had an occasion to empty. A forked file may be younger."""
        view = device.look()
        for deletion in view.trashed if view.active and not self._world.branches.count else ():
            if self._age(device, view, deletion) > PERIOD + _MARGIN:
                told = f"{device} still has {self._spell(deletion)} in its trash"
                raise Violation("the trash expires by a device's clock", told)

    def _spell(self, deletion):
        groups = [w.value for w in self._world.ledger.writes if w.subject == deletion]
        return ", ".join(sorted(map(spell, groups[0]))) if groups else "a replayed deletion"
