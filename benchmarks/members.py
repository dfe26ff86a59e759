"""How cost follows the number of members behind one hub."""

from __future__ import annotations

import math
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sqlalchemy.orm import Mapped

from benchmarks.measuring import Line, Samples, require, seconds, settled_size, size
from refobjects import Model, Replica

WRITERS = 200
"""How many of the members write. Every replica stores a counter per member and writer."""


class Base(Model):
    pass


class Item(Base):
    name: Mapped[str]


@dataclass
class Figures:
    entry: int
    entry_after_all: int
    idle_bytes: int
    idle_time: float
    rounds: int
    busy_time: float
    hub_size: int


def run(counts: list[int]) -> list[Line]:
    two = _measure(2)
    return [line for count in counts for line in _lines(count, _measure(count), two)]


def _lines(count: int, many: Figures, two: Figures) -> list[Line]:
    def line(work: str, figure: str, text: Any, target: str = "", met: bool = False) -> Line:
        aim = (target, met) if target and count <= 200 else ("", None)
        ours, baseline = text(getattr(many, figure)), text(getattr(two, figure))
        return Line(f"{count:,} members: {work}", ours, baseline, "", *aim)

    return [
        line("an entry", "entry", size, "no larger", many.entry <= two.entry),
        line("an entry after news of every writer", "entry_after_all", size),
        line("an idle sync", "idle_bytes", size, "< 8 kB", many.idle_bytes < 8000),
        line("an idle sync's time", "idle_time", seconds),
        line("rounds to settle a deletion", "rounds", str, "≤ 2", many.rounds <= 2),
        line("a sync's time in such a round", "busy_time", seconds),
        line("the hub's file", "hub_size", size),
    ]


def _measure(count: int) -> Figures:
    """Devices are opened only to sync, so that their number is not bounded by open files."""
    timer = Samples()
    with TemporaryDirectory() as folder, Replica.create(Path(folder, "hub.db"), Base) as hub:
        # A counter takes more bytes as it grows. This gives every hub's the same width.
        with hub.begin("causal") as session:
            session.add_all(Item(name="item") for _ in range(256))
        paths = [Path(folder, f"device{n}.db") for n in range(count - 1)]
        for at, path in enumerate(paths):
            with hub.clone(path) as device:
                if at % math.ceil(count / WRITERS) == 0:
                    _write(device)
                device.sync(hub)

        def sync_round(name: str) -> None:
            for path in paths:
                with Replica.open(path) as device, timer.time(name, collect=False):
                    device.sync(hub)

        sync_round("catching up")
        with Replica.open(paths[0], Base) as device:
            device.sync(hub)
            after_all = _entry_size(device)
            _write(hub)
            device.sync(hub)
            entry = _entry_size(device)
            with device.begin() as session:
                session.add(item := Item(name="short-lived"))
                deletion = item.delete()
        rounds = 0
        while rounds < 5 and (deletion.status != "done" or any(map(_has_pending, paths))):
            sync_round("busy")
            rounds += 1
        require(deletion.status == "done", "the deletion never settled")
        with Replica.open(paths[0]) as device:
            device.sync(hub)
            for _ in range(5):
                with timer.time("idle"):
                    idle = device.sync(hub)
            require(idle.sent == idle.received == 0, "the sync was not idle")
            require(not device.check() and not hub.check(), "check() found damage")
            require(device.status().objects == hub.status().objects, "objects are missing")
        sent, stored = idle.bytes_sent + idle.bytes_received, settled_size(hub.path)
        return Figures(entry, after_all, sent, timer["idle"], rounds, timer["busy"], stored)


def _write(replica: Replica) -> None:
    with replica.begin() as session:
        session.add(Item(name="item"))


def _entry_size(replica: Replica) -> int:
    _write(replica)
    with closing(sqlite3.connect(replica.path)) as db:
        query = "SELECT length(data) FROM _ro_log ORDER BY position DESC LIMIT 1"
        return int(db.execute(query).fetchone()[0])


def _has_pending(path: Path) -> bool:
    with Replica.open(path) as replica:
        return bool(replica.deletions())
