"""Three replicas on three revisions edit, delete, sync and upgrade in seeded random orders.

REFOBJECTS_MIGRATION_SEEDS sets how many orders each history gets.
"""

import os
import random
import re
import shutil
from contextlib import suppress

import pytest
from sqlalchemy import select

from refobjects import Replica, SchemaMismatch, StillReferenced
from refobjects.protocol import claims
from tests.helpers import assert_agree, query, settle
from tests.migrations.project import Project, values

SEEDS = int(os.environ.get("REFOBJECTS_MIGRATION_SEEDS", "10"))
LATEST = 'ref(on_conflict="latest")'
V1 = f"""
class Artist(Base):
    name: Mapped[str]
class Shelf(Base):
    name: Mapped[str]
class Album(Base):
    title: Mapped[str]
    price: Mapped[int]
    artist: Ref[Artist] = {LATEST}
    shelf: Ref[Shelf | None] = {LATEST}
"""
V2 = (
    V1.replace("title:", "name:")
    + """\
    slug: Mapped[str]
    guests: RefSet[Artist] = ref(on_delete="set_null")
class Review(Base):
    name: Mapped[str]
    album: Ref[Album] = ref(on_delete="cascade")
"""
)
TO_V2 = """
op.alter_column("album", "title", new_column_name="name")
op.add_column("album", sa.Column("slug", sa.String(), nullable=False))
op.execute("UPDATE album SET slug = 'made of ' || name")
op.add_ref_set("album", "guests", "artist", on_delete="set_null")
op.execute("INSERT INTO album_guests SELECT id, artist_id FROM album")
op.create_model("review", sa.Column("name", sa.String(), nullable=False))
op.add_ref("review", "album", "album", required=True, on_delete="cascade")
"""
TO_CENTS = 'op.execute("UPDATE album SET price = price * 100")'
V3 = (
    V2.replace("class Shelf(Base):\n    name: Mapped[str]\n", "")
    .replace(f"    shelf: Ref[Shelf | None] = {LATEST}\n", "")
    .replace("Artist(Base):\n", 'Artist(Base):\n    __tablename__ = "band"\n')
)
TO_V3 = """
op.drop_ref("album", "shelf")
op.drop_table("shelf")
op.rename_table("artist", "band")
"""
BREAKING = V3.replace("Mapped[int]", f"Mapped[str]\n    producer: Ref[Artist] = {LATEST}")
TO_BREAKING = """
op.alter_column("album", "price", type_=sa.String())
op.add_ref("album", "producer", "band", required=True)
op.execute("UPDATE album SET producer_id = artist_id")
"""


@pytest.fixture(scope="module", params=["bridged", "unbridgeable"])
def app(request, tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("app"))
    last = (V3, TO_V3) if request.param == "bridged" else (BREAKING, TO_V3 + TO_BREAKING)
    project.may_stop = request.param != "bridged"
    second = (V2, TO_V2 + TO_CENTS * project.may_stop)
    project.versions = [project.release(V1), project.release(*second), project.release(*last)]
    yield project
    project.close()


class Device:
    def __init__(self, world, replica):
        self.world, self.rng, self.replica, self.version = world, world.rng, replica, 0

    @property
    def models(self):
        return self.world.app.versions[self.version]

    def upgrade(self):
        if self.version < 2:
            self.version = self.rng.randint(self.version + 1, 2)
            self.reach(self.version)

    def reach(self, version):
        self.version, app = version, self.world.app
        self.replica = app.upgrade(self.replica, self.models, f"r{version + 1}")

    def pick(self, session, name):
        model = getattr(self.models, name, None)
        found = session.scalars(select(model).order_by(model.id)).all() if model else []
        return self.rng.choice(found) if found else None

    def price(self):
        cents = self.rng.randint(1, 9) * (
            1 if self.world.app.may_stop and not self.version else 100
        )
        return str(cents) if hasattr(self.models.Album, "producer") else cents

    def album_values(self, session):
        made = {
            "title": self.world.word(),
            "name": self.world.word(),
            "price": self.price(),
            "slug": f"user {self.world.word()}",
            "artist": self.pick(session, "Artist") or self.models.Artist(name="first"),
            "producer": self.pick(session, "Artist") or self.models.Artist(name="first"),
            "shelf": self.pick(session, "Shelf"),
            "guests": {artist} if (artist := self.pick(session, "Artist")) else set(),
        }
        return {key: value for key, value in made.items() if hasattr(self.models.Album, key)}

    def create(self):
        name = self.rng.choice(["Artist", "Album", "Album", "Shelf", "Review"])
        with self.replica.begin(self.rng.choice(["atomic", "causal"])) as session:
            given = self.album_values(session) if name == "Album" else {"name": self.world.word()}
            if name == "Review":
                given["album"] = self.pick(session, "Album")
            if hasattr(self.models, name) and given.get("album", True):
                session.add(made := getattr(self.models, name)(**given))
                if name == "Album":
                    self.world.albums.add(made.id.hex)
                    self.world.own_slugs.update([made.id.hex] * ("slug" in given))

    def edit(self):
        with self.replica.begin() as session:
            if album := self.pick(session, "Album"):
                key, value = self.rng.choice(list(self.album_values(session).items()))
                setattr(album, key, value)
                self.world.own_slugs.update([album.id.hex] * (key == "slug"))

    def delete(self):
        with suppress(StillReferenced), self.replica.begin() as session:
            name = self.rng.choice(["Artist", "Album", "Shelf", "Review"])
            if found := self.pick(session, name):
                found.delete()
                self.world.albums.discard(found.id.hex)

    def sync(self):
        other = self.rng.choice([d for d in self.world.devices if d is not self])
        try:
            if self.rng.random() < 0.5:
                self.replica.sync(other.replica)
            else:
                self.replica.apply(other.replica.changes(self.replica.summary()))
        except SchemaMismatch as error:
            assert self.world.app.may_stop and re.search("upgrade to revision r[23]", str(error))


class World:
    def __init__(self, app, seed, folder):
        self.app, self.rng = app, random.Random(seed)
        self.albums, self.own_slugs = set(), set()
        first = app.keep(Replica.create(folder / "a.db", app.versions[0].Base))
        self.devices = [Device(self, first)]
        for _ in range(8):
            self.devices[0].create()
        for name in "bc":
            self.devices.append(Device(self, app.keep(first.clone(folder / f"{name}.db"))))

    def word(self):
        return f"{self.rng.getrandbits(24):06x}"


@pytest.mark.parametrize("seed", range(SEEDS))
def test_three_revisions_converge(app, seed, tmp_path):
    world = World(app, seed, tmp_path)
    rng, devices = world.rng, world.devices
    actions, weights = ["create", "edit", "delete", "sync", "upgrade"], [5, 6, 4, 5, 0]
    for step in range(60):
        if step == 8:
            for version, device in enumerate(rng.sample(devices, 2), 1):
                device.reach(version)
        weights[-1] = 2 * (step > 30)
        device, (action,) = rng.choice(devices), rng.choices(actions, weights)
        getattr(device, action)()
        if action == "sync":
            assert device.replica.check() == []
    for device in rng.sample(devices, 3):
        device.reach(2)
        device.sync()
    replicas = [device.replica for device in devices]
    settle(*replicas)
    assert_agree(*replicas)

    albums = {id: rest for id, *rest in query(replicas[0], "SELECT id, slug, price FROM album")}
    assert world.albums <= albums.keys()
    for id, (slug, price) in albums.items():
        assert slug.startswith("user" if id in world.own_slugs else "made of")
        assert int(price) in range(100, 1000, 100)
    for replica in replicas:
        assert values(replica, "SELECT count(*) FROM _ro_object WHERE NOT shown") == [0]
        parked = "SELECT k.field, value FROM _ro_parked p JOIN _ro_key k ON k.number = p.field"
        for key, value in query(replica, parked):  # A record that was put back is written over.
            assert key.startswith(claims.CLEARED) and value is None
        replica.close()
    shutil.rmtree(tmp_path)
