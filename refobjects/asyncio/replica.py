"""`AsyncReplica`: each call of a `Replica`, made on a thread."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, overload

from sqlalchemy import Row
from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker

from refobjects.arguments import OnProgress, StrPath
from refobjects.asyncio import worker
from refobjects.asyncio.background import AsyncBackgroundSync, States
from refobjects.asyncio.engine import async_engine
from refobjects.asyncio.session import AsyncReplicaSession
from refobjects.asyncio.streams import Stop, Stream
from refobjects.engine.writer import Delivery
from refobjects.errors import RefObjectsError
from refobjects.orm.sessions.replica_session import require_delivery
from refobjects.orm.sessions.takeover import session_class
from refobjects.orm.watching.signatures import T, Ts, U, Untyped
from refobjects.replica import Replica
from refobjects.results import Change, RejoinReport, SyncReport, SyncState
from refobjects.sync.background import BackgroundSync
from refobjects.sync.peers import Address

if TYPE_CHECKING:
    from sqlalchemy.sql.selectable import TypedReturnsRows
    from starlette.types import ASGIApp

P = ParamSpec("P")


def _awaitable(
    method: Callable[Concatenate[Replica, P], T],
) -> Callable[Concatenate[AsyncReplica, P], Coroutine[Any, Any, T]]:
    @wraps(method)
    async def call(self: AsyncReplica, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await worker.run(partial(getattr(self.blocking, method.__name__), *args, **kwargs))

    return call


def _opening(method: Callable[P, Replica]) -> staticmethod[P, Coroutine[Any, Any, AsyncReplica]]:
    @wraps(method)
    async def call(*args: P.args, **kwargs: P.kwargs) -> AsyncReplica:
        if "progress" in kwargs:
            kwargs["progress"] = _on_loop("progress", kwargs["progress"])
        return await _opened(partial(method, *args, **kwargs))

    return staticmethod(call)


async def _opened(open: Callable[[], Replica]) -> AsyncReplica:
    return AsyncReplica(await worker.run(open, undo=Replica.close))


class AsyncReplica:
    """Wraps a `Replica`, whose methods say what these do. Callbacks are called on the loop."""

    def __init__(self, replica: Replica) -> None:
        if not isinstance(replica, Replica):
            raise TypeError("Use AsyncReplica(replica), or await AsyncReplica.open(path, Base).")
        self.blocking = replica

    create = _opening(Replica.create)
    open = _opening(Replica.open)
    join = _opening(Replica.join)

    apply = _awaitable(Replica.apply)
    backup = _awaitable(Replica.backup)
    changes = _awaitable(Replica.changes)
    close = _awaitable(Replica.close)
    collect = _awaitable(Replica.collect)
    conflicts = _awaitable(Replica.conflicts)
    deletion = _awaitable(Replica.deletion)
    deletions = _awaitable(Replica.deletions)
    empty_trash = _awaitable(Replica.empty_trash)
    evict = _awaitable(Replica.evict)
    invite = _awaitable(Replica.invite)
    revoke_invitations = _awaitable(Replica.revoke_invitations)
    status = _awaitable(Replica.status)
    summary = _awaitable(Replica.summary)
    trash = _awaitable(Replica.trash)
    upgrade = _awaitable(Replica.upgrade)

    async def clone(self, path: StrPath, *, name: str | None = None) -> AsyncReplica:
        return await _opened(partial(self.blocking.clone, path, name=name))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<AsyncReplica {self.path}>"

    @property
    def path(self) -> Path:
        return self.blocking.path

    @property
    def name(self) -> str:
        return self.blocking.name

    @cached_property
    def engine(self) -> AsyncEngine:
        """For tools that ask for one. Listeners on the blocking engine hear this one too."""
        return async_engine(self.blocking.engine)

    def sessionmaker(
        self, delivery: Delivery = "atomic", *, lock: bool = False, **options: Any
    ) -> async_sessionmaker[AsyncReplicaSession]:
        require_delivery(delivery)
        options = {"bind": self.engine, "class_": AsyncReplicaSession, **options}
        given = options.get("sync_session_class") or options["class_"].sync_session_class
        options["sync_session_class"] = session_class(given)
        return async_sessionmaker(delivery=delivery, lock=lock, **options)

    def session(
        self, delivery: Delivery = "atomic", *, lock: bool = False, **options: Any
    ) -> AsyncReplicaSession:
        session = self.sessionmaker(delivery, lock=lock, **options)()
        if session.sync_session._binding is not self.blocking._binding:
            raise RefObjectsError("bind= is another replica's. Use this one's engine.connect().")
        return session

    @asynccontextmanager
    async def begin(
        self, delivery: Delivery = "atomic", *, lock: bool = False, **options: Any
    ) -> AsyncIterator[AsyncReplicaSession]:
        options.setdefault("expire_on_commit", False)
        async with self.session(delivery, lock=lock, **options) as session:
            yield session
            await session.commit()

    def subscribe(self) -> Stream[Change]:
        """A `Change` for each commit, by any process."""
        return self._stream(self.blocking.subscribe)

    @overload
    def watch(
        self, statement: TypedReturnsRows[tuple[T]] | TypedReturnsRows[T]
    ) -> Stream[list[T]]: ...
    @overload
    def watch(self, statement: TypedReturnsRows[T, U, *Ts]) -> Stream[list[Row[T, U, *Ts]]]: ...
    @overload
    def watch(self, statement: Untyped) -> Stream[list[Any]]: ...
    def watch(self, statement: Any) -> Stream[list[Any]]:
        """A query's result now, and whenever it differs. A slow reader gets only the latest."""
        return self._stream(lambda put: self.blocking.watch(statement, put), keep=1)

    def _stream(
        self, listen: Callable[[Callable[[T], None]], Stop], keep: int | None = None
    ) -> Stream[T]:
        async def start(put: Callable[[T], None]) -> Stop:
            return await worker.run(partial(listen, worker.on_loop(put)), undo=lambda stop: stop())

        return Stream(start, lambda: self.blocking._database.closed, keep)

    async def sync(
        self,
        peer: AsyncReplica | Replica | Address,
        progress: OnProgress | None = None,
        *,
        ca_file: StrPath | None = None,
    ) -> SyncReport:
        told = _on_loop("progress", progress)
        call = partial(self.blocking.sync, _blocking(peer), told, ca_file=ca_file)
        return await worker.run(call, may_hang=True)

    async def sync_in_background(
        self,
        peer: AsyncReplica | Replica | Address,
        *,
        on_state: Callable[[SyncState], None] | None = None,
        interval: float | None = None,
        paused: bool = False,
        ca_file: StrPath | None = None,
    ) -> AsyncBackgroundSync:
        states = States(SyncState("paused" if paused else "syncing"))
        listeners = [worker.on_loop(states.tell), _on_loop("on_state", on_state)]

        def tell(state: SyncState) -> None:
            for listener in filter(None, listeners):
                listener(state)

        def start() -> BackgroundSync:
            return self.blocking.sync_in_background(
                _blocking(peer), on_state=tell, interval=interval, paused=paused, ca_file=ca_file
            )

        return AsyncBackgroundSync(await worker.run(start, undo=BackgroundSync.stop), states)

    def asgi_app(self, *, hold: float = 3.0) -> ASGIApp:
        return self.blocking.asgi_app(hold=hold)

    async def check(
        self,
        against: AsyncReplica | Replica | Address | None = None,
        *,
        ca_file: StrPath | None = None,
    ) -> list[str]:
        call = partial(self.blocking.check, _blocking(against), ca_file=ca_file)
        return await worker.run(call, may_hang=True)

    async def leave(
        self,
        peer: AsyncReplica | Replica | Address | None = None,
        *,
        ca_file: StrPath | None = None,
    ) -> None:
        await worker.run(partial(self.blocking.leave, _blocking(peer), ca_file=ca_file))

    async def rejoin(
        self,
        peer: AsyncReplica | Replica | Address,
        *,
        name: str | None = None,
        replace: bool = False,
        token: str | None = None,
        ca_file: StrPath | None = None,
        progress: OnProgress | None = None,
    ) -> RejoinReport:
        told = _on_loop("progress", progress)
        call = partial(self.blocking.rejoin, _blocking(peer), name=name, replace=replace)
        return await worker.run(partial(call, token=token, ca_file=ca_file, progress=told))

    async def merge_into(
        self,
        peer: AsyncReplica | Replica | Address,
        token: str | None = None,
        *,
        name: str | None = None,
        ca_file: StrPath | None = None,
        progress: OnProgress | None = None,
    ) -> RejoinReport:
        told = _on_loop("progress", progress)
        call = partial(self.blocking.merge_into, _blocking(peer), token, name=name)
        return await worker.run(partial(call, ca_file=ca_file, progress=told))


def _blocking(peer: AsyncReplica | T) -> Replica | T:
    return peer.blocking if isinstance(peer, AsyncReplica) else peer


def _on_loop(name: str, callback: Any) -> Callable[[Any], None] | None:
    if callback is None:
        return None
    if not callable(callback) or inspect.iscoroutinefunction(callback):
        raise TypeError(
            f"{name} is a plain function of one argument, which the loop calls, not {callback!r}."
        )
    return worker.on_loop(callback)
