"""Checking what applications pass to the facade, and putting it as the lower layers take it."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from pathlib import Path

from refobjects.errors import StorageError
from refobjects.orm.driver.connect_hooks import Hook
from refobjects.results import SyncProgress
from refobjects.store.connecting.hooks import OnConnect
from refobjects.sync import exchange, reports

StrPath = str | os.PathLike[str]
OnProgress = Callable[[SyncProgress], None]


def hook_for(on_connect: OnConnect | None) -> Hook:
    if on_connect is not None:
        require_function("on_connect", on_connect)
    return on_connect if isinstance(on_connect, Hook) else Hook(on_connect)


def telling(progress: OnProgress | None) -> exchange.Progress | None:
    if progress is None:
        return None
    require_function("progress", progress)
    return lambda tally: progress(reports.progress(tally))


def require_function(name: str, callback: object) -> None:
    """Otherwise it would fail halfway through a sync, or on another thread, or never run."""
    if not callable(callback):
        raise TypeError(f"{name} is a function of one argument, not {callback!r}.")
    if inspect.iscoroutinefunction(callback):
        raise TypeError(
            f"{name} is async, and nothing would await it. Pass a plain function that hands "
            "over to the event loop, with loop.call_soon_threadsafe()."
        )


def file_at(path: StrPath) -> Path:
    """Refuses what means something else to SQLite or SQLAlchemy, and so is no file's name."""
    text = os.fspath(path)
    if text == ":memory:" or text.startswith(("sqlite:/", "sqlite+pysqlite:/")):
        raise StorageError(
            f"A replica is a file, and {text!r} is not a path. Pass one such as 'app.db'; "
            "for a test, refobjects.testing.group() makes replicas in memory."
        )
    return Path(text)


def member_name(path: StrPath, name: str | None) -> str:
    return Path(path).stem if name is None else name
