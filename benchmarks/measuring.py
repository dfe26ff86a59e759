"""Timing, checking and tabulating."""

from __future__ import annotations

import gc
import hashlib
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.data import SHAPES
from refobjects import Replica


class WrongResult(Exception):
    pass


def require(condition: object, what: str) -> None:
    if not condition:
        raise WrongResult(what)


class Samples:
    def __init__(self) -> None:
        self._values: defaultdict[str, list[float]] = defaultdict(list)

    def add(self, name: str, value: float) -> None:
        self._values[name].append(value)

    @contextmanager
    def time(self, name: str, collect: bool = True) -> Iterator[None]:
        if collect:
            gc.collect()
        start = time.perf_counter()
        yield
        self.add(name, time.perf_counter() - start)

    def __getitem__(self, name: str) -> float:
        return median(self._values[name])


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    baseline: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def seconds(value: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if value >= size:
            return f"{value / size:.3g} {unit}"
    return f"{value / 1e-6:.3g} µs"


def size(value: float) -> str:
    for unit, scale in (("MB", 1e6), ("kB", 1e3)):
        if value >= scale:
            return f"{value / scale:.3g} {unit}"
    return f"{value:.0f} B"


def ratio(
    work: str,
    ours: float,
    baseline: float,
    most: float | None = None,
    text: Callable[[float], str] = seconds,
) -> Line:
    times = ours / baseline
    target = ("", None) if most is None else (f"≤ {most}x", times <= most)
    return Line(work, text(ours), text(baseline), f"{times:.2f}x", *target)


def bounded(work: str, ours: float, most: float, baseline: float | None = None) -> Line:
    return Line(
        work, size(ours), size(baseline) if baseline else "", "", f"≤ {size(most)}", ours <= most
    )


def table(title: str, baseline: str, lines: list[Line]) -> str:
    verdict = {True: "met", False: "MISSED", None: ""}
    rows = [(title, "refobjects", baseline, "Ratio", "Target", ""), ("---",) * 6]
    rows += [(x.work, x.ours, x.baseline, x.ratio, x.target, verdict[x.met]) for x in lines]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def digest(db: Any) -> str:
    """A hash of the application's rows, whatever the order of their columns."""
    hashed = hashlib.sha256()
    for name in (shape.name.lower() for shape in SHAPES):
        info = db.execute("SELECT name FROM pragma_table_info(?) ORDER BY name", (name,))
        columns = ", ".join(column for (column,) in info)
        for row in db.execute(f"SELECT {columns} FROM {name} ORDER BY id"):
            hashed.update(repr(row).encode())
    return hashed.hexdigest()


def require_equal(*paths: Path) -> str:
    """Returns the digest that the files share."""
    digests = set()
    for path in paths:
        with closing(sqlite3.connect(path)) as db:
            digests.add(digest(db))
    require(len(digests) == 1, f"{', '.join(path.name for path in paths)} differ")
    return digests.pop()


def require_sound(replica: Replica) -> None:
    problems = replica.check()
    require(not problems, f"{replica.name}: {problems}")


def settled_size(path: Path) -> int:
    with closing(sqlite3.connect(path)) as db:
        busy, _, _ = db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    require(not busy, "the checkpoint was kept waiting")
    return path.stat().st_size
