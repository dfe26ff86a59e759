"""Adopting a SQLite database: models for its tables, and a replica with its rows.

Start with `adopt` below. Its steps are `copying`, `source`, `relations`, `undeclared` (with
`naming` and `fitting`), `planner` (with `kinds`, `defaults` and `rules`), `rendering` and
`filling`. The source is only read, no file is overwritten, and the two results appear together or
not at all.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from refobjects.adopt import copying, filling, relations, rendering, undeclared
from refobjects.adopt.planner import Planner
from refobjects.adopt.report import OnDangling, Report
from refobjects.adopt.source import Source
from refobjects.engine.files import new_file
from refobjects.errors import RefObjectsError, StorageError
from refobjects.membership import identities

Progress = Callable[[str, int, int | None], None]
"""Is told the stage, how much of it is done, and its total if that is known."""


def adopt(
    source: Path,
    replica: Path,
    models: Path,
    *,
    name: str | None = None,
    on_dangling: OnDangling = "stop",
    infer_refs: bool = False,
    refs: Iterable[str] = (),
    dry_run: bool = False,
    progress: Progress = lambda stage, done, total: None,
) -> Report:
    """Each of `refs` declares a relation, as in "book.author_id=author"."""
    name = replica.stem if name is None else name
    identities.require_name(name)
    _require_free(source, replica, models)
    report = Report()
    with ExitStack() as stack:
        progress("Reading", 0, None)
        read = Source(stack.enter_context(copying.private_copy(source, replica)), report)
        if damage := read.damage():
            raise copying.damaged(source, damage)
        read.read_structure()
        if not read.tables:
            raise RefObjectsError(f"{source} has no ordinary table to adopt. Check the path.")
        found = relations.declared(read, report)
        found += undeclared.find(read, found, refs, infer_refs, report)
        relations.resolve(read, found, on_dangling, report)
        planner = Planner(read, found, report)
        rows = sum(table.count for table in read.tables.values())
        surveyed = _counter(progress, "Choosing types", rows)
        planned = planner.plan(lambda table: surveyed(table.count))
        code = rendering.render(planned)
        if dry_run:
            filling.load(code)
            return report
        advance = _counter(progress, "Copying", report.objects + report.references)
        with ExitStack() as undo:
            with new_file(replica) as partial:
                filling.fill(partial, name, code, read, planned, report, advance)
                with new_file(models) as module:
                    module.write_text(code, encoding="utf-8")
                undo.callback(models.unlink)
            undo.pop_all()
    return report


def _require_free(source: Path, replica: Path, models: Path) -> None:
    files = [
        os.path.normcase(f"{path.resolve()}{suffix}")
        for path in (source, replica, models)
        for suffix in ("", *copying.COMPANIONS)
    ]
    if len(set(files)) < len(files):
        raise StorageError("The source, the replica and the models need three separate paths.")
    for path in (replica, models):
        if os.path.lexists(path):
            raise StorageError(f"{path} already exists, and is kept. Choose another path.")
        if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
            raise StorageError(f"{path} cannot be written: its folder is missing or read-only.")


def _counter(progress: Progress, stage: str, total: int) -> Callable[[int], None]:
    done = 0

    def advance(more: int) -> None:
        nonlocal done
        done += more
        progress(stage, done, total)

    advance(0)
    return advance
