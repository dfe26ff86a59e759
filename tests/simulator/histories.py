"""Random histories, and how a failing one is shortened.

A history is a list of events. Each has its own seed, from which it picks its devices and objects,
so any event can be left out and the rest still makes sense.
"""

import random
import traceback
from contextlib import closing, suppress
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from refobjects.protocol import limits
from tests.simulator import operations
from tests.simulator.transaction import REFUSALS
from tests.simulator.view import Violation
from tests.simulator.world import World

FEWEST_EVENTS = 20
MOST_DEVICES = 6
_SIZES = {2: 36, 3: 44, 4: 12, 5: 5, 6: 3}
_STEADY = {"write": 24, "race": 7, "push": 16, "sync": 4, "post": 4, "deliver": 6, "gossip": 2}
_STEADY |= {"partition": 2, "reopen": 1, "join": 1}
_CHURN = _STEADY | {"join": 2, "evict": 4, "rejoin": 4, "leave": 0.5, "lose": 0.7}
_FORKS = _STEADY | {"back_up": 4, "restore": 3, "copy": 1.5, "rejoin": 2, "evict": 0.5}


class Event(NamedTuple):
    kind: str
    seed: int


class History(NamedTuple):
    seed: int
    size: int
    causal_share: float
    events: list[Event]


class Result(NamedTuple):
    story: list[str]
    rule: str = ""
    """What was broken, if anything."""
    detail: str = ""
    deletions: tuple[int, int] | None = None
    """How many ended done and cancelled. None if every member ended up out of the group."""


def generate(seed):
    rng = random.Random(seed)
    weights = rng.choices((_STEADY, _CHURN, _FORKS), (9, 8, 3))[0]
    count = FEWEST_EVENTS + rng.choices((0, 5, 20), (16, 3, 1))[0]
    kinds = rng.choices(list(weights), list(weights.values()), k=count)
    events = [Event(kind, rng.getrandbits(32)) for kind in kinds]
    (size,) = rng.choices(list(_SIZES), list(_SIZES.values()))
    return History(seed, size, rng.choice((0, 0, 0.4, 1)), events)


@cache
def start(size, variant):
    """A group at rest, with a few objects to fight over."""
    with closing(World(f"start {variant}")) as world:
        with world.write(world.devices[0]) as transaction:
            operations.furnish(transaction)
        for _ in range(size - 1):
            world.join(world.rng.choice(world.devices))
        world.heal()
        return world.freeze()


def play(history):
    with closing(World(history.seed, start(history.size, history.seed % 4))) as world:
        world.skews = {name: world.rng.choice((0, 0, 0.03, -5, 1e6)) for name in "ABCDEFGH"}
        player = Player(world, history.causal_share)
        try:
            for event in history.events:
                player.play(event)
            return Result(world.story, deletions=world.heal())
        except Violation as violation:
            return Result(world.story, violation.rule, str(violation))
        except Exception as error:
            return Result(world.story, type(error).__name__, traceback.format_exc(limit=-4))


def shorten(history, rule):
    """Leaves out events for as long as the same rule still breaks."""
    events, before = history.events, None
    while events != before:
        before = events
        for at in reversed(range(len(events))):
            fewer = events[:at] + events[at + 1 :]
            if play(history._replace(events=fewer)).rule == rule:
                events = fewer
    return history._replace(events=events)


def explain(seed):
    """The report of a failing seed."""
    history = generate(seed)
    short = shorten(history, play(history).rule)
    result = play(short)
    return "\n".join(
        [
            f"Seed {seed} fails. Replay it with: python -m tests.simulator --replay {seed}",
            f"{history.size} replicas; {len(short.events)} of its {len(history.events)} events:",
            *(f"  {line}" for line in result.story),
            result.detail,
        ]
    )


class Player:
    """Has a method for each kind of event. An event that cannot happen just now is a write."""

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
        side = device.name in self.cut_off
        peers = [p for p in order if p is not device and (p.name in self.cut_off) == side]
        others = [other for other in order if other is not device]
        if getattr(self, event.kind)(device, peers, others) is False:
            self.write(device, peers, others)

    def _commit(self, device, operation, *arguments):
        delivery = "causal" if self.rng.random() < self.causal_share else "atomic"
        with suppress(*REFUSALS), self.world.write(device, delivery) as transaction:
            operation(transaction, self.rng, *arguments)

    def _limit(self):
        return self.rng.choice((1, 150, 300, 500)) if self.rng.random() < 0.4 else limits.ROUND

    def write(self, device, peers, others):
        self._commit(device, operations.several)

    def race(self, device, peers, others):
        """One device deletes what another refers to."""
        rival = next((other for other in others if other.look().active), None)
        if rival is None:
            return False
        shown = device.view.text.keys()
        self._commit(device, operations.delete)
        if gone := sorted((shown - device.view.text.keys()) & rival.view.text.keys()):
            self._commit(rival, operations.refer, self.rng.choice(gone))

    def push(self, device, peers, others):
        if not peers:
            return False
        self.world.push(*self.rng.sample((device, peers[0]), 2), self._limit())

    def sync(self, device, peers, others):
        if not peers:
            return False
        self.world.sync(*self.rng.sample((device, peers[0]), 2), self.rng.choice((None, 2, 3, 4)))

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
        self.world.tell(f"{device} is opened again")
        device.reopen()

    def join(self, device, peers, others):
        if len(self.world.devices) == MOST_DEVICES:
            return False
        self.world.join(device)

    def evict(self, device, peers, others):
        known = [o for o in others if o.look().me in device.view.members - {device.view.me}]
        if not known:
            return False
        self.world.evict(device, known[0])

    def leave(self, device, peers, others):
        if len(device.view.members) == 1 or not any(other.look().active for other in others):
            return False
        self.world.leave(device)
        self.world.sync(device, others[0], self.rng.choice((None, None, 2)))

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
