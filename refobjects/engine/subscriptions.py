"""Hearing of commits: this process's at once, and other processes' by watching the feed."""

from __future__ import annotations

import logging
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

from refobjects.engine.database import Database
from refobjects.errors import RefObjectsError
from refobjects.store import feed
from refobjects.store.catalog import Catalog
from refobjects.store.connecting import forking

POLL_SECONDS = 0.1
PATIENCE = 2.0
"""How long a committing thread waits for listeners that run on another. They may be waiting
for that very thread, and the watching thread will deliver the commit anyway."""
logger = logging.getLogger("refobjects")

Listener = Callable[[feed.Commit, Catalog], None]


def lease(database: Database) -> int:
    """Makes every process write the feed. Returns the number of the commit that does so."""
    with database.write() as writer:
        writer.store.state.listening_until = writer.context.wall() + feed.LEASE
        writer.footprint.listening = True
        return writer.store.state.commits + 1


class Revivable(ABC):
    """A fork leaves its thread behind. A child that uses the replica needs its own."""

    def __init__(self) -> None:
        self._begin_in_process()
        self._process = os.getpid()

    @abstractmethod
    def _begin_in_process(self) -> None:
        """Makes new locks, and starts the thread if there is work for it."""

    def revive(self) -> None:
        if self._process != os.getpid():
            with forking.gate:
                if self._process != os.getpid():
                    self._begin_in_process()
                    self._process = os.getpid()


class Watcher(Revivable):
    """Calls its listeners for each later commit, in order and one at a time."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._listeners: dict[Listener, int] = {}
        """Each listener, with the last commit before it."""
        self._seen = 0
        super().__init__()

    def _begin_in_process(self) -> None:
        self._lock = threading.Lock()
        self._turn = threading.RLock()
        self._stop = threading.Event()
        self._delivering = False
        if self._listeners:
            self._watch()

    def _watch(self) -> None:
        name = "refobjects-watcher"
        threading.Thread(target=self._run, args=[self._stop], name=name, daemon=True).start()

    def add(self, listener: Listener) -> Callable[[], None]:
        """Returns the function that removes the listener."""
        self.revive()
        with self._database.read() as store:
            commit = store.state.commits
            leased = not feed.needs_lease(store, self._database.context.wall())
        if not leased:
            commit = lease(self._database)
        with self._lock:
            if not self._listeners:
                self._seen, self._stop = commit, threading.Event()
                self._database.context.listeners.append(self.poll)
                self._watch()
            self._listeners[listener] = commit
        return lambda: self._remove(listener)

    def _remove(self, listener: Listener) -> None:
        self.revive()
        with self._lock:
            if self._listeners.pop(listener, None) is not None and not self._listeners:
                self._stop.set()
                self._database.context.listeners.remove(self.poll)

    def close(self) -> None:
        for listener in list(self._listeners):
            self._remove(listener)

    def _run(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_SECONDS):
            try:
                with self._database.read() as store:
                    commit = store.state.commits
                    expiring = feed.needs_lease(store, self._database.context.wall())
                if commit != self._seen:
                    self.poll()
                if expiring:
                    lease(self._database)
            except RefObjectsError as error:
                if not stop.is_set():
                    logger.warning("Cannot watch for changes: %s", error)
                stop.wait(5)

    def poll(self) -> None:
        self.revive()
        if not self._turn.acquire(timeout=PATIENCE):
            return
        nested, self._delivering = self._delivering, True
        try:
            # If a listener has committed, the loop that called it will get to that.
            while not nested and self._listeners and self._deliver():
                pass
        except RefObjectsError as error:
            if self._listeners:
                logger.warning("Cannot read what has changed: %s", error)
        finally:
            self._delivering = nested
            self._turn.release()

    def _deliver(self) -> bool:
        with self._database.read() as store:
            if store.state.commits == self._seen:
                return False
            commits = feed.read(store, self._seen)
            self._seen, catalog = store.state.commits, store.catalog
        for number, commit in commits:
            if commit.objects or commit.notable or not commit.complete:
                for listener in list(self._listeners):
                    if self._listeners.get(listener, number) < number:
                        try:
                            listener(commit, catalog)
                        except Exception:
                            logger.exception("A subscriber failed")
        return True
