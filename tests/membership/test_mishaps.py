"""Seeded histories of writes, syncs, evictions, restored backups and rejoins, on real files."""

import os
import random
from contextlib import suppress
from itertools import count

import pytest
from sqlalchemy import select

from refobjects import NotAMember, ReplicaForked, StillReferenced
from tests.files import members
from tests.helpers import add, assert_agree, column, remove, settle
from tests.music import Album, Artist

SEEDS = int(os.environ.get("REFOBJECTS_MISHAPS", "3"))


def work(replica, rng, label, deleted):
    with replica.begin() as session:
        artists = session.scalars(select(Artist).order_by(Artist.name)).all()
        albums = session.scalars(select(Album).order_by(Album.title)).all()
        kind = rng.randrange(6)
        if kind == 0 and artists:
            rng.choice(artists).delete()
        elif kind == 1 and albums:
            album = rng.choice(albums)
            deleted.add(album.title)
            album.delete()
        elif kind == 2 and albums:
            rng.choice(albums).artist = rng.choice(artists)
        else:
            artist = rng.choice([*artists, Artist(name=label)])
            session.add(Album(title=label, artist=artist))


def heal(replicas):
    """Rejoins whoever cannot sync with one replica that is still a member."""
    for _ in range(10):
        anchor = next((replica for replica in replicas if replica.status().active), None)
        if anchor is None:
            return False
        clean = True
        for other in [replica for replica in replicas if replica is not anchor] * 2:
            try:
                other.sync(anchor)
            except (NotAMember, ReplicaForked):
                clean = False
                with suppress(NotAMember):
                    other.rejoin(anchor)
        if clean:
            return True
    pytest.fail("rejoining does not heal the group")


@pytest.mark.parametrize("seed", range(SEEDS))
def test_whatever_some_file_still_holds_ends_up_everywhere_once(group, saved, restore, seed):
    rng, replicas, labels = random.Random(seed), group("a", "b", "c"), map(str, count())
    backups = [[saved(replica)] for replica in replicas]
    deleted = set()
    for _ in range(40):
        (at, other), roll = rng.sample(range(3), 2), rng.random()
        replica, peer = replicas[at], replicas[other]
        print(replica.path.stem, peer.path.stem, roll)
        with suppress(NotAMember, ReplicaForked, StillReferenced):
            if roll < 0.45:
                work(replica, rng, next(labels), deleted)
            elif roll < 0.75:
                replica.sync(peer)
            elif roll < 0.82:
                backups[at].append(saved(replica, f"backup-{next(labels)}"))
            elif roll < 0.89:
                replicas[at] = restore(replica, rng.choice(backups[at]))
            elif roll < 0.92 and at == 0:
                if peer.name in members(replica) and peer.name != replica.name:
                    replica.evict(peer.name)
            elif roll > 0.94:
                replica.rejoin(peer)
        assert replicas[at].check() == []
    held = {title for replica in replicas for title in column(replica, Album.title)}
    assert heal(replicas)
    titles = column(replicas[0], Album.title)
    assert len(titles) == len(set(titles))
    assert held - deleted <= set(titles)
    for phantom in set(members(replicas[0])) - {replica.name for replica in replicas}:
        replicas[0].evict(phantom)
    deletion = remove(replicas[0], Artist, add(replicas[0], Artist(name="probe")))
    settle(*replicas)
    assert deletion.status == "done"
    assert_agree(*replicas)
