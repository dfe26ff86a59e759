"""What each device of the fleet test does, in a process of its own."""

import random
import time
from contextlib import suppress

from sqlalchemy import select

from refobjects import ObjectDeleted, PeerUnavailable, Replica, StillReferenced
from tests.helpers import add, remove
from tests.music import Album, Artist, Base

ROUNDS = 4


def persist(action):
    while True:
        try:
            return action()
        except PeerUnavailable:
            time.sleep(0.2)


def live(seed, path, url, token, events, together):
    """Reports each write once it is committed, and each sync once the hub has answered."""
    rng = random.Random(seed)
    with persist(lambda: Replica.join(url, path, Base, token=token)) as replica:
        for turn in range(ROUNDS):
            artist = add(replica, Artist(name=f"{seed}-{turn}"))
            events.put(("created", artist))
            with replica.session() as session:
                artists = sorted(session.scalars(select(Artist.id)), key=lambda id: id.int)
            events.put(("created", add(replica, Album(title="", artist_id=rng.choice(artists)))))
            with suppress(StillReferenced, ObjectDeleted):
                doomed = rng.choice(artists)
                events.put(("deleted", (doomed, remove(replica, Artist, doomed).id)))
            persist(lambda: replica.sync(url))
            events.put(("synced", artist))
        for _ in range(3):
            together.wait()
            persist(lambda: replica.sync(url))
    events.put(("finished", seed))
