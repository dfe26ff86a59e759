"""What is deleted leaves nothing behind."""

from uuid import uuid4

import pytest
from sqlalchemy import insert

from refobjects import Replica
from tests.files import dump
from tests.helpers import add, remove
from tests.music import Album, Artist, Base, Track

ALBUMS, TRACKS = 10, 9_999
ABOUT_THE_GROUP = {"_ro_state", "_ro_identity", "_ro_local", "_ro_member", "_ro_run", "_ro_key"}


def live_and_die(a, b):
    """Creates, links, syncs and deletes 100,000 objects."""
    artist = add(a, Artist(name="Joni"))
    albums = [{"id": uuid4(), "title": "t", "artist_id": artist} for _ in range(ALBUMS)]
    with a.begin() as session:
        session.execute(insert(Album), albums)
        rows = [{"name": "n", "album_id": album["id"]} for album in albums] * TRACKS
        session.execute(insert(Track), rows)
    a.sync(b)
    assert b.status().objects == 100_001
    for number, album in enumerate(albums):
        remove((a, b)[number % 2], Album, album["id"])
    a.sync(b)
    remove(a, Artist, artist)
    a.sync(b)


@pytest.mark.long
def test_100_000_objects_leave_no_row_and_a_repeat_does_not_grow_the_file(group):
    paths = []
    for replica in group("a", "b"):
        replica.close()
        paths.append(replica.path)
    new = [path.stat().st_size for path in paths]
    sizes, counts = [], []
    for _ in range(2):
        with Replica.open(paths[0], Base) as a, Replica.open(paths[1], Base) as b:
            live_and_die(a, b)
            assert a.check() == b.check() == []
        sizes.append([path.stat().st_size for path in paths])
        for path in paths:
            rows = dump(path)
            assert {table for table in rows if rows[table]} == {*ABOUT_THE_GROUP, "alembic_version"}
            counts.append({table: len(rows[table]) for table in rows.keys() - {"_ro_run"}})
    assert all(count == counts[0] for count in counts)
    for empty, first, second in zip(new, *sizes, strict=True):
        assert second <= first <= empty + 64 * 4096
