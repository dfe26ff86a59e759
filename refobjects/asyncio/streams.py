"""From callbacks on the loop to `async for`."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Generic, Self, TypeVar

T = TypeVar("T")
Stop = Callable[[], None]
_LOOK = 0.25
"""How often a stream that waits looks whether its source has ended, in seconds."""


class Stream(Generic[T]):
    """Values for `async for`. It listens for as long as that loop runs, or an `async with` block.

    It ends when its source does, as when the replica is closed.
    """

    def __init__(
        self,
        start: Callable[[Callable[[T], None]], Awaitable[Stop]],
        has_ended: Callable[[], bool],
        keep: int | None = None,
    ) -> None:
        self._start, self._has_ended = start, has_ended
        self._values: deque[T] = deque(maxlen=keep)
        self._arrived = asyncio.Event()
        self._starting = asyncio.Lock()
        self._stop: Stop | None = None
        self._closed = False

    async def __aenter__(self) -> Self:
        async with self._starting:
            if not self._stop and not self._closed:
                self._stop = await self._start(self._put)
                if self._closed:
                    self._stop()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        self._closed = True
        self._arrived.set()
        if self._stop:
            self._stop()

    def __aiter__(self) -> AsyncIterator[T]:
        return self if self._stop or self._closed else self._while_iterated()

    async def _while_iterated(self) -> AsyncIterator[T]:
        async with self:
            async for value in self:
                yield value

    async def __anext__(self) -> T:
        await self.__aenter__()
        while not self._closed and (self._values or not self._has_ended()):
            if self._values:
                return self._values.popleft()
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK):
                    await self._arrived.wait()
        raise StopAsyncIteration

    def _put(self, value: T) -> None:
        self._values.append(value)
        self._arrived.set()
