"""What the async tests share."""

import asyncio
from contextlib import contextmanager

import pytest
from sqlalchemy import select

from refobjects.asyncio import worker
from tests.music import Artist

PATIENCE = 60
NAMES = select(Artist.name).order_by(Artist.name)


async def eventually(condition):
    while not condition():
        await asyncio.sleep(0.002)


def waiters():
    """How many calls wait for a write lock."""
    return sum(map(len, list(worker._lines.values())))


async def write(replica, name):
    async with replica.begin() as session:
        session.add(artist := Artist(name=name))
    return artist


async def names(replica):
    async with replica.session() as session:
        return list(await session.scalars(NAMES))


async def cancel(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


@contextmanager
def locked(replica):
    """Holds the write lock of a blocking replica."""
    with replica.session(lock=True) as session:
        session.connection()
        yield
