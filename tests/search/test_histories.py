"""F68: search is right on every device, after each step of a random history."""

import random
from contextlib import suppress

import pytest
from sqlalchemy import select, text

from refobjects import StillReferenced
from tests.helpers import add, assert_agree, edit, remove, settle
from tests.search.indexes import EVERY_KIND, NOTE, PIN, WORDS, assert_searchable

REBUILD = """
with op.batch_alter_table("note", recreate="always"):
    pass
"""


class History:
    def __init__(self, project, seed):
        self.project, self.rng = project, random.Random(seed)
        self.m = project.release(NOTE + PIN + EVERY_KIND)
        self.devices = project.group(self.m, "a", "b")
        self.hub = project.reopen(self.devices[0].clone(project.root / "hub.db"))
        self.made = 0

    def words(self):
        return " ".join(self.rng.sample(WORDS, self.rng.randrange(3)))

    def path(self):
        self.made += 1
        return self.project.root / f"new{self.made}.db"

    def note(self, device):
        with device.begin() as session:
            ids = session.scalars(select(self.m.Note.id).order_by(text("rowid"))).all()
        return self.rng.choice(ids) if ids else self.write(device)

    def write(self, device):
        return add(device, self.m.Note(title=self.words(), body=self.words()))

    def edit(self, device):
        field = self.rng.choice(["title", "body"])
        edit(device, self.m.Note, self.note(device), **{field: self.words()})

    def delete(self, device):
        with suppress(StillReferenced):
            remove(device, self.m.Note, self.note(device))

    def contest(self, device):
        """One device deletes what another, meanwhile, refers to."""
        id, other = (
            self.write(device),
            self.rng.choice([d for d in self.devices if d is not device]),
        )
        device.sync(other)
        remove(device, self.m.Note, id)
        add(other, self.m.Pin(note_id=id))

    def sync(self, device):
        peer = self.rng.choice([self.hub, *(d for d in self.devices if d is not device)])
        device.sync(peer)

    def purge(self, _):
        settle(*self.devices, self.hub)

    def clone(self, device):
        self.devices.append(self.project.keep(device.clone(self.path())))

    def join(self, _):
        self.devices.append(self.project.join(self.hub, self.path().stem, self.m))

    def rejoin(self, device):
        self.purge(device)
        self.edit(device)
        self.hub.evict(device.name)
        device.rejoin(self.hub)
        self.purge(device)

    def back_up(self, device):
        device.backup(path := self.path())
        assert_searchable(path)

    def vacuum(self, device):
        with device.session() as session:
            session.execute(text("VACUUM"))

    def migrate(self, device):
        self.project.revise(REBUILD)
        for replica in (*self.devices, self.hub):
            replica.upgrade(self.project.ini)

    def play(self, rounds):
        often = [self.write, self.edit, self.edit, self.delete, self.contest, self.sync, self.sync]
        rare = [self.purge, self.clone, self.join, self.rejoin, self.back_up, self.vacuum]
        steps = often * rounds + rare + [self.migrate]
        self.rng.shuffle(steps)
        for step in [*often, *steps, self.purge]:
            step(self.rng.choice(self.devices))
            assert_searchable(*self.devices, self.hub)
        assert_agree(*self.devices, self.hub)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 12))]
)
def test_f68_every_kind_of_index_matches_the_rows_on_every_device(project, seed):
    history = History(project, seed)
    history.play(rounds=4)
    device, m = history.devices[-1], history.m
    assert {deletion.status for deletion in device.deletions()} == {"cancelled"}
    with device.session() as session:
        found = [note.id for word in WORDS for note in session.scalars(m.search(word))]
        notes = session.scalars(select(m.Note))
        assert {*found} == {note.id for note in notes if note.title or note.body} != set()
        for typed in ("", '"', "a AND", "title:*", "-(", "\\"):
            assert session.scalars(m.search(typed)).all() == []
