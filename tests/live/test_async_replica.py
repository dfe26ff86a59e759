"""`AsyncReplica` has all that `Replica` has, and tells of changes by `async for`."""

import asyncio
import importlib
import inspect
import sys
import threading

import pytest
from sqlalchemy import delete

from refobjects import BackgroundSync, Replica, WriteRefused
from refobjects.asyncio import AsyncBackgroundSync, AsyncReplica
from tests.helpers import assert_agree
from tests.live.steps import NAMES, eventually, names, write
from tests.music import Artist, Base

NOT_AWAITED = {"session", "sessionmaker", "begin", "asgi_app", "subscribe", "watch"}
NOT_AWAITED |= {"sync_now", "resume"}


def arguments(call):
    found = inspect.signature(call).parameters.values()
    return [(p.name, p.kind, p.default) for p in found if p.name != "callback"]


@pytest.mark.parametrize(
    ("blocking", "twin"), [(Replica, AsyncReplica), (BackgroundSync, AsyncBackgroundSync)]
)
def test_it_has_every_public_call_with_the_same_arguments(blocking, twin):
    for name in (name for name in dir(blocking) if not name.startswith("_")):
        theirs, ours = getattr(blocking, name), getattr(twin, name)
        if callable(theirs):
            assert arguments(ours) == arguments(theirs), name
            assert inspect.iscoroutinefunction(ours) == (name not in NOT_AWAITED), name


def test_without_greenlet_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "greenlet", None)
    monkeypatch.delitem(sys.modules, "refobjects.asyncio")
    with pytest.raises(ImportError, match=r"refobjects\[asyncio\]"):
        importlib.import_module("refobjects.asyncio")


async def test_a_groups_life(tmp_path):
    threads = set()
    with pytest.raises(TypeError, match=r"AsyncReplica\.open"):
        AsyncReplica(tmp_path / "a.db")

    def progress(_):
        threads.add(threading.current_thread())

    async with (
        await AsyncReplica.create(tmp_path / "a.db", Base) as a,
        await a.clone(tmp_path / "b.db", name="phone") as b,
        await AsyncReplica.join(
            a.path, tmp_path / "c.db", Base, token=await a.invite(), progress=progress
        ) as c,
    ):
        await write(b, "Joni")
        assert (await a.sync(b, progress)).received
        with pytest.raises(TypeError, match="plain function"):
            await a.sync(b, write)
        await c.apply(await a.changes(await c.summary()))
        await c.leave(a)
        await a.evict(b.name)
        await write(b, "Nina")
        assert (await b.rejoin(a, progress=progress)).created == 1
        assert await a.check(b) == [] and await names(a) == ["Joni", "Nina"]
        assert_agree(a.blocking, b.blocking)
    assert threads == {threading.current_thread()}


async def test_changes_come_in_order_from_the_start_of_the_block(a, replica):
    async with replica.subscribe() as changes:
        expected = [{Artist: {(await write(replica, name)).id}} for name in "abc"]
        async for change in changes:
            assert change == expected.pop(0)
            break
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.001):
                assert [await anext(changes) for _ in "12"] == expected
                await anext(changes)
        joni = await write(replica, "Joni")
        assert await anext(changes) == {Artist: {joni.id}}
    assert a._database.context.listeners == []
    assert [change async for change in changes] == []


async def test_a_watch_lasts_as_long_as_its_loop_or_its_replica(a, replica):
    async for result in replica.watch(NAMES):
        if result == ["Joni"]:
            break
        await write(replica, "Joni")
    await eventually(lambda: not a._watches._watches)
    with pytest.raises(WriteRefused):
        await anext(replica.watch(delete(Artist)))
    async for _ in replica.watch(NAMES):
        await replica.close()


async def test_a_slow_reader_gets_only_the_latest_result(replica):
    async with replica.watch(NAMES) as slow, replica.watch(NAMES) as quick:
        await write(replica, "Joni")
        while await anext(quick) != ["Joni"]:
            pass
        await eventually(lambda: ["Joni"] in slow._values)
        assert await anext(slow) == ["Joni"]


async def test_background_sync(group):
    a, b = map(AsyncReplica, group("a", "b"))
    threads, phases = set(), []

    async def follow():
        async for state in background.states():
            phases.append(state.phase)

    def on_state(_):
        threads.add(threading.current_thread())

    async with await a.sync_in_background(b, on_state=on_state, paused=True) as background:
        following = asyncio.create_task(follow())
        await write(b, "Joni")
        assert not await background.wait() and await names(a) == []
        background.resume()
        assert await background.wait() and await names(a) == ["Joni"]
        await background.pause()
        assert background.state.phase == "paused"
    await following
    assert (phases[0], phases[-1], "synced" in phases) == ("paused", "stopped", True)
    assert threads == {threading.current_thread()}
