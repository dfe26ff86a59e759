"""`refobjects.testing`, as an application's tests use it."""

import asyncio
import os
import queue
import subprocess
import sys
import threading

import pytest
import sqlalchemy as sa

from refobjects import NotAMember, RefObjectsError, RefTypeError, Replica, StorageError
from refobjects.asyncio import AsyncReplica
from refobjects.testing import fixtures, group, settle, settling
from tests.helpers import add, column, edit, remove
from tests.migrations.project import MUSIC
from tests.music import Album, Artist, Base, Playlist, Track
from tests.opening import test_own_functions as towns

replica_group = fixtures.replica_group
LOCAL_TABLES = [
    "CREATE TABLE log (name)",
    "CREATE VIRTUAL TABLE found USING fts5(name)",
    "CREATE VIRTUAL TABLE diary USING fts5(text)",
    "INSERT INTO diary VALUES ('mine')",
    """CREATE TRIGGER noted AFTER INSERT ON artist
    BEGIN INSERT INTO log VALUES (NEW.name); INSERT INTO found VALUES (NEW.name); END""",
]


def test_a_group_settles_deletions_and_conflicts_and_touches_no_file(
    replica_group, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    a, b, c = replica_group(Base, "a", "b", "c")
    assert [len(one.status().members) for one in (a, b, c)] == [3, 3, 3]
    saved, doomed, other = (add(b, Artist(name=name)) for name in ("saved", "doomed", "other"))
    settle(a, b, c)
    cancelled, done = remove(c, Artist, saved), remove(b, Artist, doomed)
    album = add(a, Album(title="Blue", artist_id=saved))
    settle(a, b, c)
    assert (cancelled.status, done.status) == ("cancelled", "done")
    edit(b, Album, album, artist_id=other)
    add(c, third := Artist(name="third"))
    edit(c, Album, album, artist_id=third.id)
    d = c.clone("d.db")
    settle(a, b, c, d)
    assert (d.name, len(d.conflicts())) == ("d", 1)
    assert list(tmp_path.iterdir()) == []
    b.close()
    assert done.status == "done"


def test_a_member_that_is_left_out_is_waited_for_until_it_is_evicted(replica_group):
    a, b, _ = replica_group(Base, "a", "b", "lost")
    deletion = remove(a, Artist, add(a, Artist(name="Joni")))
    settle(a, b)
    assert deletion.waiting_for == ["lost"]
    b.evict("lost")
    settle(a, b)
    assert deletion.status == "done"


def test_sessions_read_snapshots_and_write_one_at_a_time(replica_group):
    (a,) = replica_group(Base, "a", timeout=0.01)
    count = sa.select(sa.func.count(Artist.id))
    with a.session() as reader, a.session() as writer:
        assert reader.scalar(count) == 0
        writer.add(Artist(name="Joni"))
        writer.flush()
        assert column(a, Artist.name) == []
        with pytest.raises(StorageError, match=r"<a in memory.* is locked by another writer"):
            add(a, Artist(name="Nina"))
        writer.commit()
        assert reader.scalar(count) == 0
        reader.add(Artist(name="Nico"))
        assert reader.scalar(count) == 2
        reader.rollback()
    add(a, Artist(name="Nina"))
    assert column(a, Artist.name) == ["Joni", "Nina"]


def test_threads_subscriptions_watches_and_background_sync(replica_group):
    a, b = replica_group(Base, "a", "b", timeout=60)
    changes, results = [], queue.SimpleQueue()
    b.subscribe(changes.append)
    b.watch(sa.select(sa.func.count(Artist.id)), results.put)
    a.sync_in_background(b)
    threads = [
        threading.Thread(target=lambda: [add(a, Artist(name="x")) for _ in range(5)])
        for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    while results.get(timeout=60) != [20]:
        pass
    for thread in threads:
        thread.join()
    settle(a, b)
    assert any(Artist in change for change in changes)


def test_async_sessions_wait_their_turn(replica_group):
    async def write(replica, name):
        async with replica.begin() as session:
            session.add(Artist(name=name))
            await session.flush()
            await asyncio.sleep(0.01)

    async def main():
        replica = AsyncReplica(a)
        await asyncio.gather(write(replica, "Joni"), write(replica, "Nina"))
        await replica.sync(b)

    a, b = replica_group(Base, "a", "b", timeout=60)
    asyncio.run(main())
    assert column(b, Artist.name) == ["Joni", "Nina"]


def test_a_clone_gets_what_a_files_clone_does(replica_group, tmp_path):
    def cloned(replica):
        with replica._database.write() as writer:
            for statement in LOCAL_TABLES:
                writer.store.db.execute(statement)
        add(replica, Artist(name="Joni"))
        replica.subscribe(lambda change: None)
        with replica.clone(tmp_path / "b.db") as clone, clone.session() as session:
            listed = "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type != 'shadow'"
            tables = session.scalars(sa.text(listed))
            return {
                name: session.scalar(sa.text(f"SELECT count(*) FROM {name}"))
                for name in tables.all()
            }

    with Replica.create(tmp_path / "a.db", Base) as on_disk:
        assert cloned(*replica_group(Base, "a")) == cloned(on_disk)


def test_it_takes_migrations_and_the_apps_own_functions(replica_group, project, tmp_path):
    (a,) = replica_group(project.release(MUSIC).Base, "a")
    assert a.status().revision == "r1"
    a, b = replica_group(towns.Base, "a", "b", on_connect=towns.extend)
    add(a, towns.Town(name="Rye"))
    add(b, towns.Town(name="RYE"))
    settle(a, b)
    b.backup(tmp_path / "b.db")
    with Replica.open(tmp_path / "b.db", on_connect=towns.extend) as copy:
        assert len(copy.conflicts()) == 2


def test_what_cannot_work_in_memory_says_so(replica_group):
    a, b = replica_group(Base, "a", "b")
    for call in (a.invite, lambda: a.rejoin(b)):
        with pytest.raises(RefObjectsError, match=r"is in memory.*temporary folder"):
            call()
    with a.session() as here, b.session() as there:
        here.add(joni := Artist(name="Joni"))
        here.flush()
        with pytest.raises(RefTypeError):
            there.add(Album(title="Blue", artist=joni))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(StorageError, match="another proc"):
        patch.setattr(a._database.image, "_process", os.getpid() + 1)
        a.status()
    with pytest.raises(TypeError, match="Name each replica"):
        group(Base)
    with pytest.raises(TypeError, match="one by one"):
        settle([a, b])


def behind_the_log(replica, statement):
    with replica._database.write() as writer:
        writer.store.db.execute(statement)


def test_settle_says_how_replicas_differ(replica_group):
    a, b = replica_group(Base, "laptop", "phone")
    joni = Artist(name="Joni")
    add(a, Playlist(tracks={Track(name="River", album=Album(title="Blue", artist=joni))}))
    settle(a, b)
    behind_the_log(b, "UPDATE artist SET name = 'Nina'")
    with pytest.raises(AssertionError) as failure:
        settle(a, b)
    assert str(failure.value) == (
        f"The replicas do not agree:\n  artist {joni.id}: "
        "name is 'Joni' on laptop, and 'Nina' on phone"
    )
    behind_the_log(b, "DELETE FROM playlist_tracks")
    with pytest.raises(AssertionError, match=r"on phone, .*playlist"):
        settle(a, b)


def test_settle_gives_up_on_replicas_that_never_rest(replica_group, monkeypatch):
    monkeypatch.setattr(settling, "_MOST_ROUNDS", 3)
    a, b = replica_group(Base, "a", "b")
    for one in (a, b):
        one.subscribe(lambda change, one=one: change.local or add(one, Artist(name="echo")))
    add(a, Artist(name="first"))
    with pytest.raises(AssertionError, match="Something keeps writing"):
        settle(a, b)


def test_the_fixture_closes_what_it_made():
    steps = fixtures.replica_group.__wrapped__()
    a, b = next(steps)(Base, "a", "b")
    c = b.clone("c")
    assert next(steps, None) is None
    for replica in (a, b, c):
        with pytest.raises(StorageError, match="is closed"):
            replica.status()


def test_groups_are_strangers_to_each_other(replica_group):
    (one,), (other,) = replica_group(Base, "a"), replica_group(Base, "a")
    add(one, Artist(name="Joni"))
    assert column(other, Artist.name) == []
    with pytest.raises(NotAMember):
        settle(one, other)


def test_neither_pytest_nor_for_a_current_file_alembic_is_imported(project):
    m = project.release(MUSIC)
    Replica.create(project.root / "app.db", m.Base).close()
    code = (
        f"import sys, refobjects.testing, {m.__name__} as m\n"
        "refobjects.Replica.open('app.db', m.Base, create=True, upgrade=True).close()\n"
        "assert not {'pytest', 'alembic'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], cwd=project.root, check=True)
