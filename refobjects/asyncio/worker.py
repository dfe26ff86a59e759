"""Running what blocks on a thread, for a task that may be cancelled.

- Each connection in use and each other call has a thread of its own. No pool can run dry, so those
  that wait for the write lock never keep its holder from going on.
- They wait in line, and only the first asks the file.
- A cancelled call stops waiting for the lock. Its task goes on once the call has ended, so nothing
  happens behind its back. Only a call that may hang on a peer is left behind, between two writes.
"""

from __future__ import annotations

import asyncio
import contextvars
import sqlite3
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from typing import Generic, TypeVar

from refobjects.store.connecting import forking, lock_wait
from refobjects.store.connecting.connection import Connection

T = TypeVar("T")
_TRY = 0.05
"""The seconds for which a thread that asks for the lock is deaf to a cancellation."""
_lines: dict[object, deque[threading.Event]] = {}
"""By file, those that wait for its lock."""
forking.in_child.append(_lines.clear)


class _LeftBehind(Exception):
    """Ends a call that no task waits for any more."""


def on_loop(callback: Callable[[T], object]) -> Callable[[T], None]:
    """A function for any thread, which has the running loop call this one."""
    loop = asyncio.get_running_loop()

    def hand_over(value: T) -> None:
        with suppress(RuntimeError):  # The loop has been closed.
            loop.call_soon_threadsafe(callback, value)

    return hand_over


@contextmanager
def _in_line(file: object, turn: threading.Event) -> Iterator[None]:
    with forking.gate:
        line = _lines.setdefault(file, deque())
        line.append(turn)
        line[0].set()
    try:
        yield
    finally:
        with forking.gate:
            line.remove(turn)
            if line:
                line[0].set()
            else:
                _lines.pop(file, None)


class _Call(Generic[T]):
    def __init__(self, function: Callable[[], T], may_hang: bool) -> None:
        self.outcome: Future[T] = Future()
        self._function, self._may_hang = function, may_hang
        self._cancelled = self._asking = False
        self._turn = threading.Event()
        self._written: set[Connection] = set()

    def run(self) -> None:
        try:
            with lock_wait.chosen(self._take_lock):
                result = self._function()
        except BaseException as error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(result)

    def cancel(self) -> None:
        self._cancelled = True
        self._turn.set()

    def is_harmless(self) -> bool:
        """Whether a cancelled call holds no lock, and will write no more."""
        if self.outcome.done() or not self._may_hang:
            return self.outcome.done()
        return not self._asking and not any(map(_in_transaction, list(self._written)))

    def _take_lock(self, db: Connection, begin: Callable[[], None]) -> None:
        self._asking = True
        try:
            if self._cancelled and self._may_hang:
                raise _LeftBehind
            self._written.add(db)
            deadline = time.monotonic() + lock_wait.timeout(db)
            self._turn.clear()
            with _in_line(db.file_id or db, self._turn):  # In memory there is no file to share.
                self._turn.wait(min(self._left(deadline), threading.TIMEOUT_MAX))
                while not _took(db, begin, self._left(deadline)):
                    time.sleep(0.001)
        finally:
            self._asking = False

    def _left(self, deadline: float) -> float:
        return 0 if self._cancelled else max(0, deadline - time.monotonic())


def _took(db: Connection, begin: Callable[[], None], left: float) -> bool:
    """With no time left, a locked file raises as it does after any timeout."""
    try:
        lock_wait.within(min(left, _TRY), db, begin)
    except sqlite3.OperationalError as error:
        if left and error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY:
            return False
        raise
    return True


def _in_transaction(db: Connection) -> bool:
    with suppress(sqlite3.ProgrammingError):  # It has been closed.
        return db.in_transaction
    return False


def _serve(jobs: SimpleQueue[Callable[[], None] | None]) -> None:
    while job := jobs.get():
        job()
        del job


class Worker:
    """A thread that runs calls in order. It ends once it is closed or forgotten."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.close = weakref.finalize(self, self._jobs.put, None)
        self.calls = 0
        """How many tasks wait for it."""
        self.thread = threading.Thread(
            target=_serve, args=[self._jobs], name="refobjects-asyncio", daemon=True
        )
        self.thread.start()

    async def run(
        self,
        function: Callable[[], T],
        *,
        may_hang: bool = False,
        interrupt: Callable[[], None] | None = None,
        undo: Callable[[T], object] | None = None,
    ) -> T:
        """If it is cancelled, `interrupt` is called until it ends, and `undo` gets its result."""
        call, ended = _Call(function, may_hang), asyncio.Event()
        call.outcome.add_done_callback(on_loop(lambda _: ended.set()))
        self._jobs.put(partial(contextvars.copy_context().run, call.run))
        self.calls += 1
        try:
            await ended.wait()
        except asyncio.CancelledError:
            call.cancel()
            while not call.is_harmless():
                with suppress(asyncio.CancelledError, TimeoutError):
                    async with asyncio.timeout(_TRY):
                        await ended.wait()
                if interrupt and not call.outcome.done():
                    interrupt()
            if undo and not call.outcome.exception():
                await self.run(partial(undo, call.outcome.result()))
            raise
        finally:
            self.calls -= 1
        return call.outcome.result()


async def run(
    function: Callable[[], T], *, may_hang: bool = False, undo: Callable[[T], object] | None = None
) -> T:
    """One call, on a thread of its own."""
    worker = Worker()
    try:
        return await worker.run(function, may_hang=may_hang, undo=undo)
    finally:
        worker.close()
