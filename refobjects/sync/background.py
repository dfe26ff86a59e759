"""Syncing on a thread: at once after a change on either side, and ever more rarely while it fails.

Nothing makes it give up, since every failure can be mended from outside: the network returns, the
hub hears of an admission, the app upgrades or rejoins. A wait that a peer asks for is cut short
only by the app. In a forked child it is stopped, and leaves the parent's connection alone.
"""

from __future__ import annotations

import logging
import random
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, Self
from weakref import WeakSet

from refobjects.engine.database import Database
from refobjects.engine.subscriptions import POLL_SECONDS
from refobjects.errors import PeerUnavailable, RefObjectsError
from refobjects.inspection.conflicts import ModelOf
from refobjects.results import SyncState
from refobjects.store.connecting import forking
from refobjects.sync import reports
from refobjects.sync.exchange import Tally
from refobjects.sync.peers import Announcer, Peer

logger = logging.getLogger("refobjects")

POLLED_INTERVAL = 2.0
ANNOUNCED_INTERVAL = 60.0
"""The default seconds between idle syncs, with a peer that must be asked and one that tells."""
FIRST_RETRY = 0.5
LONGEST_RETRY = 60.0
_GATHER = 0.02
"""A burst of commits goes out in one sync."""
_INHERITED = (
    "This background sync was started before a fork(), and runs only in the parent process. "
    "Call sync_in_background() again in this one."
)


class _Halted(Exception):
    """Ends a sync between two steps."""


def retry_delay(failures: int) -> float:
    """Doubles with each failure, and is spread so that a fleet does not return all at once."""
    return min(LONGEST_RETRY, FIRST_RETRY * 2.0 ** min(failures - 1, 30)) * random.uniform(0.5, 1)


class BackgroundSync:
    """Get one from `Replica.sync_in_background`. Any thread may call it."""

    def __init__(
        self,
        database: Database,
        connect: Callable[[], AbstractContextManager[Peer]],
        model_of: ModelOf,
        on_state: Callable[[SyncState], None] | None,
        interval: float | None,
        paused: bool,
    ) -> None:
        if interval is not None and not interval > 0:
            raise ValueError(f"interval is a positive number of seconds, not {interval!r}.")
        with database.read():  # A closed replica is refused here, and not retried for ever.
            pass
        connect()  # A bad address is refused here. Nothing connects before the result is entered.
        self._database, self._connect, self._model_of = database, connect, model_of
        self._on_state, self._interval = on_state, interval
        self._changed = threading.Condition()
        self._state = SyncState("paused" if paused else "syncing")
        self._paused, self._stopped, self._resting = paused, False, paused
        self._peer: Peer | None = None
        self._listening: Peer | None = None
        self._put_off: PeerUnavailable | None = None
        """The answer to a request for news, if it asked for a wait."""
        self._inherited = False
        self._asked = self._begun = self._done = self._failures = 0
        self._thread = threading.Thread(target=self._run, name="refobjects-sync", daemon=True)
        database.context.listeners.append(self._nudge)
        _running.add(self)
        self._thread.start()

    @property
    def state(self) -> SyncState:
        return self._state

    def sync_now(self) -> None:
        """Asks for a sync without waiting for it, as when the network is back."""
        with self._changed:
            self._asked += 1
            self._changed.notify_all()

    def wait(self, timeout: float | None = None) -> bool:
        """Asks for a sync. True once it has succeeded; False after `timeout`, a pause or a stop."""
        self._require_own()
        if threading.current_thread() is self._thread:
            raise RefObjectsError("A callback on the sync thread cannot wait. Call sync_now().")
        with self._changed:
            self.sync_now()
            ticket = self._asked
            self._changed.wait_for(lambda: self._done >= ticket or self._halted, timeout)
            return self._done >= ticket

    def pause(self) -> None:
        """Cuts the connection. Once it returns, nothing is sent or applied before `resume`."""
        with self._changed:
            self._paused = True
            self._interrupt()
            if threading.current_thread() is not self._thread:
                self._changed.wait_for(lambda: self._resting or not self._paused)

    def resume(self) -> None:
        self._require_own()
        with self._changed:
            self._paused = False
            self.sync_now()

    def stop(self) -> None:
        """Ends it for good. To deliver the last commits first, call `wait`."""
        with self._changed:
            self._stopped = True
            self._interrupt()
        if threading.current_thread() is not self._thread and not self._inherited:
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<BackgroundSync {self._state.phase}>"

    @property
    def _halted(self) -> bool:
        return self._paused or self._stopped

    def _disown(self) -> None:
        """In a forked child the thread is gone, perhaps with the lock, and the socket is shared."""
        self._changed, self._peer = threading.Condition(), None
        self._inherited = self._stopped = self._resting = True
        self._state = SyncState("stopped", error=RefObjectsError(_INHERITED))

    def _require_own(self) -> None:
        if self._inherited:
            raise RefObjectsError(_INHERITED)

    def _nudge(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _interrupt(self) -> None:
        if isinstance(self._peer, Announcer):
            self._peer.interrupt()
        self._peer = None
        self._changed.notify_all()

    def _run(self) -> None:
        try:
            while not self._stopped:
                if self._paused:
                    self._rest()
                    continue
                try:
                    self._stay_connected()
                except _Halted:
                    pass
                except Exception as error:
                    if not self._halted:
                        self._back_off(error)
        finally:
            self._database.context.listeners.remove(self._nudge)
            self._publish(phase="stopped", retry_at=None, progress=None)
            with self._changed:
                self._stopped = self._resting = True
                self._changed.notify_all()

    def _rest(self) -> None:
        self._publish(phase="paused", retry_at=None, progress=None)
        with self._changed:
            while self._paused and not self._stopped:
                self._resting = True
                self._changed.notify_all()
                self._changed.wait()
            self._resting = False

    def _stay_connected(self) -> None:
        with self._changed:
            self._begun, self._resting = self._asked, False
        with self._connect() as peer:
            try:
                with self._changed:
                    self._peer, self._put_off = peer, None
                # A retry or a routine sync shows as "syncing" only once it has work.
                prompted = not self._failures or self._state.phase == "paused"
                while True:
                    prompted = self._idle(peer, self._sync(peer, prompted))
            finally:
                with self._changed:
                    self._interrupt()

    def _require(self, peer: Peer) -> None:
        if self._halted or self._peer is not peer:
            raise _Halted

    def _sync(self, peer: Peer, prompted: bool) -> tuple[int, ...]:
        """Returns what `_extent` will be while the peer has heard all that is known here."""

        def step(tally: Tally) -> None:
            self._require(peer)
            if tally.sent + tally.received < tally.total:
                self._publish(phase="syncing", retry_at=None, progress=reports.progress(tally))

        with self._changed:
            self._require(peer)
            self._begun = self._asked
        if prompted:
            self._publish(phase="syncing")
        entries = self._extent()[0]
        try:
            tally = peer.sync(self._database, step)
        except Exception:
            self._require(peer)
            raise
        shared = (entries + tally.received, *self._extent()[1:])
        report = reports.sync_report(self._database, tally, self._model_of)
        self._failures = 0
        self._announce(SyncState("synced", last_synced=datetime.now(UTC), report=report))
        with self._changed:
            self._done = self._begun
            self._changed.notify_all()
        return shared

    def _extent(self) -> tuple[int, ...]:
        """Sums of the entries, the frontier and the reports that this replica could pass on."""
        with self._database.read() as store:
            group = store.group
            heard = sum(sum(member.heard.values()) for member in group.others())
            return sum(group.vector.values()), sum(group.frontier.values()), heard

    def _idle(self, peer: Peer, shared: tuple[int, ...]) -> bool:
        """Waits for the next sync. Returns whether something other than the clock asked for it."""
        interval = POLLED_INTERVAL
        if isinstance(peer, Announcer):
            interval = ANNOUNCED_INTERVAL
            self._listen(peer)
        until, commits = time.monotonic() + (self._interval or interval), -1
        while time.monotonic() < until:
            with self._database.read() as store:
                earlier, commits = commits, store.state.commits
            if commits != earlier and self._extent() != shared:
                break
            with self._changed:
                self._require(peer)
                if self._put_off:
                    raise self._put_off
                if self._asked != self._begun:
                    break
                self._changed.wait(POLL_SECONDS)
        else:
            return False
        time.sleep(_GATHER)
        return True

    def _listen(self, peer: Announcer) -> None:
        def listen() -> None:
            try:
                peer.wait(self._database)
            except Exception as error:  # The next sync finds out what is wrong, if anything is.
                logger.debug("Cannot wait for news: %s", error)
                with self._changed:
                    if (
                        isinstance(error, PeerUnavailable)
                        and error.retry_after
                        and self._peer is peer
                    ):
                        self._put_off = error
                        return
                    self._changed.wait_for(lambda: self._peer is not peer, POLLED_INTERVAL)
            with self._changed:
                if self._peer is peer:
                    self._listening = None
                    self.sync_now()

        with self._changed:
            if self._listening is not peer and self._peer is peer and self._asked == self._begun:
                self._listening = peer
                threading.Thread(target=listen, name="refobjects-listener", daemon=True).start()

    def _back_off(self, error: Exception) -> None:
        self._failures += 1
        offline, delay = isinstance(error, PeerUnavailable), retry_delay(self._failures)
        if isinstance(error, PeerUnavailable) and error.retry_after:
            delay = max(delay, error.retry_after * random.uniform(1, 1.1))
            with self._changed:
                self._begun = self._asked  # What was asked before this answer waits too.
        if not isinstance(error, RefObjectsError):
            logger.error("Background sync failed", exc_info=error)
        elif str(error) != str(self._state.error):
            logger.log(logging.INFO if offline else logging.WARNING, "Cannot sync: %s", error)
        self._publish(
            phase="offline" if offline else "failed",
            error=error,
            retry_at=datetime.now(UTC) + timedelta(seconds=delay),
            progress=None,
        )
        with self._changed:
            self._changed.wait_for(lambda: self._halted or self._asked != self._begun, delay)

    def _publish(self, **changes: Any) -> None:
        self._announce(replace(self._state, **changes))

    def _announce(self, state: SyncState) -> None:
        self._state = state
        if self._on_state:
            try:
                self._on_state(state)
            except Exception:
                logger.exception("A listener to the state of background sync failed")


_running: WeakSet[BackgroundSync] = WeakSet()


def _disown_all() -> None:
    for background in _running:
        background._disown()


forking.in_child.append(_disown_all)
