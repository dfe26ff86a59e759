"""Trees and graphs."""

import pytest
from sqlalchemy import Column, ForeignKey, UniqueConstraint, event, func, select, update
from sqlalchemy.orm import (
    Mapped,
    MappedAsDataclass,
    aliased,
    attribute_keyed_dict,
    foreign,
    mapped_column,
    relationship,
    remote,
    selectinload,
)

from refobjects import Backrefs, DuplicateValue, Ref, backrefs, ref
from tests.porting.patterns import changed, names, one, refusal, unsound


@pytest.fixture(name="Folder")
def folder_model(base):
    class Folder(MappedAsDataclass, base):
        name: Mapped[str]
        parent: Ref["Folder | None"] = ref(on_delete="cascade")
        entries: Mapped[dict[str, "Folder"]] = backrefs(
            "parent", collection_class=attribute_keyed_dict("name"), cascade="all, delete-orphan"
        )

        def outline(self):
            return {name: entry.outline() for name, entry in self.entries.items()}

    return Folder


def below(session, Folder, name):
    """UNION, unlike UNION ALL, ends even where there is a cycle."""
    found = select(Folder.id).filter_by(name=name).cte(recursive=True)
    found = found.union(select(Folder.id).join(found, Folder.parent_id == found.c.id))
    return names(session.scalars(select(Folder).join(found, Folder.id == found.c.id)))


@changed("Adjacency list")
def test_an_adjacency_list(base, Folder, devices):
    laptop, phone = devices(base)
    with laptop.online() as session:
        home = Folder("home")
        Folder("2025", Folder("taxes", home))
        home.entries["photos"] = Folder("photos")
        Folder("cats", parent=home.entries["photos"])
        session.add(home)
    with phone.online() as session:
        deep = selectinload(Folder.entries, recursion_depth=3)
        home = session.scalars(select(Folder).filter_by(name="home").options(deep)).one()
        assert home.outline() == {"taxes": {"2025": {}}, "photos": {"cats": {}}}
        assert below(session, Folder, "photos") == ["cats", "photos"]
        session.add(Folder("dogs", home.entries["photos"]))
        del home.entries["taxes"]
    with laptop.online() as session:
        home = one(session, Folder, name="home")
        assert home.outline() == {"photos": {"cats": {}, "dogs": {}}}
        session.delete(home)
    assert phone.sees(Folder.name) == []


@unsound("Moves in a plain adjacency list")
def test_two_moves_can_make_a_cycle(base, Folder, devices):
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Folder("home", entries={name: Folder(name) for name in "ab"}))
    for device, (moved, into) in ((laptop, "ab"), (phone, "ba")):
        with device.offline() as session:
            one(session, Folder, name=moved).parent = one(session, Folder, name=into)
    with phone.online() as session:
        assert below(session, Folder, "home") == ["home"]
        assert below(session, Folder, "a") == below(session, Folder, "b") == ["a", "b"]
        one(session, Folder, name="a").parent = one(session, Folder, name="home")
    with laptop.online() as session:
        assert one(session, Folder, name="home").outline() == {"a": {"b": {}}}


@changed("Adjacency list")
def test_an_acyclic_one_has_a_root_after_the_same_moves(base, devices):
    class Node(base):
        name: Mapped[str]
        parent: Ref["Node | None"] = ref(acyclic=True)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([Node(name="a"), Node(name="b")])
    for device, (moved, into) in ((laptop, "ab"), (phone, "ba")):
        with device.offline() as session:
            one(session, Node, name=moved).parent = one(session, Node, name=into)
    with phone.online() as session:
        root = one(session, Node, parent=None)
        assert one(session, Node, parent=root) is not root


@changed("Directed graph")
def test_a_directed_graph(base, devices):
    class Stop(base):
        name: Mapped[str]
        departures: Backrefs["Leg"] = backrefs("origin", cascade="all, delete-orphan")
        arrivals: Backrefs["Leg"] = backrefs("destination")

    with refusal("unique=True"):

        class Leg(base):
            origin_id = Column(ForeignKey("stop.id"), primary_key=True)
            destination_id = Column(ForeignKey("stop.id"), primary_key=True)

    class Leg(base):
        origin: Ref[Stop] = ref(on_delete="cascade")
        destination: Ref[Stop] = ref(on_delete="cascade")
        __table_args__ = (UniqueConstraint("origin_id", "destination_id"),)

    laptop, phone = devices(base)
    with laptop.online() as session:
        stops = {name: Stop(name=name) for name in "abcd"}
        for origin, destination in ("ab", "ba", "bc", "cd"):
            Leg(origin=stops[origin], destination=stops[destination])
        session.add_all(stops.values())
    with phone.online() as session:
        a, b = one(session, Stop, name="a"), one(session, Stop, name="b")
        assert names(leg.destination for leg in b.departures) == ["a", "c"]
        assert names(leg.origin for leg in b.arrivals) == ["a"]
        with pytest.raises(DuplicateValue), session.begin_nested():
            session.add(Leg(origin=a, destination=b))
        session.delete(one(session, Stop, name="c"))
    with laptop.online() as session:
        legs = session.scalars(select(Leg))
        assert sorted(leg.origin.name + leg.destination.name for leg in legs) == ["ab", "ba"]


@unsound("Materialized paths")
def test_materialized_paths(base, devices):
    class Topic(base):
        path: Mapped[str] = mapped_column(index=True)
        narrower = relationship(
            "Topic",
            primaryjoin=remote(foreign(path)).like(path.concat("/%")),
            order_by=path,
            viewonly=True,
        )
        broader = relationship(
            "Topic",
            primaryjoin=path.like(remote(foreign(path)).concat("/%")),
            order_by=path,
            viewonly=True,
        )

        def rename(self, path):
            for topic in (*self.narrower, self):
                topic.path = path + topic.path.removeprefix(self.path)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all(Topic(path=path) for path in ("art", "art/film", "art/film/noir"))
    with phone.online() as session:
        film = one(session, Topic, path="art/film")
        assert [topic.path for topic in film.broader] == ["art"]
        assert [topic.path for topic in film.narrower] == ["art/film/noir"]
        film.rename("film")
    assert laptop.sees(Topic.path) == ["art", "film", "film/noir"]

    with laptop.offline() as session:
        one(session, Topic, path="film").rename("cinema")
    with phone.offline() as session:
        session.add(Topic(path="film/silent"))
    with phone.online() as session:
        assert one(session, Topic, path="film/silent").broader == []


@unsound("Nested sets")
def test_nested_sets(base, devices):
    class Region(base):
        name: Mapped[str]
        opens: Mapped[int]
        closes: Mapped[int]
        inside = None
        __mapper_args__ = {"batch": False}  # noqa: RUF012

    @event.listens_for(Region, "before_insert")
    def make_room(mapper, connection, region):
        at = 0
        if region.inside:
            at = connection.scalar(select(Region.closes).filter_by(id=region.inside.id))
            for edge in (Region.opens, Region.closes):
                connection.execute(update(Region).where(edge >= at).values({edge: edge + 2}))
        region.opens, region.closes = at, at + 1

    def depths(session):
        outer = aliased(Region)
        around = Region.opens.between(outer.opens, outer.closes)
        query = select(Region.name, func.count()).join(outer, around).group_by(Region.name)
        return dict(session.execute(query).all())

    laptop, phone = devices(base)
    with laptop.online() as session:
        world = Region(name="world")
        asia = Region(name="asia", inside=world)
        session.add_all([world, asia, Region(name="laos", inside=asia)])
    with phone.online() as session:
        assert depths(session) == {"world": 1, "asia": 2, "laos": 3}
        session.add(Region(name="europe", inside=one(session, Region, name="world")))
    with laptop.online() as session:
        assert depths(session) == {"world": 1, "asia": 2, "laos": 3, "europe": 2}

    for device, name in ((laptop, "africa"), (phone, "oceania")):
        with device.offline() as session:
            session.add(Region(name=name, inside=one(session, Region, name="world")))
    with laptop.online() as session:  # Each now lies within the other.
        assert depths(session)["africa"] == depths(session)["oceania"] == 3
