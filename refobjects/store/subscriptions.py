"""Hearing of commits: this process's at once, and other processes' by watching the feed."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable

from refobjects.errors import RefObjectsError
from refobjects.store import feed
from refobjects.store.catalog import Catalog
from refobjects.store.database import Database

POLL_SECONDS = 0.1
logger = logging.getLogger("refobjects")

Listener = Callable[[feed.Item, Catalog], None]


class Watcher:
    """Calls its listeners for each commit, in order and one at a time."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._listeners: list[Listener] = []
        self._lock = threading.RLock()
        self._stop = threading.Event()
        self._seen = 0
        self._delivering = False
        self._renew_at = 0

    def add(self, listener: Listener) -> Callable[[], None]:
        """Returns the function that removes the listener."""
        with self._lock:
            if not self._listeners:
                self._seen = self._renew()
                self._stop = threading.Event()
                self._database.context.listeners.append(self.poll)
                name = "refobjects-watcher"
                threading.Thread(
                    target=self._run, args=[self._stop], name=name, daemon=True
                ).start()
            self._listeners.append(listener)
        return lambda: self._remove(listener)

    def _remove(self, listener: Listener) -> None:
        with self._lock:
            if listener in self._listeners:
                self._listeners.remove(listener)
                if not self._listeners:
                    self._stop.set()
                    self._database.context.listeners.remove(self.poll)

    def close(self) -> None:
        for listener in list(self._listeners):
            self._remove(listener)

    def _renew(self) -> int:
        """Takes a lease on the feed. Returns the number of the commit that does so."""
        with self._database.write() as writer:
            now = writer.context.wall()
            writer.store.state.listening_until = now + feed.LEASE
            writer.changes.listening = True
            commit = writer.store.state.commits + 1
        self._renew_at = now + feed.LEASE // 2
        return commit

    def _run(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_SECONDS):
            self.poll()
            if self._database.context.wall() > self._renew_at:
                try:
                    self._renew()
                except RefObjectsError as error:
                    logger.warning("Cannot renew a subscription: %s", error)
                    stop.wait(60)

    def poll(self) -> None:
        with self._lock:
            if self._delivering:
                return  # A listener has committed. The loop below will get to that.
            self._delivering = True
            try:
                while self._listeners and self._deliver():
                    pass
            except RefObjectsError as error:
                logger.warning("Cannot read what has changed: %s", error)
            finally:
                self._delivering = False

    def _deliver(self) -> bool:
        with self._database.read() as store:
            if store.state.commits == self._seen:
                return False
            items, complete = feed.read(store, self._seen)
            self._seen, catalog = store.state.commits, store.catalog
            self._renew_at = min(self._renew_at, store.state.listening_until)
        if not complete:
            items.insert(0, feed.Item(local=False, complete=False, notable=True, objects={}))
        for item in items:
            if item.objects or item.notable or not item.complete:
                for listener in list(self._listeners):
                    try:
                        listener(item, catalog)
                    except Exception:
                        logger.exception("A subscriber failed")
        return True
