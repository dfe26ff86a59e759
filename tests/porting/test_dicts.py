"""Collections: rows that pass for a dict, and lists that keep their order."""

from sqlalchemy import UniqueConstraint, case, select
from sqlalchemy.ext.associationproxy import association_proxy
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.ext.orderinglist import ordering_list
from sqlalchemy.orm import DynamicMapped, Mapped, attribute_keyed_dict, composite, mapped_column
from sqlalchemy.orm.collections import collection

from refobjects import Backrefs, Ref, RefSet, backrefs, ref
from tests.porting.patterns import as_is, changed, names, one, unsound


@as_is("A dict over a dynamic relationship")
def test_a_dict_that_is_never_loaded(base, devices):
    class Glossary(base):
        terms: DynamicMapped["Term"] = backrefs("glossary", cascade="all, delete-orphan")

        def __getitem__(self, name):
            return self.terms.filter_by(name=name).one().meaning

        def __delitem__(self, name):
            for term in self.terms.filter_by(name=name):
                self.terms.remove(term)

        def __setitem__(self, name, meaning):
            del self[name]
            self.terms.append(Term(name=name, meaning=meaning))

    class Term(base):
        name: Mapped[str]
        meaning: Mapped[str]
        glossary: Ref[Glossary] = ref(on_delete="cascade")
        __table_args__ = (UniqueConstraint("glossary_id", "name"),)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(glossary := Glossary())
        glossary["aft"], glossary["bow"], glossary["bow"] = "back", "knot", "front"
    with phone.online() as session:
        glossary = one(session, Glossary)
        assert (glossary["aft"], glossary["bow"], glossary.terms.count()) == ("back", "front", 2)
        glossary["aft"] = "rear"
        del glossary["bow"]
    assert laptop.sees(Term.name, Term.meaning) == [("aft", "rear")]


@changed("Vertical table")
def test_attributes_as_rows(base, devices):
    class Plant(base):
        name: Mapped[str]
        rows: Mapped[dict[str, "Trait"]] = backrefs(
            "plant", collection_class=attribute_keyed_dict("key"), cascade="all, delete-orphan"
        )
        traits = association_proxy("rows", "value", creator=lambda k, v: Trait(key=k, value=v))

    class Trait(base):
        plant: Ref[Plant] = ref(on_delete="cascade")
        key: Mapped[str]
        value: Mapped[str]
        __table_args__ = (UniqueConstraint("plant_id", "key"),)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Plant(name="fern", traits={"light": "shade", "soil": "damp"}))
        session.add(Plant(name="sage", traits={"light": "sun"}))
    with phone.online() as session:
        fern = session.scalars(select(Plant).where(Plant.rows.any(value="shade"))).one()
        fern.traits["light"] = "dim"
        del fern.traits["soil"]
    assert laptop.sees(Trait.key, Trait.value) == [("light", "dim"), ("light", "sun")]

    for device, height in ((laptop, "low"), (phone, "tall")):
        with device.offline() as session:
            one(session, Plant, name="fern").traits["height"] = height
    shown = set()
    for device in (laptop, phone):
        with device.online() as session:
            shown.add((fern := one(session, Plant, name="fern")).traits["height"])
    assert len(shown) == len(laptop.replica.conflicts()) == 1


@changed("Vertical table with typed values")
def test_typed_attributes_as_rows(base, devices):
    class Reading(base):
        kind: Mapped[str] = mapped_column()
        as_int: Mapped[int | None] = mapped_column()
        as_str: Mapped[str | None] = mapped_column()
        as_bool: Mapped[bool | None] = mapped_column()

        @hybrid_property
        def value(self):
            return getattr(self, f"as_{self.kind}")

        @value.setter
        def value(self, value):
            self.as_int = self.as_str = self.as_bool = None
            self.kind = type(value).__name__
            setattr(self, f"as_{self.kind}", value)

        @value.expression
        def value(cls):
            return case({"int": cls.as_int, "str": cls.as_str, "bool": cls.as_bool}, value=cls.kind)

        whole = composite(lambda *parts: parts, kind, as_int, as_str, as_bool)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Reading(value=7))
    with phone.online() as session:
        one(session, Reading, value=7).value = "seven"
    with laptop.online() as session:
        assert one(session, Reading).value == "seven"

    for device, value in ((phone, True), (laptop, "eight")):
        with device.offline() as session:
            one(session, Reading).value = value
    stored = phone.sees(Reading.kind, Reading.as_str, Reading.as_bool)
    assert stored in ([("bool", None, True)], [("str", "eight", None)])


@unsound("`ordering_list`, and other position counters")
def test_an_ordering_list(base, devices):
    class Route(base):
        steps: Backrefs["Step"] = backrefs(
            "route",
            order_by=lambda: (Step.position, Step.id),
            collection_class=ordering_list("position"),
            cascade="all, delete-orphan",
        )

    class Step(base):
        name: Mapped[str]
        position: Mapped[int]
        route: Ref[Route] = ref(on_delete="cascade")

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Route(steps=[Step(name=name) for name in "abc"]))
    with phone.online() as session:
        steps = one(session, Route).steps
        steps.insert(0, steps.pop())
        steps.insert(1, Step(name="d"))
        del steps[2]
    assert laptop.sees(Step.position, Step.name) == [(0, "c"), (1, "d"), (2, "b")]

    for device, name in ((laptop, "e"), (phone, "f")):
        with device.offline() as session:
            one(session, Route).steps.append(Step(name=name))
    assert laptop.sees(Step.position) == [0, 1, 2, 3, 3]
    with phone.online() as session:
        one(session, Route).steps.reorder()
    assert laptop.sees(Step.position) == [0, 1, 2, 3, 4]


@unsound("`ordering_list`, and other position counters")
def test_an_ordered_ref_in_its_place(base, devices):
    class Route(base):
        steps: Backrefs["Step"] = backrefs("route")

    class Step(base):
        name: Mapped[str]
        route: Ref[Route] = ref(ordered=True)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Route(steps=[Step(name="a")]))
    for device, added in ((laptop, "bc"), (phone, "de")):
        with device.offline() as session:
            one(session, Route).steps.extend(Step(name=name) for name in added)
    with phone.online() as session:
        assert "".join(step.name for step in one(session, Route).steps) in ("abcde", "adebc")


@as_is("A collection class of your own")
def test_a_collection_class(base, devices):
    class Pile:
        def __init__(self):
            self._cards = []

        @collection.appender
        def put(self, card):
            self._cards.append(card)

        @collection.remover
        def take(self, card):
            self._cards.remove(card)

        @collection.iterator
        def __iter__(self):
            return iter(self._cards)

    class Bag(Pile):
        __emulates__ = set

        @collection.appender
        def add(self, card):
            self._cards.append(card)

    class Player(base):
        hand: Backrefs["Card"] = backrefs("player", collection_class=Pile)
        seen: RefSet["Card"] = ref(collection_class=Bag)

    class Card(base):
        name: Mapped[str]
        player: Ref[Player | None]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(player := Player())
        for name in ("ace", "king"):
            player.hand.put(card := Card(name=name))
            player.seen.add(card)
    with phone.online() as session:
        player = one(session, Player)
        assert names(player.hand) == names(player.seen) == ["ace", "king"]
        player.hand.take(one(session, Card, name="ace"))
        player.seen.take(one(session, Card, name="king"))
    with laptop.online() as session:
        player = one(session, Player)
        assert (names(player.hand), names(player.seen)) == (["king"], ["ace"])
