"""Operations to interrupt, each with the files that it starts from and what must hold afterwards.

`run` calls `begin` once its replicas are open, and yields what has been acknowledged. `recover`
inspects the wreck, finishes the job as a user would, and returns how far the operation had got.
Each device has a folder of its own, so that it can lose power alone.
"""

import shutil
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Mapped, mapped_column

from demo_app import models as board
from refobjects import Model, NotAMember, Replica, ReplicaForked, merged
from tests.demo import first_models
from tests.files import leftovers, members
from tests.formats.sample import pour
from tests.helpers import add, column, contents, edit, query, remove
from tests.merging import models as notes
from tests.music import Album, Artist, Base, Track
from tests.sync.http.network import served

TRACKS = 40
ALEMBIC = Path(__file__).parents[2] / "alembic.ini"


def file(folder, name):
    return folder / name / f"{name}.db"


def top(replica):
    return replica.path.parents[1]


def record(replica, name):
    """One transaction, large enough to take several pages."""
    album = Album(title=name, artist=Artist(name=name))
    return add(replica, album, *(Track(name=name * 100, album=album) for _ in range(TRACKS)))


def records(replica):
    """The names of the records, each of which must be whole."""
    rows = query(
        replica,
        """SELECT artist.name, count(track.id) FROM artist LEFT JOIN album ON artist_id = artist.id
        LEFT JOIN track ON album_id = album.id GROUP BY artist.id ORDER BY 1""",
    )
    assert {count for _, count in rows} <= {TRACKS}
    return [name for name, _ in rows]


@contextmanager
def pair(folder, base=None):
    with Replica.open(file(folder, "a"), base) as a, Replica.open(file(folder, "b"), base) as b:
        yield a, b


def converge(a, b):
    a.sync(b)
    assert contents(a) == contents(b)
    assert a.status().log_entries == b.status().log_entries == 0


class Scenario:
    machines, base = ("a", "b"), Base

    def prepare(self, folder):
        for name in self.machines:
            (folder / name).mkdir()
        with Replica.create(file(folder, "a"), self.base) as a, a.clone(file(folder, "b")) as b:
            self.first = self.populate(a)
            a.sync(b)
            self.diverge(a, b)

    def populate(self, a):
        return record(a, "first")

    def diverge(self, a, b):
        pass

    def recover(self, folder, acknowledged):
        with pair(folder) as (a, b):
            assert a.check() == b.check() == []
            reached = self.finish(a, b, acknowledged)
            converge(a, b)
            assert a.check() == b.check() == []
            assert members(a) == ["a", "b"]
        return reached


class Commit(Scenario):
    NAMES = ("one", "three", "two")

    def run(self, folder, begin):
        with Replica.open(file(folder, "a"), Base) as a:
            begin()
            for name in self.NAMES:
                record(a, name)
                yield name

    def browse(self, folder, begin):
        """Each kind of call on a session."""
        with Replica.open(file(folder, "a"), Base) as a, a.session() as session:
            begin()
            track = session.scalars(select(Track)).all()[0]
            yield len(track.album.referrers()), track.may_delete()
            yield len(track.album.candidates("artist"))
            with session.begin_nested():
                track.plays += 1
            track.delete()
            session.commit()

    def tell(self, folder, begin):
        """The next start of the app, which passes on what it finds and writes nothing itself."""
        with pair(folder) as (a, b):
            b.apply(a.changes(since=b.summary()))
            yield "told"

    def finish(self, a, b, acknowledged):
        written = records(a)[1:]
        assert written in (acknowledged, list(self.NAMES[: len(acknowledged) + 1]))
        return len(written)


class Sync(Scenario):
    def diverge(self, a, b):
        record(a, "from a")
        record(b, "from b")
        with a.begin() as session:
            album = session.get(Album, self.first)
            artist = album.artist
            album.delete()
            artist.delete()

    def run(self, folder, begin):
        with pair(folder) as (a, b):
            begin()
            a.sync(b)
            yield "synced"

    def finish(self, a, b, acknowledged):
        both, reached = ["from a", "from b"], (records(a), records(b))
        assert reached[0] in (["from a"], both)
        assert reached[1] in (["first", "from b"], both)
        assert not acknowledged or reached == (both, both)
        a.sync(b)
        assert (records(a), a.status().parked, b.status().parked) == (both, 0, 0)
        return str(reached)


class Clone(Scenario):
    machines = ("a", "b", "c")

    def run(self, folder, begin):
        with Replica.open(file(folder, "a")) as a:
            begin()
            a.clone(file(folder, "c")).close()
            yield "cloned"

    def finish(self, a, b, acknowledged):
        path = file(top(a), "c")
        reached = (path.exists(), "c" in members(a))
        assert path.exists() or not acknowledged
        a.sync(b)
        assert members(b) == ["a", "b", "c"][: 2 + path.exists()]
        with Replica.open(path) if path.exists() else a.clone(path) as c:
            assert (c.name, records(c), c.check()) == ("c", ["first"], [])
            c.leave(a)
        assert reached[0] or leftovers(path.parent) == []
        return reached


class Purge(Scenario):
    def diverge(self, a, b):
        album = record(a, "doomed")
        with a.begin() as session:
            artist = session.get(Album, album).artist_id
        remove(a, Album, album)
        remove(a, Artist, artist)
        b.apply(a.changes(since=b.summary()))

    def run(self, folder, begin):
        with pair(folder) as (a, b):
            report = b.summary()
            begin()
            a.apply(report)
            yield "purged"

    def finish(self, a, b, acknowledged):
        parked = a.status().parked
        assert parked in ((0,) if acknowledged else (0, TRACKS + 2))
        a.sync(b)
        assert (records(a), a.status().parked, a.deletions()) == (["first"], 0, [])
        return parked


class Rejoin(Scenario):
    def diverge(self, a, b):
        backup = b.path.with_name("backup")
        b.backup(backup)
        record(b, "forgotten")
        b.sync(a)
        b.close()
        shutil.move(backup, b.path)
        with Replica.open(b.path, Base) as restored:
            record(restored, "unsynced")
            edit(restored, Album, self.first, title="edited")

    def run(self, folder, begin):
        with pair(folder) as (a, b):
            begin()
            b.rejoin(a)
            yield "rejoined"

    def finish(self, a, b, acknowledged):
        everything, reached = ["first", "forgotten", "unsynced"], (records(a), records(b))
        assert reached[1] in (["first", "unsynced"], everything)
        assert not acknowledged or reached == (everything, everything)
        try:
            b.sync(a)
        except (ReplicaForked, NotAMember):
            assert b.rejoin(a).name == "b"
            assert (leftovers(b.path.parent), b.check()) == ([], [])
        assert records(a) == everything
        assert query(a, "SELECT count(*) FROM album WHERE title = 'edited'") == [(1,)]
        return str(reached)


class Join(Scenario):
    machines = ("a", "b", "c")

    def diverge(self, a, b):
        (top(a) / "c" / "invitation").write_text(a.invite())

    def join(self, url, folder):
        token = (folder / "c" / "invitation").read_text()
        return Replica.join(url, file(folder, "c"), Base, token=token)

    def run(self, folder, begin):
        with Replica.open(file(folder, "a")) as a, served(a) as url:
            begin()
            with self.join(url, folder) as c:
                yield "joined"
                record(c, "from c")
                yield "from c"
                c.sync(url)

    def finish(self, a, b, acknowledged):
        path = file(top(a), "c")
        reached = (path.exists(), "c" in members(a), records(a))
        assert reached[:2] == (True, True) or not acknowledged
        with served(a) as url, Replica.open(path) if path.exists() else self.join(url, top(a)) as c:
            c.sync(url)
            assert (c.name, c.check(), members(a)) == ("c", [], ["a", "b", "c"])
            assert records(a) == records(c) == ["first", "from c"][: len(records(c))]
            assert "from c" in records(c) or "from c" not in acknowledged
            c.leave(url)
        return str(reached)


class Upgrade(Scenario):
    """The demo's revisions, which rebuild tables and backfill a column."""

    base = first_models.Base

    def populate(self, a):
        project = first_models.Project(name="Launch", team=first_models.Team(name="Team"))
        tasks = [first_models.Task(name=f"{n:02}", done=n % 2, project=project) for n in range(20)]
        return add(a, *tasks)

    def diverge(self, a, b):
        edit(b, first_models.Task, self.first, done=True)

    def run(self, folder, begin):
        with pair(folder) as (a, b):
            begin()
            a.upgrade(ALEMBIC)
            yield "upgraded"
            a.sync(b)

    def finish(self, a, b, acknowledged):
        reached = a.status().revision
        assert reached in (("0005",) if acknowledged else ("0001", "0005"))
        for replica in (a, b):
            replica.upgrade(ALEMBIC)
        a.sync(b)
        with Replica.open(a.path, board.Base):
            done = query(a, "SELECT title FROM task WHERE status = 'done' ORDER BY 1")
        assert [int(title) for (title,) in done] == [0, *range(1, 20, 2)]
        return reached


def cards(merging):
    class Base(Model):
        pass

    class Card(Base):
        title: Mapped[str] = mapped_column(default="")
        votes: Mapped[int] = merged("sum") if merging else mapped_column()

    return Base, Card


class Migrate(Scenario):
    """A file takes format 2 as the first merged write reaches it."""

    base, card = cards(merging=False)

    def populate(self, a):
        return add(a, self.card(votes=1))

    def diverge(self, a, b):
        base, card = cards(merging=True)
        edit(a, self.card, self.first, title="edited")
        b.close()
        pour(b.path, base)
        with Replica.open(b.path, base) as upgraded:
            edit(upgraded, card, self.first, votes=3)

    run = Sync.run

    def finish(self, a, b, acknowledged):
        [(version,)], [(votes,)] = (
            query(a, "PRAGMA user_version"),
            query(a, "SELECT votes FROM card"),
        )
        assert (version, votes) in [(2, 3), *[(1, 1)] * (not acknowledged)]
        a.sync(b)
        assert query(b, "SELECT title, votes FROM card") == [("edited", 3)]
        return version


class Restore(Scenario):
    """A folder comes back with its notes, and then a tag with the references to it."""

    base = notes.Base

    def populate(self, a):
        folder, self.tag = notes.Folder(), notes.Tag(name="tag")
        some = [notes.Note(body="x" * 500, folder=folder, tag=self.tag) for _ in range(TRACKS)]
        return add(a, folder, *some)

    def diverge(self, a, b):
        remove(a, notes.Tag, self.tag.id)
        remove(a, notes.Folder, self.first)
        a.sync(b)

    def run(self, folder, begin):
        with pair(folder) as (a, b):
            begin()
            for deletion in reversed(a.trash()):
                deletion.restore()
                yield deletion.table
            a.sync(b)

    def finish(self, a, b, acknowledged):
        stages, counts = [(0, 0), (TRACKS, 0), (TRACKS, TRACKS)], "count(*), count(tag_id)"
        reached = [stages.index(*query(one, f"SELECT {counts} FROM note")) for one in (a, b)]
        assert reached[0] - len(acknowledged) in (0, 1)
        assert [len(one.trash()) for one in (a, b)] == [2 - stage for stage in reached]
        for deletion in b.trash():
            deletion.restore()
        a.sync(b)
        assert query(a, f"SELECT {counts} FROM note") == stages[-1:]
        return str(reached)


class Folder(Scenario):
    """The shared folder is on a machine of its own, and starts empty."""

    machines = ("a", "b", "relay")

    def diverge(self, a, b):
        record(a, "from a")
        record(b, "from b")

    def run(self, folder, begin):
        with pair(folder) as (a, b):
            begin()
            for turn, replica in enumerate((a, b, a, b, a)):
                replica.sync(f"folder://{folder / 'relay'}")
                yield turn

    def finish(self, a, b, acknowledged):
        address, reached = f"folder://{top(a) / 'relay'}", (records(a), records(b))
        b.sync(address)
        assert "from a" in records(b) or not acknowledged
        for replica in (a, b, a, b, a, b):
            replica.sync(address)
        assert records(a) == records(b) == ["first", "from a", "from b"]
        assert a.status().log_entries == b.status().log_entries == 0
        return str(reached)


class Read(Scenario):
    def diverge(self, a, b):
        record(a, "unsynced")

    def run(self, folder, begin):
        with Replica.open(file(folder, "a"), Base) as a:
            begin()
            yield column(a, Artist.name), a.status().objects, a.check(), a.conflicts()


SCENARIOS = {
    "commit": Commit(),
    "sync": Sync(),
    "clone": Clone(),
    "purge": Purge(),
    "rejoin": Rejoin(),
    "join": Join(),
    "upgrade": Upgrade(),
    "migrate": Migrate(),
    "restore": Restore(),
    "folder": Folder(),
    "read": Read(),
}
WRITING = [name for name in SCENARIOS if name != "read"]
