"""A real replica to feed messages to, and the verdict on what each one did to it."""

import shutil
import sqlite3
from collections import Counter
from contextlib import closing

from refobjects import BadMessage, NotAMember, Replica, ReplicaForked, SchemaMismatch
from refobjects.engine.inbox import Dismissed
from refobjects.protocol import messages
from tests.helpers import add, contents, edit, remove, settle
from tests.merging import models as merging
from tests.music import Album, Artist, Band, Base, Cover, Genre, Musician, Playlist, Track

_PROBE = "written afterwards"


class Target:
    """`message` is sound and not yet applied. It holds format 1's effectors, by two authors."""

    base, probed = Base, Artist

    def __init__(self, directory):
        self.path, self.pristine = directory / "phone.db", directory / "pristine.db"
        self.outcomes = Counter()
        with (
            Replica.create(directory / "laptop.db", self.base) as laptop,
            laptop.clone(self.path) as phone,
            laptop.clone(directory / "tablet.db") as tablet,
        ):
            self.ids = self.write(laptop, phone, tablet, directory)
            self.summary = phone.summary()
            self.message = laptop.changes(since=self.summary)
        shutil.copy(self.path, self.pristine)
        self._open()
        self.replica.apply(self.message)
        self.expected = contents(self.replica)
        self._restore()

    def write(self, *replicas_and_directory):
        return _write(*replicas_and_directory)

    def _open(self):
        self.replica = Replica.open(self.path, self.base)
        self._before = self._dump()

    def _restore(self):
        self.replica.close()
        shutil.copy(self.pristine, self.path)
        self._open()

    def _dump(self):
        with closing(sqlite3.connect(self.path)) as db:
            db.row_factory = _without_commit_count
            names = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            return {name: db.execute(f'SELECT * FROM "{name}"').fetchall() for (name,) in names}

    def feed(self, message):
        """Returns the class of the refusal, or None if the message was applied soundly."""
        try:
            outcome = self._judge(message)
        except BaseException:
            self._restore()
            raise
        self.outcomes[outcome.__name__ if outcome else "applied"] += 1
        return outcome

    def _judge(self, message):
        try:
            self.replica.apply(message)
        except (BadMessage, ReplicaForked, NotAMember) as error:
            refusal = BadMessage if isinstance(error, BadMessage) else type(error)
            if self._dump() == self._before:
                return refusal
            # Only the news of its own eviction both changes a replica and raises.
            assert isinstance(error, Dismissed), f"changed, yet {error!r}"
            self._require_sound()
            return NotAMember
        except SchemaMismatch:
            # An entry that names a later revision waits for it, and those before it are applied.
            assert messages.decode(self.replica.summary())[0].blocked
            self._require_sound()
            return SchemaMismatch
        messages.decode(self.replica.summary())
        add(self.replica, self.probed(name=_PROBE))
        self._require_sound()
        return None

    def _require_sound(self):
        problems = self.replica.check()
        assert problems == [], problems
        self.applied = contents(self.replica)
        table = self.probed.__table__.name
        self.applied[table] = [row for row in self.applied[table] if _PROBE not in row]
        self.replica.status(), self.replica.conflicts(), self.replica.deletions()
        self._restore()


class MergingTarget(Target):
    """Its message holds those of format 2: for fields with and without a state, shown and not."""

    base, probed = merging.Base, merging.Folder

    def write(self, laptop, phone, tablet, directory):
        note, folder = merging.Note, merging.Folder
        tag, outer, inner = merging.Tag(name="t"), folder(name="outer"), folder(name="inner")
        notes = [note(body="one 😀 two", settings={"a": 1}, tag=tag) for _ in range(4)]
        add(laptop, *(shared := [tag, outer, inner, *notes]))
        edited, fresh, restored, emptied = (one.id for one in notes)
        edit(laptop, note, edited, body="one two three", views=1, settings={"a": {"b": 2}})
        trashed = [remove(laptop, note, id) for id in (restored, emptied)]
        settle(laptop, phone, tablet)

        edit(phone, note, edited, body="one 2 three", views=5)
        edit(phone, folder, outer.id, parent_id=inner.id)
        remove(phone, note, fresh)

        for id in (edited, fresh):
            edit(tablet, note, id, body="two", views=3, settings={"c": [1]})
        tablet.deletion(trashed[0].id).restore()
        laptop.empty_trash(*trashed)
        laptop.sync(tablet)
        edit(laptop, folder, inner.id, parent_id=outer.id)
        remove(laptop, merging.Tag, tag.id)
        return [one.id.bytes for one in (*shared, *trashed)]


def _without_commit_count(cursor, row):
    names = (column[0] for column in cursor.description)
    return [value for name, value in zip(names, row, strict=True) if name != "commits"]


def _write(laptop, phone, tablet, directory):
    joni, nina, spare = Artist(name="Joni"), Artist(name="Nina"), Artist(name="Spare")
    folk, mix = Genre(name="Folk"), Playlist(name="Mix")
    blue = Album(title="Blue", artist=joni, genre=folk, cover=Cover(png=b"\x89PNG"))
    river, carey = Track(name="River", album=blue), Track(name="Carey", album=blue)
    mix.tracks.add(river)
    shared = [joni, nina, spare, folk, mix, blue, river, carey]
    add(laptop, *shared)
    settle(laptop, phone, tablet)

    remove(phone, Track, carey.id)
    edit(phone, Album, blue.id, title="Blue (1971)")
    add(phone, Album(title="Demos", artist_id=spare.id))

    band = Band(name="Duo")
    band.leader = Musician(name="Ann", band=band)
    add(laptop, band, Album(title="Pastel", artist_id=nina.id, cover=Cover(png=b"\0")))
    with laptop.begin(delivery="causal") as session:
        session.get_one(Album, blue.id).artist_id = nina.id
        playlist = session.get_one(Playlist, mix.id)
        playlist.tracks.add(session.get_one(Track, carey.id))
    edit(tablet, Track, river.id, plays=3, name="River (live)")
    remove(tablet, Genre, folk.id)
    laptop.sync(tablet)
    remove(laptop, Artist, spare.id)
    remove(laptop, Album, blue.id)
    laptop.clone(directory / "lost.db").close()
    laptop.evict("lost")
    return [instance.id.bytes for instance in shared]
