"""When a watched statement runs again, and when its callback is called.

- A watch knows the last commit that its result reflects, and reads the feed from there. So it
  misses none, and where the feed has a gap it runs to be safe.
- It is due once its tables have been left alone for `QUIET`, or have kept changing for `LONGEST`.
- One thread runs all of a replica's watches. A committing thread only wakes it.
"""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from sqlalchemy import Engine, Executable

from refobjects.engine import subscriptions
from refobjects.engine.database import Database
from refobjects.errors import StorageError
from refobjects.orm.watching import query
from refobjects.orm.watching.likeness import likeness
from refobjects.orm.watching.tables import Sources
from refobjects.store import feed
from refobjects.store.connecting import lock_wait

QUIET = 0.05
LONGEST = 1.0
RETRY = 5.0
"""The seconds after which what failed is tried again, though nothing has changed."""
logger = logging.getLogger("refobjects")


class _Watch:
    def __init__(
        self, ask: Callable[[], query.Answer], callback: Callable[[list[Any]], object]
    ) -> None:
        self.ask, self._callback = ask, callback
        self.commit = 0
        self.tables: set[str] = set()
        self.due = self._latest = math.inf
        self.stopped = False
        self.calling = threading.RLock()
        self._shown: object = None
        self._failure = ""

    def postpone(self, now: float) -> None:
        """One of its tables has changed."""
        self._latest = min(self._latest, now + LONGEST)
        self.due = min(now + QUIET, self._latest)

    def run(self) -> None:
        self.due = self._latest = math.inf
        try:
            result, self.commit, self.tables = self.ask()
            self._failure = ""
            self.show(result)
        except Exception as error:
            if str(error) != self._failure and not self.stopped:
                logger.exception("A watched statement failed")
            self.due, self._failure = time.monotonic() + RETRY, str(error)

    def show(self, result: list[Any]) -> None:
        with self.calling:
            before, self._shown = self._shown, likeness(result)
            if self._shown != before and not self.stopped:
                try:
                    self._callback(result)
                except Exception:
                    logger.exception("The callback of a watch failed")


class Watches(subscriptions.Revivable):
    def __init__(self, database: Database) -> None:
        self._database = database
        self._watches: set[_Watch] = set()
        self._sources = Sources()
        self._closed = False
        self._next_lease = -math.inf
        super().__init__()

    def _begin_in_process(self) -> None:
        self._lock = threading.Lock()
        self._woken = threading.Event()
        self._thread: threading.Thread | None = None
        for watch in self._watches:
            watch.calling = threading.RLock()
        self._start()

    def add(
        self, engine: Engine, statement: Executable, callback: Callable[[list[Any]], object]
    ) -> Callable[[], None]:
        """Calls back with the present result, on this thread. Returns the function that stops."""
        if not isinstance(statement, Executable):
            raise TypeError(
                f"watch() takes a statement, such as select(Model) or text(sql), not {statement!r}."
            )
        self.revive()
        self._keep_lease()
        watch = _Watch(partial(self._ask, engine, statement), callback)
        result, watch.commit, watch.tables = watch.ask()
        with watch.calling:  # No later result can overtake this one.
            with self._lock:
                watch.stopped = self._closed
                if not self._closed:
                    self._watches.add(watch)
                    self._start()
            try:
                watch.show(result)
            except BaseException:
                self._remove(watch)
                raise
        return partial(self._remove, watch)

    def _ask(self, engine: Engine, statement: Executable) -> query.Answer:
        with self._database.borrow():  # So that a fork waits for the session to end.
            return query.run(engine, statement, self._sources)

    def _start(self) -> None:
        if self._watches and not self._thread:
            self._thread = threading.Thread(target=self._run, name="refobjects-watch", daemon=True)
            if self._wake not in (listeners := self._database.context.listeners):
                listeners.append(self._wake)
            self._thread.start()

    def _wake(self) -> None:
        self.revive()
        self._woken.set()

    def _remove(self, watch: _Watch) -> None:
        watch.stopped = True
        self.revive()
        with self._lock:
            self._watches.discard(watch)
        # A callback that is about to begin does so first. One that takes long has begun.
        if watch.calling.acquire(timeout=subscriptions.PATIENCE):
            watch.calling.release()

    def close(self) -> None:
        self.revive()
        with self._lock:
            self._closed, watches, thread = True, list(self._watches), self._thread
        for watch in watches:
            self._remove(watch)
        if thread and thread is not threading.current_thread():
            self._woken.set()
            thread.join(subscriptions.PATIENCE)

    def _run(self) -> None:
        while watches := self._current():
            self._woken.clear()
            try:
                now = self._look(watches)
            except Exception as error:
                if not self._closed:
                    logger.warning("Cannot watch for changes: %s", error)
                self._woken.wait(RETRY)
                continue
            for watch in watches:
                if watch.due <= now and not watch.stopped:
                    watch.run()
            pause = min(watch.due for watch in watches) - time.monotonic()
            if pause <= QUIET:
                time.sleep(max(pause, 0))  # The rest of a burst need not wake it.
            else:
                self._woken.wait(min(pause, subscriptions.POLL_SECONDS))

    def _current(self) -> list[_Watch]:
        """If there are none, the thread has to end."""
        with self._lock:
            if not self._watches:
                self._thread = None
                self._database.context.listeners.remove(self._wake)
            return list(self._watches)

    def _look(self, watches: list[_Watch]) -> float:
        """Notes which of them later commits concern. Returns the time."""
        with self._database.read() as store:
            now, changed_since = time.monotonic(), cache(partial(feed.tables_since, store))
            for watch in watches:
                if watch.commit != store.state.commits:
                    changed = changed_since(watch.commit)
                    if changed is None or not changed.isdisjoint(watch.tables):
                        watch.postpone(now)
                    watch.commit = store.state.commits
            expiring = feed.needs_lease(store, self._database.context.wall())
        if expiring and now >= self._next_lease:
            self._keep_lease()
        return now

    def _keep_lease(self) -> None:
        """It waits for no writer: without the lease, watches only run more often than needed."""
        with self._database.read() as store:
            if not feed.needs_lease(store, self._database.context.wall()):
                return
        self._next_lease = time.monotonic() + LONGEST
        with suppress(StorageError), lock_wait.declined():
            subscriptions.lease(self._database)
            self._next_lease = -math.inf
