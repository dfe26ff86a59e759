"""The same work on refobjects, on plain SQLAlchemy and on apsw changesets, in turns."""

from __future__ import annotations

import random
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import UUID

import apsw
import zstandard
from sqlalchemy import Engine, QueuePool, create_engine, event, func, select
from sqlalchemy.orm import Session, joinedload, selectinload, sessionmaker

from benchmarks import measuring, models
from benchmarks.data import SHAPES, Data, Ids
from benchmarks.measuring import Line, Samples, bounded, ratio, require, require_equal
from benchmarks.models import OURS, PLAIN, Classes
from refobjects import Replica

# What a replica uses.
_SETTINGS = (
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
    "PRAGMA foreign_keys = ON; PRAGMA cache_size = -32000;"
)
Sessions = Callable[[], Session]
Moves = list[tuple[UUID, UUID]]


def run(data: Data, ids: Ids, repeats: int) -> list[Line]:
    samples = Samples()
    for turn in range(repeats):
        with TemporaryDirectory() as folder, ExitStack() as stack:
            _round(Path(folder), stack, data, ids, samples, turn)

    def timed(work: str, name: str, most: float, baseline: str | None = None) -> Line:
        return ratio(work, samples[f"ours {name}"], samples[f"plain {baseline or name}"], most)

    ours, plain = samples["ours queries"], samples["plain queries"]
    return [
        timed("Load 15,607 objects in one transaction", "load", 1.25),
        timed("1,000 transactions, each re-pointing one reference", "moves", 1.5),
        timed("Query, eager-load and follow references", "read", 1.1),
        Line("... ORM queries", f"{ours:.0f}", f"{plain:.0f}", "", "no more", ours <= plain),
        timed("Send and apply the load", "send load", 8),
        bounded("... sent", samples["ours load bytes"], 600e3, samples["plain load bytes"]),
        timed("Send and apply the 1,000 transactions", "send moves", 10),
        bounded("... sent", samples["ours moves bytes"], 40e3, samples["plain moves bytes"]),
        timed("A new replica from a snapshot", "snapshot", 2, "send load"),
        ratio(
            "File size once settled", samples["ours size"], samples["plain size"], 2, measuring.size
        ),
    ]


def _round(
    folder: Path, stack: ExitStack, data: Data, ids: Ids, samples: Samples, turn: int
) -> None:
    first = stack.enter_context(Replica.create(folder / "first.db", models.Base))
    second = stack.enter_context(first.clone(folder / "second.db"))
    first.sync(second)
    plain = folder / "plain.db"
    engine = _plain_engine(plain)
    stack.callback(engine.dispose)
    source, target = (stack.enter_context(_apsw(plain, name)) for name in ("source", "target"))
    sides: list[tuple[str, Sessions, Classes]] = [
        ("ours", first.session, OURS),
        ("plain", sessionmaker(engine), PLAIN),
    ]
    sides = sides[::-1] if turn % 2 else sides

    def send(name: str, change: Callable[[], object]) -> None:
        with samples.time(f"ours send {name}"):
            report = first.sync(second)
        samples.add(f"ours {name} bytes", report.bytes_sent + report.bytes_received)
        recorder = apsw.Session(source, "main")
        recorder.attach(None)
        with source:
            change()
        with samples.time(f"plain send {name}"):
            changeset = recorder.changeset()
            apsw.Changeset.apply(changeset, target)
        recorder.close()
        samples.add(f"plain {name} bytes", len(zstandard.compress(changeset, 3)))
        # apsw has its own SQLite, and two in one process must not open the same file.
        expected = require_equal(plain, first.path, second.path)
        require(measuring.digest(target) == expected, "the changeset was not applied")

    for side, sessions, classes in sides:
        with samples.time(f"{side} load"), sessions() as session:
            models.load(session, classes, data, ids)
            session.commit()
    send("load", lambda: _copy_rows(plain, source))
    samples.add("ours size", max(measuring.settled_size(r.path) for r in (first, second)))
    samples.add("plain size", measuring.settled_size(plain))

    for _ in range(3):
        results = []
        for side, sessions, classes in sides:
            with samples.time(f"{side} read"):
                results.append(_read(sessions, classes))
        require(results[0] == results[1], "the reads differ")

    moves = _moves(data, ids)
    for side, sessions, classes in sides:
        with samples.time(f"{side} moves"):
            _move(sessions, classes, moves)
    rows = [(album.hex, track.hex) for track, album in moves]
    send("moves", lambda: source.executemany("UPDATE track SET album_id = ? WHERE id = ?", rows))

    with samples.time("ours snapshot"):
        third = stack.enter_context(first.clone(folder / "third.db"))
    require_equal(plain, third.path)
    for side, sessions, classes in sides:
        samples.add(f"{side} queries", _count_queries(sessions, classes))
    for replica in (first, second, third):
        measuring.require_sound(replica)


def _plain_engine(path: Path) -> Engine:
    engine = create_engine(f"sqlite:///{path}", poolclass=QueuePool)
    event.listen(engine, "connect", lambda db, _: db.executescript(_SETTINGS))
    models.PlainBase.metadata.create_all(engine)
    return engine


@contextmanager
def _apsw(empty: Path, name: str) -> Iterator[apsw.Connection]:
    measuring.settled_size(empty)
    path = shutil.copy(empty, empty.with_name(f"{name}.db"))
    with closing(apsw.Connection(str(path))) as db:
        db.execute(_SETTINGS).fetchall()
        yield db


def _copy_rows(plain: Path, source: apsw.Connection) -> None:
    with closing(sqlite3.connect(plain)) as db:
        for name in (shape.name.lower() for shape in SHAPES):
            rows = db.execute(f"SELECT * FROM {name}").fetchall()
            source.executemany(f"INSERT INTO {name} VALUES ({','.join('?' * len(rows[0]))})", rows)


def _moves(data: Data, ids: Ids) -> Moves:
    """A thousand different tracks, each with an album other than its own."""
    rng, albums = random.Random(2), ids["Album"]
    return [
        (ids["Track"][at], albums[(now + rng.randrange(1, len(albums))) % len(albums)])
        for at in rng.sample(range(len(ids["Track"])), 1000)
        for now in [data["Track"][at][1]["album"] or 0]
    ]


def _move(sessions: Sessions, classes: Classes, moves: Moves) -> None:
    for track, album in moves:
        with sessions() as session:
            target = session.get_one(classes["Album"], album)
            session.get_one(classes["Track"], track).album = target
            session.commit()


def _read(sessions: Sessions, classes: Classes) -> list[Any]:
    artist, album, track, line = (classes[n] for n in ("Artist", "Album", "Track", "InvoiceLine"))
    found: list[Any] = []
    with sessions() as session:
        query = select(track).options(joinedload(track.album).joinedload(album.artist))
        found += sorted((t.id, t.album.artist.name, t.genre.name) for t in session.scalars(query))
    with sessions() as session:
        query = select(artist).options(selectinload(artist.albums).selectinload(album.tracks))
        found += sorted(
            (a.id, sum(len(b.tracks) for b in a.albums)) for a in session.scalars(query)
        )
    with sessions() as session:
        lines = session.scalars(select(line).order_by(line.id).limit(300))
        found += [(one.track.album.title, one.invoice.customer.lastname) for one in lines]
    with sessions() as session:
        counts = select(artist.id, func.count()).join(artist.albums).join(album.tracks)
        found += sorted(session.execute(counts.group_by(artist.id)))
    return found


def _count_queries(sessions: Sessions, classes: Classes) -> int:
    statements: list[object] = []

    def note(*arguments: object) -> None:
        statements.append(arguments[2])

    with sessions() as session:
        engine = session.get_bind()
    event.listen(engine, "before_cursor_execute", note)
    _read(sessions, classes)
    event.remove(engine, "before_cursor_execute", note)
    return len(statements)
