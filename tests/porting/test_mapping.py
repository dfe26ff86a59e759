"""The ways of mapping a class."""

# ruff: noqa: RUF012

import dataclasses
import runpy

import pytest
from click.testing import CliRunner
from sqlalchemy import (
    Column,
    Integer,
    MetaData,
    NullPool,
    String,
    Table,
    create_engine,
    text,
)
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.ext.declarative import DeferredReflection
from sqlalchemy.orm import (
    Mapped,
    MappedAsDataclass,
    backref,
    declared_attr,
    mapped_column,
    registry,
    relationship,
)

from refobjects import Backrefs, Model, Ref, RefSet, Replica, WriteRefused, backrefs, ref
from refobjects.cli import main
from tests.porting.patterns import Device, as_is, changed, names, one, refusal, refused


def assert_syncs(devices, base, model):
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(model(name="first"))
    with phone.online() as session:
        one(session, model, name="first").name = "second"
    assert laptop.sees(model.name) == ["second"]
    return laptop, phone


@as_is("`Column()` without annotations, mixins, `declared_attr`")
def test_the_older_style(devices):
    class Base(Model):
        @declared_attr.directive
        def __tablename__(cls):
            return f"{cls.__name__.lower()}s"

    class Named:
        name = Column(String(20), nullable=False)

        @declared_attr
        def rank(cls):
            return Column(Integer, default=len(cls.__name__))

    with refusal("name each attribute"):
        type("Tool", (Named, Base), {"__mapper_args__": {"column_prefix": "_"}})

    class Tool(Named, Base):
        pass

    Tool.weight = Column(Integer)
    assert Tool.__table__.name == "tools"
    assert_syncs(devices, Base, Tool)


@as_is("`__declare_first__`, `__declare_last__`")
def test_the_hooks_around_configuration(base, devices):
    calls = []

    class Tool(base):
        name: Mapped[str]

        @classmethod
        def __declare_first__(cls):
            calls.append("first")

        @classmethod
        def __declare_last__(cls):
            calls.append("last")

    assert_syncs(devices, base, Tool)
    assert calls == ["first", "last"]


@as_is("`MappedAsDataclass`")
def test_dataclasses(devices):
    class Base(MappedAsDataclass, Model):
        pass

    class Genre(Base):
        name: Mapped[str]

    class Book(Base):
        name: Mapped[str]
        kind: Mapped[str] = mapped_column(init=False)
        genres: RefSet[Genre] = ref()
        copies: Mapped[int] = mapped_column(default=1)
        shout: dataclasses.InitVar[bool] = False
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "book"}

        def __post_init__(self, shout):
            self.name = self.name.upper() if shout else self.name

    class Sequel(Book, kw_only=True):
        follows: Ref[Book]
        __mapper_args__ = {"polymorphic_identity": "sequel"}

    laptop, phone = devices(Base)
    with laptop.online() as session:
        session.add(Sequel("two", follows=Book("one", {Genre("saga")}, 3, True)))
    with phone.online() as session:
        first = one(session, Sequel).follows
        assert (first.name, names(first.genres), first.copies) == ("ONE", ["saga"], 3)
        first.copies = 4
    assert laptop.sees(Book.kind, Book.copies) == [("book", 4), ("sequel", 1)]


@refused("Imperative mapping, `registry.mapped`, `mapped_as_dataclass`")
@pytest.mark.parametrize("way", ["imperative", "mapped", "mapped_as_dataclass"])
def test_classes_that_are_mapped_without_a_base(base, devices, way, tmp_path):
    def map_in(registry):
        class Scrap:
            __tablename__ = "scrap"
            name: Mapped[str] = mapped_column(primary_key=True)

        if way != "imperative":
            return getattr(registry, way)(Scrap)
        table = Table("scrap", registry.metadata, Column("name", String, primary_key=True))
        return registry.map_imperatively(type("Scrap", (), {}), table).class_

    own = registry()
    for given in (map_in(own), own, own.metadata):
        with refusal(r"class Base\(Model\).*derive from such a base"):
            Replica.create(tmp_path / "a.db", given)

    class Tool(MappedAsDataclass, base):
        name: Mapped[str]

    Scrap = map_in(base.registry)
    laptop, phone = assert_syncs(devices, base, Tool)
    with laptop.online() as session:
        session.add(Scrap(name="local"))
    assert (laptop.sees(Scrap.name), phone.sees(Scrap.name)) == (["local"], [])


@refused("`__table__`, `DeferredReflection`, automap")
def test_tables_that_come_from_elsewhere(base, tmp_path):
    source = create_engine(f"sqlite:///{tmp_path / 'old.db'}", poolclass=NullPool)
    with source.begin() as connection:
        connection.execute(text("CREATE TABLE tool (id INTEGER PRIMARY KEY, name TEXT)"))
        connection.execute(text("INSERT INTO tool (name) VALUES ('saw')"))
    table = Table("tool", MetaData(), autoload_with=source)
    for attempt in (
        lambda: type("Tool", (base,), {"__table__": table}),
        lambda: type("Tool", (DeferredReflection, base), {}),
        lambda: automap_base(base).prepare(source),
    ):
        with refusal("attributes.*refobjects adopt"):
            attempt()

    old, new, models = (str(tmp_path / name) for name in ("old.db", "new.db", "models.py"))
    assert CliRunner().invoke(main, ["adopt", old, new, "--models", models]).exit_code == 0
    written = runpy.run_path(models)
    with Replica.open(new, written["Base"]) as laptop, laptop.clone(tmp_path / "p.db") as phone:
        with phone.begin() as session:
            one(session, written["Tool"], name="saw").name = "axe"
        assert Device(laptop, phone).sees(written["Tool"].name) == ["axe"]


@changed("Reflecting a replica")
def test_a_replica_can_be_reflected(base, devices):
    class Shed(base):
        pass

    class Tool(base):
        name: Mapped[str]
        shed: Ref[Shed]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Tool(name="saw", shed=Shed()))
    Reflected = automap_base()
    Reflected.prepare(phone.replica.engine, reflection_options={"only": ["tool"]})
    with phone.replica.session() as session:
        saw = one(session, Reflected.classes.tool)
        assert saw.shed.tool_collection == [saw]
        saw.name = "axe"
        session.commit()
    assert laptop.sees(Tool.name) == ["axe"]
    with pytest.raises(WriteRefused, match="with the models"), phone.offline() as session:
        session.delete(one(session, Reflected.classes.tool))
    Reflected.registry.dispose()


@changed("`backref=`, `back_populates=`, `post_update=`")
def test_both_sides_of_a_relationship(base, devices):
    with refusal("Backrefs"):

        class Crew(base):
            sailors = relationship("Sailor", backref=backref("crew"))

    class Crew(base):
        captain: Ref["Sailor"]
        sailors: Backrefs["Sailor"] = backrefs("crew")

    class Sailor(base):
        name: Mapped[str]
        crew: Ref[Crew] = ref(on_delete="cascade")

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Crew(captain=(ann := Sailor(name="ann")), sailors=[ann, Sailor(name="bob")]))
    with phone.online() as session:
        crew = one(session, Crew)
        assert crew.captain.crew is crew and names(crew.sailors) == ["ann", "bob"]
        session.delete(crew)
    assert laptop.sees(Sailor.name) == []
