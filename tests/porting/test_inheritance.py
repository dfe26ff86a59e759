"""The three kinds of inheritance, and the ways of loading a hierarchy."""

# ruff: noqa: RUF012

import pytest
from sqlalchemy import ForeignKey, case, delete, func, insert, literal, select, union_all, update
from sqlalchemy.ext.declarative import AbstractConcreteBase, ConcreteBase
from sqlalchemy.ext.hybrid import hybrid_method, hybrid_property
from sqlalchemy.orm import (
    Mapped,
    joinedload,
    mapped_column,
    selectin_polymorphic,
    selectinload,
    with_polymorphic,
)

from refobjects import Backrefs, Ref, backrefs, ref
from tests.porting.patterns import as_is, names, one, refusal, refused


def fleet(base, root=None, leaves=None):
    class Depot(base):
        vehicles: Backrefs["Vehicle"] = backrefs("depot", cascade="all, delete-orphan")

    class Vehicle(base):
        name: Mapped[str]
        kind: Mapped[str]
        depot: Ref[Depot] = ref(on_delete="cascade")
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "any", **(root or {})}

    class Powered:
        watts: Mapped[int] = mapped_column(use_existing_column=True)

    class Bus(Powered, Vehicle):
        seats: Mapped[int]
        __mapper_args__ = {"polymorphic_identity": "bus", **(leaves or {})}

    class Truck(Powered, Vehicle):
        tows: Ref[Vehicle | None] = ref(on_delete="set_null")
        __mapper_args__ = {"polymorphic_identity": "truck", **(leaves or {})}

    def stocked():
        bus = Bus(name="bus", seats=40, watts=200)
        truck = Truck(name="truck", watts=300, tows=bus)
        return Depot(vehicles=[Vehicle(name="cart"), bus, truck])

    return Depot, Vehicle, Bus, Truck, stocked


@as_is("Single-table inheritance")
def test_single_table_inheritance(base, devices):
    Depot, Vehicle, Bus, Truck, stocked = fleet(base)
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(stocked())
    with phone.online() as session:
        big = Depot.vehicles.of_type(Bus).any(Bus.seats > 30)
        depot = session.scalars(select(Depot).where(big)).one()
        assert {type(vehicle) for vehicle in depot.vehicles} == {Vehicle, Bus, Truck}
        assert session.scalar(select(Truck.watts).join_from(Depot, Truck)) == 300
        depot.vehicles.remove(one(session, Truck).tows)
        new = {"name": "van", "watts": 90, "depot_id": depot.id}
        session.execute(insert(Truck), [new])
        session.execute(update(Truck).values(watts=Truck.watts + 1))
    assert laptop.sees(Truck.watts, Truck.tows_id) == [(91, None), (301, None)]
    with laptop.online() as session:
        session.execute(delete(Truck))
    assert phone.sees(Vehicle.name) == ["cart"]


@as_is("`with_polymorphic`, `selectin_polymorphic`, `polymorphic_load`")
@pytest.mark.parametrize("way", ["entity", "option", "*", "inline", "selectin"])
def test_polymorphic_loading(base, devices, way):
    root = {"with_polymorphic": way} if way == "*" else None
    leaves = {"polymorphic_load": way} if way in ("inline", "selectin") else None
    Depot, Vehicle, Bus, Truck, stocked = fleet(base, root, leaves)
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(stocked())
    option = selectinload(Depot.vehicles)
    if way == "entity":
        either = with_polymorphic(Vehicle, [Bus, Truck], aliased=True)
        option = joinedload(Depot.vehicles.of_type(either)).joinedload(either.Truck.tows)
    elif way == "option":
        option = option.options(selectin_polymorphic(Vehicle, [Bus, Truck]))
    with phone.online() as session:
        depot = session.scalars(select(Depot).options(option)).unique().one()
        loaded = {vehicle.name: vars(vehicle).get("watts") for vehicle in depot.vehicles}
        assert loaded == {"cart": None, "bus": 200, "truck": 300}
        one(session, Truck).tows.seats = 41
    assert laptop.sees(Bus.seats) == [41]


@as_is("A discriminator that is an expression; `polymorphic_abstract`")
def test_a_computed_discriminator(base, devices):
    class Entry(base):
        cents: Mapped[int] = mapped_column()
        __mapper_args__ = {
            "polymorphic_on": case((cents < 0, "out"), else_="in"),
            "polymorphic_abstract": True,
        }

    class Income(Entry):
        __mapper_args__ = {"polymorphic_identity": "in"}

    class Expense(Entry):
        paid_from: Ref[Income | None]
        __mapper_args__ = {"polymorphic_identity": "out"}

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Expense(cents=-5, paid_from=Income(cents=9)))
    with phone.online() as session:
        assert type(one(session, Entry, cents=9)) is Income
        one(session, Expense).paid_from.cents = 10
        session.delete(one(session, Expense))
    assert laptop.sees(Entry.cents) == [10]


@refused("Joined-table inheritance")
def test_joined_table_inheritance(base, devices):
    class Media(base):
        kind: Mapped[str]
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "media"}

    with refusal(r"__tablename__ = None.*Ref\[Media\]"):

        class Film(Media):
            __tablename__ = "film"
            id: Mapped[int] = mapped_column(ForeignKey("media.id"), primary_key=True)
            __mapper_args__ = {"polymorphic_identity": "film"}

    class Film(Media):
        __tablename__ = None
        minutes: Mapped[int]
        __mapper_args__ = {"polymorphic_identity": "film"}

    class Book(base):
        media: Ref[Media] = ref(unique=True, on_delete="cascade")
        pages: Mapped[int]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([Film(minutes=90), Book(media=Media(), pages=200)])
    with phone.online() as session:
        one(session, Media, kind="film").minutes += 1
        session.delete(one(session, Book).media)
    assert (laptop.sees(Film.minutes), laptop.sees(Book.pages)) == ([91], [])


@refused("Concrete inheritance")
def test_concrete_inheritance(base, devices):
    class Paper(base):
        __mapper_args__ = {"polymorphic_identity": "paper"}

    with refusal("__abstract__"):

        class Receipt(Paper):
            __tablename__ = "receipt"
            __mapper_args__ = {"polymorphic_identity": "receipt", "concrete": True}

    for helper in (ConcreteBase, AbstractConcreteBase):
        with refusal("__abstract__"):

            class Document(helper, base):
                __mapper_args__ = {"polymorphic_identity": "document", "concrete": True}

    class Document(base):
        __abstract__ = True
        name: Mapped[str]

    class Receipt(Document):
        cents: Mapped[int]

    class Letter(Document):
        pass

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([Receipt(name="fuel", cents=5), Letter(name="hello")])
    with phone.online() as session:
        both = union_all(*(select(m.name, literal(m.__name__)) for m in (Receipt, Letter)))
        assert sorted(session.execute(both)) == [("fuel", "Receipt"), ("hello", "Letter")]
        session.delete(one(session, Letter))
    assert (laptop.sees(Receipt.name), laptop.sees(Letter.name)) == (["fuel"], [])


@as_is("A game's state: hybrids over joined, polymorphic rows")
def test_hybrids_over_polymorphic_rows(base, devices):
    class Sprite(base):
        name: Mapped[str]
        kind: Mapped[str]
        width: Mapped[int]
        __mapper_args__ = {"polymorphic_on": "kind"}

    class Fish(Sprite):
        __mapper_args__ = {"polymorphic_identity": "fish"}

    class Net(Sprite):
        __mapper_args__ = {"polymorphic_identity": "net"}

    class Piece(base):
        sprite: Ref[Sprite] = ref(lazy="joined")
        x: Mapped[int]

        @hybrid_property
        def right(self):
            return self.x + self.sprite.width

        @right.inplace.expression
        @classmethod
        def _right(cls):
            return cls.x + Sprite.width

        @hybrid_method
        def touches(self, other):
            return (self.x <= other.right) & (self.right >= other.x)

    laptop, phone = devices(base)
    with laptop.online() as session:
        cod = Fish(name="cod", width=2)
        session.add_all(Piece(sprite=cod, x=x) for x in (0, 8, 20))
        session.add(Piece(sprite=Net(name="net", width=3), x=11))
    with phone.online() as session:
        fish = Piece.sprite.of_type(Fish)
        session.execute(update(Piece).where(fish.has()).values(x=Piece.x + 1))
        net = session.scalars(select(Piece).join(Piece.sprite.of_type(Net))).one()
        caught = session.scalars(select(Piece).join(fish).where(Piece.touches(net))).one()
        assert caught.touches(net) and names([caught.sprite]) == ["cod"]
        session.delete(caught)
        assert session.scalar(select(func.max(Piece.right)).join(fish)) == 23
    assert laptop.sees(Piece.x) == [1, 11, 21]
