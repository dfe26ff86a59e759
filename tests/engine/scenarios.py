"""Operations to interrupt, each with the files that it starts from and what must hold afterwards.

`run` calls `begin` once its replicas are open, and yields what has been acknowledged. `recover`
inspects the wreck, finishes the job as a user would, and returns how far the operation had got.
"""

import shutil
from contextlib import contextmanager

from refobjects import NotAMember, Replica, ReplicaForked
from tests.files import leftovers, members
from tests.helpers import add, column, contents, edit, query, remove
from tests.music import Album, Artist, Base, Track

TRACKS = 40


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
    with Replica.open(folder / "a.db", base) as a, Replica.open(folder / "b.db", base) as b:
        yield a, b


def converge(a, b):
    a.sync(b)
    assert contents(a) == contents(b)
    assert a.status().log_entries == b.status().log_entries == 0


class Scenario:
    def prepare(self, folder):
        with Replica.create(folder / "a.db", Base) as a, a.clone(folder / "b.db") as b:
            self.first = record(a, "first")
            a.sync(b)
            self.diverge(a, b)

    def diverge(self, a, b):
        pass

    def recover(self, folder, acknowledged):
        with pair(folder) as (a, b):
            assert a.check() == b.check() == []
            reached = self.finish(a, b, acknowledged)
            converge(a, b)
            assert members(a) == ["a", "b"]
        return reached


class Commit(Scenario):
    NAMES = ("one", "three", "two")

    def run(self, folder, begin):
        with Replica.open(folder / "a.db", Base) as a:
            begin()
            for name in self.NAMES:
                record(a, name)
                yield name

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
    def run(self, folder, begin):
        with Replica.open(folder / "a.db") as a:
            begin()
            a.clone(folder / "c.db").close()
            yield "cloned"

    def finish(self, a, b, acknowledged):
        path = a.path.with_name("c.db")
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
            assert (leftovers(a.path.parent), b.check()) == ([], [])
        assert records(a) == everything
        assert query(a, "SELECT count(*) FROM album WHERE title = 'edited'") == [(1,)]
        return str(reached)


class Read(Scenario):
    def diverge(self, a, b):
        record(a, "unsynced")

    def run(self, folder, begin):
        with Replica.open(folder / "a.db", Base) as a:
            begin()
            yield column(a, Artist.name), a.status().objects, a.check(), a.conflicts()


SCENARIOS = {
    "commit": Commit(),
    "sync": Sync(),
    "clone": Clone(),
    "purge": Purge(),
    "rejoin": Rejoin(),
    "read": Read(),
}
WRITING = [name for name in SCENARIOS if name != "read"]
