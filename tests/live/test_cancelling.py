"""A cancelled task leaves no lock held, no connection half used and no write half made."""

import asyncio
import socket
import threading
from itertools import count

import anyio
import pytest
from sqlalchemy import event, insert, select, text
from sqlalchemy.exc import PendingRollbackError

from refobjects.asyncio import AsyncReplica, worker
from refobjects.store.connecting.connection import Connection
from tests.helpers import add, assert_agree, column
from tests.live.steps import NAMES, PATIENCE, cancel, eventually, locked, names, waiters, write
from tests.music import Album, Artist
from tests.orm.locks import is_locked

ENDLESS = "WITH RECURSIVE n(i) AS (SELECT f() UNION ALL SELECT i FROM n) SELECT count(*) FROM n"


def assert_at_rest(replica):
    assert not is_locked(replica) and replica.engine.pool.checkedout() == 0 and not waiters()


@pytest.mark.parametrize("listening", [False, True], ids=["plain", "deleting in a flush"])
async def test_at_each_step_of_a_transaction(group, monkeypatch, listening):
    a, b = group("a", "b")
    replica, run, outcomes = AsyncReplica(a), worker.Worker.run, set()

    async def transaction(name):
        async with replica.begin() as session:
            if listening:
                event.listen(session.sync_session, "before_flush", lambda *_: None)
            old = await session.scalar(select(Artist).filter_by(name="old"))
            session.add(Album(title=name, artist=Artist(name=name)))
            async with session.begin_nested():
                await session.execute(insert(Artist), [{"name": name}, {"name": name}])
                await session.delete(old)
            async for _ in await session.stream(NAMES):
                pass
            session.add(Artist(name="old"))

    def cancelling(self, *arguments, **options):
        if next(steps) == step:
            asyncio.current_task().cancel()
        return run(self, *arguments, **options)

    add(a, Artist(name="old"))
    monkeypatch.setattr(worker.Worker, "run", cancelling)
    for step in count():
        steps, task = count(), asyncio.create_task(transaction(str(step)))
        await asyncio.wait([task])
        assert_at_rest(a)
        found = column(a, Artist.name)
        outcomes.add((task.cancelled(), found.count(str(step)), found.count("old")))
        if not task.cancelled():
            task.result()
            break
    assert step > 10
    assert outcomes == {(True, 0, 1), (True, 3, 1), (False, 3, 1)}
    a.sync(b)
    assert_agree(a, b)


async def test_while_it_waits_for_the_lock(a, replica):
    joni = await write(replica, "Joni")

    async def delete():
        async with replica.begin() as session:
            await session.delete(joni)

    with locked(a):
        tasks = [asyncio.create_task(c) for c in (write(replica, "x"), delete(), replica.invite())]
        await eventually(lambda: waiters() == 3)
        for task in reversed(tasks):
            await cancel(task)
    assert_at_rest(a)
    assert await names(replica) == ["Joni"] and await replica.revoke_invitations() == 0


async def test_by_anyio_which_cancels_every_later_await_too(a, replica):
    async def work():
        session = replica.session()
        try:
            await session.execute(insert(Artist).values(name="never"))
            tasks.cancel_scope.cancel()
            await session.execute(NAMES)
        finally:
            await session.close()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(work)
    assert_at_rest(a)
    assert await names(replica) == []


async def test_a_session_that_goes_on_cannot_commit_half_of_its_work(group):
    a, _ = group("a", "b")
    replica, running = AsyncReplica(a), threading.Event()
    joni = await write(replica, "Joni")
    event.listen(a.engine, "checkout", lambda db, *_: db.create_function("f", 0, running.set))
    async with replica.session() as session:
        deletion = await session.delete(joni)
        query = asyncio.create_task(session.execute(text(ENDLESS)))
        await eventually(running.is_set)
        await cancel(query)
        assert not is_locked(a) and deletion.status == "cancelled"
        with pytest.raises(PendingRollbackError, match="cancelled"):
            await session.execute(insert(Artist).values(name="second half"))
        with pytest.raises(PendingRollbackError):
            await session.commit()
        await session.rollback()
        session.add(Artist(name="Nina"))
        await session.commit()
    assert await names(replica) == ["Joni", "Nina"]


async def test_a_commit_that_has_begun_ends_before_its_task_does(a, replica, monkeypatch):
    begun, allowed, commit = threading.Event(), threading.Event(), Connection.commit_write
    await write(replica, "Joni")

    def slow(db):
        begun.set()
        allowed.wait(PATIENCE)
        commit(db)

    monkeypatch.setattr(Connection, "commit_write", slow)
    task = asyncio.create_task(write(replica, "Nina"))
    await eventually(begun.is_set)
    for _ in "12":
        task.cancel()
        assert await names(replica) == ["Joni"] and not task.done()
    allowed.set()
    await cancel(task)
    assert_at_rest(a)
    assert await names(replica) == ["Joni", "Nina"]


async def test_a_sync_does_not_wait_for_a_silent_hub(a, replica):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.setblocking(False)
        task = asyncio.create_task(replica.sync(f"http://127.0.0.1:{silent.getsockname()[1]}"))
        connection, _ = await asyncio.get_running_loop().sock_accept(silent)
        with connection:
            await cancel(task)
            assert_at_rest(a)


async def test_a_sync_that_was_left_behind_writes_no_more(group, monkeypatch):
    a, b = group("a", "b")
    add(b, Artist(name="Joni"))
    threads, allowed, sync = [], threading.Event(), a.sync

    def late(*arguments, **options):
        threads.append(threading.current_thread())
        allowed.wait(PATIENCE)
        return sync(*arguments, **options)

    monkeypatch.setattr(a, "sync", late)
    task = asyncio.create_task(AsyncReplica(a).sync(b))
    await eventually(lambda: threads)
    await cancel(task)
    allowed.set()
    await eventually(lambda: not threads[0].is_alive())
    assert column(a, Artist.name) == []
    sync(b)
    assert_agree(a, b)


async def test_what_a_cancelled_call_had_started_is_stopped(group):
    a, b = group("a", "b")
    replica = AsyncReplica(a)
    for call in (
        anext(replica.watch(NAMES)),
        anext(replica.subscribe()),
        replica.sync_in_background(b),
    ):
        task = asyncio.ensure_future(call)
        await asyncio.sleep(0)
        await cancel(task)
    await eventually(lambda: a._database.context.listeners == [])
