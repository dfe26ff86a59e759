"""Turning a random event into steps of the world."""

import random
from contextlib import suppress
from itertools import pairwise

from tests.simulator import local_sql, operations
from tests.simulator.transaction import REFUSALS
from tests.simulator.world import WHOLE, Rejected

MOST_DEVICES = 6
_RIVALS = (operations.refer, operations.move, operations.merge)


class Player:
    """Has a method for each kind of event. An event that cannot happen just now is a write."""

    operations = operations

    def __init__(self, world, causal_share):
        self.world = world
        self.causal_share = causal_share
        self.cut_off = set()
        self.backups = {}
        self.rng = random.Random()

    def play(self, event):
        self.rng.seed(event.seed)
        order = sorted(self.world.devices, key=lambda _: self.rng.random())
        members = [device for device in order if device.look().active]
        if not members:
            return
        device = members[0]
        order = [other for other in order if other.view.group == device.view.group]
        side = device.name in self.cut_off
        peers = [p for p in order if p is not device and (p.name in self.cut_off) == side]
        others = [other for other in order if other is not device]
        if getattr(self, event.kind)(device, peers, others) is False:
            self.write(device, peers, others)

    def _commit(self, device, operation, *arguments):
        if device.hub or not device.look().active:
            return
        delivery = "causal" if self.rng.random() < self.causal_share else "atomic"
        with suppress(*REFUSALS, Rejected), self.world.write(device, delivery) as transaction:
            operation(transaction, self.rng, *arguments)

    def _limit(self):
        return self.rng.choice((1, 150, 300, 500)) if self.rng.random() < 0.4 else WHOLE

    def write(self, device, peers, others):
        self._commit(device, self.operations.several)

    def annotate(self, device, peers, others):
        self._commit(device, operations.annotate)

    def choose(self, device, peers, others):
        self._commit(device, self.operations.choose)

    def collect(self, device, peers, others):
        self.world.collect(device)

    def hold(self, device, peers, others):
        if device.hub or device.old or not device.view.text:
            return False
        id = self.rng.choice(sorted(device.view.text, key=lambda id: id[6])[:4])
        self.world.hold(device, id, detached=self.rng.random() < 0.5)

    def save(self, device, peers, others):
        holding = [some for some in (device, *others) if some.held and some.look().active]
        if not holding:
            return self.hold(device, peers, others)
        with suppress(Rejected):
            self.world.save_held(holding[0])

    def tinker(self, device, peers, others):
        hazard = self.rng.choice(list(local_sql.HAZARDS))
        self.world.tinker(device, hazard, in_session=not device.hub and self.rng.random() < 0.3)

    def upgrade(self, device, peers, others):
        behind = [d for d in (*others, device) if not d.hub and self.world.app.above(d.level)]
        if not behind:
            return False
        above = self.world.app.above(behind[0].level)
        self.world.upgrade(behind[0], self.rng.choice(above[:2] + above))

    def update(self, device, peers, others):
        if not device.old:
            return False
        self.world.update_library(device)

    def visit(self, device, peers, others):
        if not peers or device.old or peers[0].old:
            return False
        self.world.visit(device, peers[0])

    def absence(self, device, peers, others):
        """One device gets the latest news, and is then gone for long enough to be evicted."""
        if len(others) < 2:
            return self.world.age(device)
        known = set(device.view.text)
        self.write(device, peers, others)
        self.world.push(device, others[0])
        self.evict(device, peers, others)
        if new := sorted(device.look().text.keys() - known):
            self._commit(device, operations.revisit, new[-1])
        self.gossip(device, others[1:], others)
        self.world.age(device)

    def race(self, device, peers, others):
        """One device deletes what another refers to, moves out, or keeps in a merge."""
        rival = next((other for other in others if other.look().active), None)
        if rival is None:
            return False
        shown = device.view.text.keys()
        self._commit(device, operations.merge if self.rng.random() < 0.1 else operations.delete)
        if gone := sorted((shown - device.view.text.keys()) & rival.view.text.keys()):
            (operation,) = self.rng.choices(_RIVALS, (6, 3, 1))
            subject = set(gone) if operation is operations.move else self.rng.choice(gone)
            self._commit(rival, operation, subject)

    def push(self, device, peers, others):
        if not peers:
            return False
        self.world.push(*self.rng.sample((device, peers[0]), 2), self._limit())

    def sync(self, device, peers, others):
        if not peers:
            return False
        self.world.sync(*self.rng.sample((device, peers[0]), 2), self.rng.choice((None, 1, 1, 2)))

    def gossip(self, device, peers, others):
        """News goes round a ring, which is how things become stable in mid-history."""
        if not peers:
            return False
        ring = [device, *peers, device]
        for sender, receiver in pairwise(ring):
            self.world.push(sender, receiver)

    def post(self, device, peers, others):
        if not others:
            return False
        self.world.post(device, others[0], self._limit())

    def deliver(self, device, peers, others):
        if not self.world.in_flight:
            return self.post(device, peers, others)
        message = self.rng.randrange(len(self.world.in_flight))
        if self.rng.random() < 0.1:
            self.world.deliver_cut(message, device, self.rng.random())
        else:
            self.world.deliver(message, device)

    def partition(self, device, peers, others):
        self.cut_off = {other.name for other in others if self.rng.random() < 0.4}
        self.world.tell(f"cut off: {', '.join(sorted(self.cut_off)) or 'nobody'}")

    def reopen(self, device, peers, others):
        self.world.reopen(device)

    def join(self, device, peers, others):
        if len(self.world.devices) == MOST_DEVICES:
            return False
        self.world.join(device, self.rng.choice(self.world.app.levels))

    def evict(self, device, peers, others):
        known = [o for o in others if o.look().me in device.view.members - {device.view.me}]
        if not known or not device.look().active:
            return False
        self.world.evict(device, known[0])

    def leave(self, device, peers, others):
        if len(device.view.members) == 1 or not any(other.look().active for other in others):
            return False
        self.world.leave(device)
        self.world.sync(device, others[0], self.rng.choice((None, None, 1)))

    def lose(self, device, peers, others):
        if len(others) < 2:
            return False
        self.world.lose(others[0])

    def back_up(self, device, peers, others):
        self.backups[device] = self.world.back_up(device)

    def restore(self, device, peers, others):
        saved = next((some for some in (device, *others) if some in self.backups), None)
        if saved is None:
            return self.back_up(device, peers, others)
        self.world.restore(saved, self.backups[saved])

    def copy(self, device, peers, others):
        if len(self.world.devices) == MOST_DEVICES:
            return False
        self.world.copy(device)

    def rejoin(self, device, peers, others):
        out = [p for p in peers if not p.look().active or p.view.me not in device.view.members]
        if not out and not (peers and self.rng.random() < 0.2):
            return False
        self.world.rejoin((out or peers)[0], device)
