"""How cost follows the size of the database and of its history."""

from __future__ import annotations

import multiprocessing
import resource
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import UUID

import uvicorn
from sqlalchemy import insert

from benchmarks import measuring, models
from benchmarks.data import OBJECTS, Data, make_ids
from benchmarks.measuring import Line, Samples, bounded, ratio, require
from benchmarks.models import OURS
from refobjects import Replica, StillReferenced

_SMALL_REPEATS = 3
_CALLS = 101
_FLAT = 1.5
"""What counts as not slowing down. A deeper B-tree costs a little."""
_CALLS_MEASURED = ("One write", "One delete()", "A refused delete()", "An empty sync")


def run(data: Data, new_id: Callable[[], UUID], scales: list[int]) -> list[Line]:
    samples = Samples()
    largest = max(scales)
    with TemporaryDirectory() as folder, ExitStack() as stack:
        pairs = {}
        for turn, scale in enumerate([1] * _SMALL_REPEATS + scales):
            place = Path(folder, str(turn))
            place.mkdir()
            pairs[scale] = _load_and_sync(place, stack, data, new_id, scale, samples)
        _single_calls(pairs[1], pairs[largest], samples)
    lines = [
        ratio(
            f"{work}, an object, at {scale}x", samples[f"{work} {scale}"], samples[f"{work} 1"], 1.5
        )
        for work in ("Load", "Sync")
        for scale in scales
    ]
    lines += [
        ratio(f"{call}, at {largest}x", samples[f"{call} large"], samples[f"{call} small"], _FLAT)
        for call in _CALLS_MEASURED
    ]
    for work in ("sync", "join"):
        peak, small = samples[f"{work} memory {largest}"], samples[f"{work} memory 1"]
        lines.append(
            bounded(f"Peak memory to {work} {largest * OBJECTS:,} objects", peak, 300e6, small)
        )
    return lines


def _load_and_sync(
    folder: Path,
    stack: ExitStack,
    data: Data,
    new_id: Callable[[], UUID],
    scale: int,
    samples: Samples,
) -> tuple[Replica, Replica]:
    """All the copies go in one transaction, the hardest case for memory."""
    first = stack.enter_context(Replica.create(folder / "first.db", models.Base))
    second = stack.enter_context(first.clone(folder / "second.db"))
    timer, copies = Samples(), [make_ids(new_id) for _ in range(scale)]
    with timer.time("load"), first.begin() as session:
        while copies:
            models.load(session, OURS, data, copies.pop(0))
            session.flush()
            session.expunge_all()
    samples.add(f"Load {scale}", timer["load"] / (scale * OBJECTS))
    took, peak = _in_new_process(_sync, first.path, second.path)
    samples.add(f"Sync {scale}", took / (scale * OBJECTS))
    samples.add(f"sync memory {scale}", peak)
    samples.add(f"join memory {scale}", _in_new_process(_join, first.path, folder / "third.db")[1])
    measuring.require_equal(first.path, second.path, folder / "third.db")
    require(second.status().objects == scale * OBJECTS, "objects are missing")
    return first, second


def _in_new_process(
    work: Callable[[Path, Path], None], one: Path, other: Path
) -> tuple[float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, one, other).result()


def _measured(work: Callable[[Path, Path], None], one: Path, other: Path) -> tuple[float, int]:
    timer = Samples()
    with timer.time("work"):
        work(one, other)
    with suppress(OSError):  # On Linux, ru_maxrss would include the parent's peak.
        status = dict(
            line.split(":") for line in Path("/proc/self/status").read_text().splitlines()
        )
        return timer["work"], int(status["VmHWM"].split()[0]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return timer["work"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _sync(one: Path, other: Path) -> None:
    with Replica.open(one) as replica:
        replica.sync(other)


def _join(one: Path, other: Path) -> None:
    """Over HTTP. The hub runs in this process too, so the peak is that of both sides."""
    with Replica.open(one) as hub, socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(hub.asgi_app(), log_level="error"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            address = f"http://127.0.0.1:{listener.getsockname()[1]}"
            Replica.join(address, other, token=hub.invite()).close()
        finally:
            server.should_exit = True
            thread.join()


def _single_calls(
    small: tuple[Replica, Replica], large: tuple[Replica, Replica], samples: Samples
) -> None:
    """The third member never syncs, so history piles up: 20,000 entries in the large case."""
    artist, album = OURS["Artist"], OURS["Album"]
    sides = {"small": (*small, 1000, 100), "large": (*large, 100_000, 20_000)}
    popular = {}
    for side, (first, second, referrers, history) in sides.items():
        with first.begin() as session:
            session.add(one := artist(name="popular"))
            session.execute(insert(album), [{"title": "t", "artist_id": one.id}] * referrers)
        with first.begin("causal") as session:
            session.add_all(artist(name="history") for _ in range(history))
        first.sync(second)
        require(first.status().log_entries > history, "the history was trimmed")
        popular[side] = one.id
    for _ in range(_CALLS):
        for side, (first, second, _, _) in sides.items():
            with samples.time(f"One write {side}", False), first.begin() as session:
                session.add(new := artist(name="new"))
            with samples.time(f"One delete() {side}", False), first.begin() as session:
                deletion = session.get_one(artist, new.id).delete()
            require(deletion.status == "pending", "the deletion is not pending")
            refusal = samples.time(f"A refused delete() {side}", False)
            with refusal, first.begin() as session, suppress(StillReferenced):
                session.get_one(artist, popular[side]).delete()
                require(False, "the deletion was not refused")
            first.sync(second)
            with samples.time(f"An empty sync {side}", False):
                report = first.sync(second)
            require(report.sent == report.received == 0, "the sync was not empty")
