"""Input for type checkers. They must flag the lines so marked, and no other."""

from typing import Any, assert_type

from sqlalchemy import Row, select, text
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_sessionmaker
from sqlalchemy.orm import Mapped

from refobjects import Change, Deletion, Model, Replica, Status, SyncReport, SyncState
from refobjects.asyncio import AsyncReplica, AsyncReplicaSession, Stream


class Base(Model):
    pass


class Note(Base):
    text: Mapped[str]


async def right(blocking: Replica) -> AsyncSession:
    replica = AsyncReplica(blocking)
    async with await AsyncReplica.open("other.db", Base, timeout=1) as other:
        assert_type(other, AsyncReplica)
        assert_type(await replica.sync(other), SyncReport)
    async with replica.begin() as session:
        note = (await session.scalars(select(Note))).one()
        assert_type(await session.delete(note), Deletion)
    async with replica.sessionmaker()() as session:
        assert_type(await session.delete(note), Deletion)
    assert_type(replica.sessionmaker(), async_sessionmaker[AsyncReplicaSession])
    assert_type(replica.engine, AsyncEngine)
    assert_type(await replica.status(), Status)
    assert_type(await replica.invite(expires=60), str)
    async for notes in replica.watch(select(Note)):
        assert_type(notes, list[Note])
    assert_type(replica.watch(select(Note, Note.text)), Stream[list[Row[Note, str]]])
    assert_type(replica.watch(text("SELECT 1")), Stream[list[Any]])
    async with replica.subscribe() as changes:
        assert_type(await anext(changes), Change)
    async with await replica.sync_in_background("https://hub.example") as background:
        assert_type(await background.wait(5), bool)
        assert_type(background.states(), Stream[SyncState])
    return replica.session()


async def mistaken(replica: AsyncReplica) -> None:
    AsyncReplica("app.db")  # wrong
    await AsyncReplica.open("app.db", Base, timeout="long")  # wrong
    await replica.evict(1)  # wrong
    print(replica.status().name)  # wrong
    replica.session("eventual")  # wrong
    replica.watch("SELECT 1")  # wrong
    async for texts in replica.watch(select(Note.text)):
        print(texts[0].text)  # wrong
