"""`BackgroundSync` for asyncio."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Self

from refobjects.asyncio import worker
from refobjects.asyncio.streams import Stop, Stream
from refobjects.results import SyncState
from refobjects.sync.background import BackgroundSync


class States:
    """What a background sync has told the loop, and who listens there."""

    def __init__(self, first: SyncState) -> None:
        self._latest = first
        self._listeners: set[Callable[[SyncState], None]] = set()

    def tell(self, state: SyncState) -> None:
        self._latest = state
        for listener in self._listeners:
            listener(state)

    async def listen(self, listener: Callable[[SyncState], None]) -> Stop:
        self._listeners.add(listener)
        listener(self._latest)
        return partial(self._listeners.discard, listener)

    def has_stopped(self) -> bool:
        return self._latest.phase == "stopped"


class AsyncBackgroundSync:
    """Get one from `AsyncReplica.sync_in_background`."""

    def __init__(self, blocking: BackgroundSync, states: States) -> None:
        self._blocking, self._states = blocking, states

    @property
    def state(self) -> SyncState:
        return self._blocking.state

    def states(self) -> Stream[SyncState]:
        """The present state, and then the latest whenever it changes, up to "stopped"."""
        return Stream(self._states.listen, self._states.has_stopped, keep=1)

    def sync_now(self) -> None:
        self._blocking.sync_now()

    async def wait(self, timeout: float | None = None) -> bool:
        """Asks for a sync. True once it has succeeded; False after `timeout`, a pause or a stop."""
        return await worker.run(partial(self._blocking.wait, timeout), may_hang=True)

    async def pause(self) -> None:
        await worker.run(self._blocking.pause)

    def resume(self) -> None:
        self._blocking.resume()

    async def stop(self) -> None:
        await worker.run(self._blocking.stop)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.stop()

    def __repr__(self) -> str:
        return f"<AsyncBackgroundSync {self.state.phase}>"
