"""How SQLAlchemy's asyncio layer meets a driver."""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from sqlalchemy import Dialect, Engine
from sqlalchemy.engine.base import OptionEngine
from sqlalchemy.exc import MissingGreenlet
from sqlalchemy.util import concurrency

T = TypeVar("T")


def can_wait() -> bool:
    """Whether this code runs within an awaited call of an async session or connection."""
    return concurrency.in_greenlet()


def require() -> None:
    if not can_wait():
        raise MissingGreenlet(
            "This needs the database, and an async session can reach it only in an awaited call. "
            "Use `await session.delete(obj)`, `await session.run_sync(lambda _: obj.referrers())` "
            "or `await obj.awaitable_attrs.name`, or load it eagerly. After a commit, "
            "expire_on_commit=False keeps objects readable."
        )


def wait(call: Coroutine[Any, Any, T]) -> T:
    return concurrency.await_only(call)


class AwaitedCursor:
    __slots__ = ()

    async def _async_soft_close(self) -> None:
        """Its rows have been read by now, and closing it does not block."""


class Twin(OptionEngine):
    """An engine with another's pool, listeners and options, and a dialect of another class."""

    def __init_subclass__(cls) -> None:
        cls._option_cls = cls

    @classmethod
    def of(cls, engine: Engine, dialect: type[Dialect]) -> Self:
        twin = cls(engine, {})
        twin.dialect = object.__new__(dialect)
        twin.dialect.__dict__ = vars(engine.dialect)
        return twin
