"""A real database, loaded, edited apart and brought together."""

import random
from collections import Counter

from sqlalchemy import delete, func, select, update

from refobjects import StillReferenced
from tests import chinook
from tests.chinook import Album, Artist, Employee, Genre, Invoice, Playlist, PlaylistTrack, Track
from tests.helpers import assert_agree, column, query


def assert_matches_source(replica, path, ids):
    with replica.session() as session:
        loaded = {one.id: one for model in chinook.MODELS for one in session.scalars(select(model))}
        assert len(loaded) == chinook.OBJECTS
        for table, key, values, references in chinook.read(path):
            found = loaded[ids[table, key]]
            assert {name: getattr(found, name) for name in values} == values
            for name, target in references.items():
                assert getattr(found, name) is loaded[ids[target]]
    for table in ("_ro_outref", "_ro_inref"):
        assert query(replica, f"SELECT count(*) FROM {table}") == [(chinook.REFERENCES,)]


def work_offline(replica, ids, rng):
    """Edits and deletes among few enough objects that the replicas collide."""
    outcomes = Counter()
    with replica.begin() as session:

        def some(model, among):
            return session.get(model, ids[model.__name__, rng.randint(1, among)])

        for _ in range(25):
            album, track, artist = some(Album, 20), some(Track, 200), some(Artist, 60)
            if album and artist:
                album.artist, album.title = artist, f"{album.title} ({replica.name})"
            if track:
                track.genre = some(Genre, 25)
        for model, among, count in [(Invoice, 412, 20), (Artist, 60, 30), (Album, 347, 30)]:
            for doomed in filter(None, [some(model, among) for _ in range(count)]):
                try:
                    doomed.delete()
                    outcomes["deleted"] += 1
                except StillReferenced:
                    outcomes["refused"] += 1
        for model, among in [(Genre, 25), (Employee, 8), (Playlist, 18)]:
            some(model, among).delete()
        session.execute(update(Track).where(Track.milliseconds < 60_000).values(composer="short"))
        session.execute(delete(PlaylistTrack).filter_by(track_id=ids["Track", rng.randint(1, 9)]))
    assert outcomes["deleted"] and outcomes["refused"]


def test_chinook_reaches_three_replicas_that_edit_apart_and_agree(group, chinook_path):
    replicas = a, b, c = group("a", "b", "c", base=chinook.Base)
    ids = chinook.load(a, chinook_path)
    assert (a.sync(b).sent, b.sync(c).sent) == (1, 1)
    assert_matches_source(c, chinook_path, ids)

    for seed, replica in enumerate(replicas):
        work_offline(replica, ids, random.Random(seed))
    deletions = [deletion for replica in replicas for deletion in replica.deletions()]
    for one, other in [(a, b), (b, c), (c, a)] * 2:
        one.sync(other)

    assert_agree(*replicas)
    assert {deletion.status for deletion in deletions} == {"done", "cancelled"}
    assert a.conflicts() and column(a, func.count(Invoice.id))[0] < 412
    assert [replica.status().parked for replica in replicas] == [0, 0, 0]
