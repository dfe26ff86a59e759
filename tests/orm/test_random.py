"""Seeded random use of the public interface, over a network that loses, repeats and reorders."""

import os
import random
from collections import Counter

import pytest
from sqlalchemy import event, select, update

from refobjects import (
    DuplicateValue,
    NotYetStable,
    RefConflict,
    StillReferenced,
    Unreachable,
)
from tests.helpers import assert_agree, query, settle
from tests.music import Album, Artist, Cover, Genre, Playlist, Track

SEEDS = int(os.environ.get("REFOBJECTS_SEEDS", "6"))
MODELS = (Artist, Cover, Genre, Album, Track, Playlist)
REFS = [
    (Album, "artist", Artist),
    (Album, "cover", Cover),
    (Album, "genre", Genre),
    (Cover, "variant", Cover),
    (Genre, "parent", Genre),
    (Track, "album", Album),
]


def visible(session):
    return {id for model in MODELS for id in session.scalars(select(model.id))}


class History:
    def __init__(self, replicas, seed):
        self.replicas, self.rng = replicas, random.Random(seed)
        self.in_flight = []
        self.summaries = {replica: [replica.summary()] for replica in replicas}
        self.created, self.collected = set(), set()
        self.deletions = []
        """Each with the ids that it hid."""
        self.seen = Counter()

    def pick(self, session, model):
        return self.rng.choice(session.scalars(select(model).order_by(model.id)).all() or [None])

    def create(self, session):
        rng = self.rng
        artist = self.pick(session, Artist) if rng.random() < 0.6 else None
        album = self.pick(session, Album) if rng.random() < 0.6 else None
        if rng.random() < 0.3:
            session.add_all([Artist(name="a"), Genre(name=rng.choice("abcd"))])
        elif album:
            session.add(Track(name="t", album=album))
        else:
            cover = rng.choice([None, Cover(variant=Cover())])
            session.add(Album(title="t", artist=artist or Artist(name="a"), cover=cover))

    def assign(self, session):
        model, field, target_model = self.rng.choice(REFS)
        source, target = self.pick(session, model), self.pick(session, target_model)
        if field not in ("artist", "album") and self.rng.random() < 0.3 and source:
            setattr(source, field, None)
        elif source and target and self.rng.random() < 0.5:
            setattr(source, f"{field}_id", target.id)
        elif source and target:
            setattr(source, field, target)

    def toggle(self, session):
        playlist, track = self.pick(session, Playlist), self.pick(session, Track)
        if not playlist:
            session.add(Playlist())
        elif track:
            playlist.tracks ^= {track}

    def edit(self, session):
        session.execute(update(Track).values(plays=Track.plays + 1))
        if artist := self.pick(session, Artist):
            artist.name = str(self.rng.random())

    def delete(self, session):
        model = self.rng.choice(MODELS[:-1])
        doomed, other = self.pick(session, model), self.pick(session, model)
        if doomed and doomed is not other and self.rng.random() < 0.2:
            return doomed.merge_into(other)
        if doomed and doomed.may_delete():
            return doomed.delete()
        if doomed:
            waits = (NotYetStable,) if model is Cover else ()  # Promise 4: nothing else waits.
            with pytest.raises((StillReferenced, *waits)):
                doomed.delete()
        return None

    def transact(self, replica):
        steps = [self.create, self.assign, self.assign, self.toggle, self.edit, self.delete]
        with replica.begin(self.rng.choice(["atomic", "atomic", "causal"])) as session:
            if replica is self.replicas[0]:  # With a listener, a deletion is part of a flush.
                event.listen(session, "before_flush", lambda *_: None)
            for step in self.rng.choices([*steps, self.delete], k=self.rng.randint(1, 3)):
                before = visible(session)
                try:
                    with session.begin_nested() as savepoint:
                        deletion = step(session)
                        session.flush()
                        if self.rng.random() < 0.1:
                            savepoint.rollback()
                            deletion = None
                except (DuplicateValue, Unreachable, StillReferenced):
                    deletion = None
                after = visible(session)
                self.created |= after - before
                if deletion:
                    self.deletions.append((deletion, before - after))
                else:
                    assert before <= after

    def collect(self, replica):
        with replica.session() as session:
            before = visible(session)
            count = replica.collect()
            session.rollback()
            gone = before - visible(session)
        assert len(gone) == count
        self.collected |= gone

    def send(self, replica):
        """To a peer's summary that may be old, and perhaps only in part."""
        peer = self.rng.choice([other for other in self.replicas if other is not replica])
        self.summaries[peer].append(peer.summary())
        since = self.rng.choice([*self.summaries[peer][-3:], self.summaries[peer][-1]])
        limit = self.rng.choice([1, 300, 10**6, 10**6])
        self.in_flight.append((peer, replica.changes(since, limit=limit)))

    def deliver(self):
        at, fate = self.rng.randrange(len(self.in_flight)), self.rng.random()
        peer, message = self.in_flight[at] if fate < 0.2 else self.in_flight.pop(at)
        if fate < 0.85:
            self.seen["conflicts"] += len(peer.apply(message).conflicts)
        return peer

    def step(self):
        replica, roll = self.rng.choice(self.replicas), self.rng.random()
        if roll < 0.42:
            self.transact(replica)
        elif roll < 0.46:
            self.collect(replica)
        elif roll < 0.52:
            peer = self.rng.choice([other for other in self.replicas if other is not replica])
            replica.sync(peer)
            assert_agree(replica, peer)  # Promise 2.
        elif roll < 0.76 or not self.in_flight:
            self.send(replica)
            return
        else:
            replica = self.deliver()
        assert_nothing_dangles(replica)


def assert_nothing_dangles(replica):
    """Promise 1."""
    assert replica.check() == []
    with replica.session() as session:
        shown = {model: session.scalars(select(model)).all() for model in MODELS}
        for model, field, target_model in REFS:
            for source in shown[model]:
                try:
                    targets = [getattr(source, field)]
                except RefConflict as conflict:
                    targets = conflict.candidates
                assert getattr(source, f"{field}_id") == (targets[0] and targets[0].id)
                assert set(targets) - {None} <= set(shown[target_model])


@pytest.mark.parametrize("first", range(0, SEEDS, 6))
def test_the_four_promises_hold(group, first):
    seen = Counter()
    for seed in range(first, first + 6):
        print("seed", seed)
        replicas = group(*(f"{name}{seed}" for name in "abcd"[: 2 + seed % 3]))
        history = History(replicas, seed)
        for _ in range(110):
            history.step()
        settle(*replicas)
        for peer, message in history.in_flight:
            assert peer.apply(message).received == 0

        assert_agree(*replicas)  # Promise 2.
        outcomes = Counter(deletion.status for deletion, _ in history.deletions)
        assert "pending" not in outcomes  # Promise 3, as are the rows below.
        gone = history.collected.union(
            *(ids for deletion, ids in history.deletions if deletion.status == "done")
        )
        for replica in replicas:
            with replica.session() as session:
                assert visible(session) == history.created - gone
            stored = {id for (id,) in query(replica, "SELECT id FROM _ro_object")}
            assert stored == {id.bytes for id in history.created - gone}
            assert replica.status().log_entries == 0
            replica.close()
        seen += outcomes + history.seen
    assert seen["done"] and seen["cancelled"] and seen["conflicts"], seen
