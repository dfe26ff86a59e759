"""Random histories, and how a failing one is shortened.

A history is a list of events. Each has its own seed, from which it picks its devices and objects,
so any event can be left out and the rest still makes sense.
"""

import random
import traceback
from contextlib import closing
from functools import cache
from typing import NamedTuple

from tests.simulator import apps
from tests.simulator.healing import heal
from tests.simulator.merging import apps as merging_apps
from tests.simulator.merging.player import MergingPlayer
from tests.simulator.merging.world import MergingWorld
from tests.simulator.player import Player
from tests.simulator.view import Violation
from tests.simulator.world import World

FEWEST_EVENTS = 20
_SIZES = {2: 36, 3: 44, 4: 12, 5: 5, 6: 3}
_STEADY = {"write": 24, "race": 7, "push": 16, "sync": 4, "post": 4, "deliver": 6, "gossip": 2}
_STEADY |= {"partition": 2, "reopen": 1, "join": 1, "collect": 2, "hold": 2, "save": 2}
_CHURN = _STEADY | {"join": 2, "evict": 4, "rejoin": 4, "leave": 0.5, "lose": 0.7, "absence": 1}
_FORKS = _STEADY | {"back_up": 4, "restore": 3, "copy": 1.5, "rejoin": 2, "evict": 0.5}
_FORKS |= {"absence": 0.5}
_THEMES = {
    "revisions": (0.4, {"write": 8, "race": 4, "annotate": 20, "upgrade": 9, "visit": 1}),
    "chosen ids": (0.3, {"choose": 22, "gossip": 6}),
    "local SQL": (0.15, {"tinker": 7}),
    "a hub": (0.15, {}),
    "release 1": (0.08, {"update": 1}),
}
"""What a history may be about as well: in which share of them, and with which events."""
_MERGING = {"write": 30, "race": 9, "rewrite": 10, "rummage": 8, "hold": 4, "save": 4, "wait": 1.5}
_MERGING |= {"collect": 0.5}
_MERGING_THEMES = {
    "revisions": (0.3, {"upgrade": 10, "visit": 1}),
    "chosen ids": (0.2, {"choose": 18, "gossip": 6}),
    "a hub": (0.2, {}),
    "release 1": (0.08, {"update": 1, "upgrade": 8}),
    "apart": (0.25, {"install": 5, "link": 6, "join": 3}),
}
"""Likewise for the histories of `merging/`, which have every third run of seeds."""
_SEEDS_PER_APP = 20


class Event(NamedTuple):
    kind: str
    seed: int


class History(NamedTuple):
    seed: int
    size: int
    causal_share: float
    events: list[Event]
    themes: tuple[str, ...]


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
    merging = seed // _SEEDS_PER_APP % 3 == 1
    known = _MERGING_THEMES if merging else _THEMES
    themes = [theme for theme, (share, _) in known.items() if rng.random() < share]
    if "release 1" in themes:  # It has faults of its own there, which no other member can mend.
        themes = [theme for theme in themes if theme not in ("chosen ids", "local SQL")]
    weights = weights | _MERGING if merging else weights
    for theme in themes:
        weights = weights | known[theme][1]
    themes += ["merging"] * merging
    count = FEWEST_EVENTS + rng.choices((0, 5, 20), (16, 3, 1))[0]
    kinds = rng.choices(list(weights), list(weights.values()), k=count)
    events = [Event(kind, rng.getrandbits(32)) for kind in kinds]
    (size,) = rng.choices(list(_SIZES), list(_SIZES.values()))
    return History(seed, size, rng.choice((0, 0, 0.4, 1)), events, tuple(themes))


@cache
def start(size, variant, features=None):
    """A group at rest, with a few objects to fight over. `features` are a merging app's first."""
    kind, player = _family(features is not None)
    app = None if features is None else merging_apps.scripted(features)
    with closing(kind(f"start {variant}", app=app)) as world:
        with world.write(world.devices[0]) as transaction:
            player.operations.furnish(transaction)
        for _ in range(size - 1):
            world.join(world.rng.choice(world.devices))
        heal(world)
        return world.freeze()


def _family(merging):
    return (MergingWorld, MergingPlayer) if merging else (World, Player)


def play(history):
    themes, number = history.themes, history.seed // _SEEDS_PER_APP
    revised, mixed, merging = (name in themes for name in ("revisions", "release 1", "merging"))
    if merging:
        app = merging_apps.generate(number if revised else None, mixed)
    else:
        app = apps.generate(number if revised else None, revised and mixed)
    kind, player_kind = _family(merging)
    hubs = "B" * ("a hub" in themes and history.size > 2)
    old = "ABC"[history.seed % 2 :: 2] * mixed
    frozen = start(history.size, history.seed % 4, app.levels[0].features if merging else None)
    with closing(kind(history.seed, frozen, app, hubs, old)) as world:
        if world.rng.random() < 0.6:
            world.skews = {name: world.rng.choice((0, 0, 0.03, -5, 1e6)) for name in "ABCDEFGH"}
        player = player_kind(world, history.causal_share)
        try:
            for event in history.events:
                player.play(event)
            return Result(world.story, deletions=heal(world))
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
