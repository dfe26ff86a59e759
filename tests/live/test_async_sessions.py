"""An `AsyncSession` on a replica does what SQLAlchemy's users expect, and leaves the loop free."""

import asyncio
import threading

import pytest
from sqlalchemy import event, insert, select, text
from sqlalchemy.exc import MissingGreenlet
from sqlalchemy.ext.asyncio import (
    AsyncAttrs,
    AsyncSession,
    async_object_session,
    async_sessionmaker,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, selectinload

from refobjects import (
    Model,
    Ref,
    RefConflict,
    RefObjectsError,
    Replica,
    StillReferenced,
    StorageError,
    WriteRefused,
    testing,
)
from refobjects.asyncio import AsyncReplica
from refobjects.generators import delete_generator
from refobjects.store.connecting.connection import Connection
from tests.helpers import add, assert_agree, column, edit
from tests.live.steps import NAMES, PATIENCE, eventually, locked, names, waiters, write
from tests.music import Album, Artist, Base, Playlist, Track


async def test_what_it_writes_and_deletes_replicates(group):
    a, b = group("a", "b")
    replica = AsyncReplica(a)
    async with replica.begin() as session:
        assert isinstance(session, AsyncSession)
        river = Track(name="River", album=Album(title="Blue", artist=Artist(name="Joni")))
        session.add_all([Playlist(tracks=[river]), nina := Artist(name="Nina")])
        await session.execute(insert(Artist), [{"name": "Neil"}, {"name": "Nick"}])
        assert async_object_session(river) is session
        with pytest.raises(StillReferenced):
            await session.delete(river.album.artist)
        with pytest.raises(WriteRefused):
            await session.execute(text("DELETE FROM artist"))
        deletion = await session.delete(nina)
        await session.delete_all(await session.scalars(select(Artist).filter_by(name="Nick")))
    with locked(a):
        assert (deletion.status, deletion.waiting_for) == ("pending", ["b"])
    await replica.sync(b)
    assert deletion.status == "done"
    assert column(b, Artist.name) == ["Joni", "Neil"]
    assert_agree(a, b)


async def test_tools_get_a_sessionmaker_and_an_engine(group):
    a, b = group("a", "b")
    replica, heard = AsyncReplica(a), []
    event.listen(a.engine, "commit", heard.append)
    ours = replica.sessionmaker(expire_on_commit=False)
    assert isinstance(ours, async_sessionmaker) and issubclass(ours.class_, AsyncSession)
    for maker in (ours, async_sessionmaker(replica.engine.execution_options(any=1))):
        async with maker.begin() as session:
            session.add(Artist(name="Joni"))
    async with replica.engine.connect() as connection:
        async with connection.stream(NAMES) as rows:
            assert [name async for (name,) in rows] == ["Joni"] * 2
        async with replica.session(bind=connection) as session:
            assert await session.connection() is connection
        with pytest.raises(RefObjectsError, match="another replica's"):
            AsyncReplica(b).session(bind=connection)
    assert len(heard) == 2
    a.sync(b)
    assert_agree(a, b)


def test_several_rows_of_a_local_table_get_their_ids_in_one_flush(a):
    class Local(DeclarativeBase):
        pass

    class Tab(Local):
        __tablename__ = "tab"
        id: Mapped[int] = mapped_column(primary_key=True)
        title: Mapped[str]

    Local.metadata.create_all(a.engine)
    add(a, *(tabs := [Tab(title=title) for title in "abc"]))
    assert [tab.id for tab in tabs] == [1, 2, 3]


async def test_what_needs_the_database_must_be_awaited(tmp_path):
    class Own(AsyncAttrs, Model):
        pass

    class Shelf(Own):
        name: Mapped[str]

    class Book(Own):
        shelf: Ref[Shelf]

    async with await AsyncReplica.create(tmp_path / "books.db", Own) as replica:
        async with replica.begin() as session:
            session.add(Book(shelf=Shelf(name="top")))
        async with replica.session() as session:
            session.add(Shelf(name="low"))
            session.expire_all()
            book = await session.scalar(select(Book))
            session.add(Shelf(name="kept"))
            for call in (lambda: book.shelf, book.delete, book.referrers, book.may_delete):
                with pytest.raises(MissingGreenlet, match="run_sync"):
                    call()
            shelf = await book.awaitable_attrs.shelf
            [referrer] = await session.run_sync(lambda _: shelf.referrers())
            assert referrer.source is book
            await session.run_sync(lambda _: book.delete())
            await session.commit()
            with pytest.raises(MissingGreenlet):
                _ = shelf.name
            assert await shelf.awaitable_attrs.name == "top"
        assert column(replica.blocking, Shelf.name) == ["kept", "low", "top"]
        assert column(replica.blocking, Book.id) == []


async def test_a_loaded_ref_is_readable_though_another_is_in_conflict(group):
    a, b = group("a", "b")
    x, y, z = [Artist(name=name) for name in "xyz"]
    torn = add(a, Album(title="torn", artist=x), Album(title="calm", artist=x), y, z)
    a.sync(b)
    edit(a, Album, torn, artist_id=y.id)
    edit(b, Album, torn, artist_id=z.id)
    a.sync(b)
    async with AsyncReplica(a).session(expire_on_commit=False) as session:
        query = select(Album).options(selectinload(Album.artist)).order_by(Album.title)
        calm, torn = await session.scalars(query)
        for _ in ("in a transaction", "after it"):
            assert calm.artist.name == "x"
            with pytest.raises(RefConflict):
                _ = torn.artist
            await session.commit()


async def test_streams_and_savepoints(replica):
    async with replica.begin() as session:
        session.add_all(Artist(name=f"{number:02}") for number in range(30))
        with pytest.raises(ZeroDivisionError):
            async with session.begin_nested():
                await session.execute(insert(Artist).values(name="never"))
                raise ZeroDivisionError
        async with session.begin_nested():
            session.add(Artist(name="30"))
    async with replica.begin() as session:
        query = select(Artist).order_by(Artist.name).execution_options(yield_per=4)
        async for artist in await session.stream_scalars(query):
            if artist.name == "10":
                await session.flush()  # The snapshot ends under the stream.
            artist.name += "!"
    assert await names(replica) == [f"{number:02}!" for number in range(31)]


async def test_queries_deletions_commits_and_connecting_are_off_the_loop(replica, monkeypatch):
    threads = {}

    def note(name):
        threads.setdefault(name, set()).add(threading.current_thread())

    def spy(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: note(name) or original(*a, **k))

    for name in ("__init__", "begin_read", "begin_write", "commit_write"):
        spy(Connection, name)
    spy(delete_generator, "plan")
    event.listen(replica.blocking.engine, "connect", lambda db, _: db.create_function("f", 1, note))
    artists = [await write(replica, name) for name in "abcd"]
    async with replica.begin() as session:
        query = text("SELECT f('row') FROM artist")
        assert len((await session.execute(query)).all()) == 4
        assert len([row async for row in await session.stream(query)]) == 4
        await session.delete(artists[0])
        assert await session.run_sync(lambda _: session.add(artists[1]) or artists[1].may_delete())
    assert len(threads) == 6
    assert [name for name in threads if threading.current_thread() in threads[name]] == []
    await eventually(lambda: not any(t.is_alive() for some in threads.values() for t in some))


async def test_many_waiting_writers_starve_neither_the_holder_nor_a_reader(replica):
    order, tasks = [], []

    async def wait_and_write(number):
        async with replica.begin() as session:
            await session.execute(insert(Artist).values(name=str(number)))
            order.append(number)

    async with replica.begin(lock=True) as session:
        await session.connection()
        for number in range(45):  # More than asyncio's or anyio's pool has threads.
            tasks.append(asyncio.create_task(wait_and_write(number)))
            await eventually(lambda: waiters() == len(tasks))
        assert await names(replica) == [] and (await replica.status()).objects == 0
        session.add(Artist(name="holder"))
    await asyncio.gather(*tasks)
    assert order == list(range(45))
    assert len(await names(replica)) == 46


async def test_the_wait_for_the_lock_ends_with_the_replicas_timeout(a):
    with Replica.open(a.path, Base, timeout=0.06) as hasty, locked(a):
        writes = [write(AsyncReplica(hasty), name) for name in "ab"]
        for error in await asyncio.gather(*writes, return_exceptions=True):
            assert isinstance(error, StorageError) and "locked by another writer" in str(error)


async def test_replicas_in_memory_have_a_lock_each():
    a, b = map(AsyncReplica, testing.group(Base, "a", "b", timeout=4 * PATIENCE))
    async with a, b, b.watch(NAMES) as results:
        with locked(a.blocking):
            waiting = asyncio.create_task(write(a, "Joni"))
            await eventually(waiters)
            await write(b, "Nina")
        await waiting
        await a.sync(b)
        while await anext(results) != ["Joni", "Nina"]:
            pass
