"""Single-table inheritance, on devices that have the same models."""

import enum

import pytest
import sqlalchemy as sa
from sqlalchemy import delete, insert, select, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Mapped, declared_attr, joinedload, mapped_column, selectinload

from refobjects import (
    Backrefs,
    DeclarationError,
    Model,
    Ref,
    RefConflict,
    RefSet,
    RefTypeError,
    Replica,
    StillReferenced,
    WriteRefused,
    backrefs,
    ref,
)
from tests.helpers import add, assert_agree, column, edit, remove, settle


class Base(Model):
    pass


class Person(Base):
    favourite: Ref["Animal | None"] = ref(on_delete="set_null")
    guard: Ref["Dog | None"]
    pets: Backrefs["Animal"] = backrefs("owner")
    dogs: Backrefs["Dog"] = backrefs("owner")


class Toy(Base):
    players: Backrefs["Dog"] = backrefs("toys")


class Animal(Base):
    kind: Mapped[str]
    name: Mapped[str] = mapped_column(default="")
    owner: Ref[Person | None] = ref(on_delete="cascade")
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "animal"}  # noqa: RUF012


class Playful:
    toys: RefSet[Toy] = ref(on_delete="set_null")
    friend: Ref["Animal | None"]


class Dog(Playful, Animal):
    breed: Mapped[str]
    fans: Backrefs[Person] = backrefs("favourite")
    __mapper_args__ = {"polymorphic_identity": "dog"}  # noqa: RUF012


class Puppy(Dog):
    mother: Ref[Dog]
    __mapper_args__ = {"polymorphic_identity": "puppy"}  # noqa: RUF012


class Cat(Playful, Animal):
    lives: Mapped[int | None]
    __mapper_args__ = {"polymorphic_identity": "cat"}  # noqa: RUF012


@pytest.fixture
def replica(mirrored):
    return mirrored(base=Base)


def test_a_ref_to_the_root_reaches_each_subclass_on_another_device(group):
    a, b = group("a", "b", base=Base)
    ball, rex = Toy(), Dog(name="Rex", breed="collie")
    rex.toys = {ball}
    pup = Puppy(breed="mixed", mother=rex, friend=Cat(lives=9, toys=[ball], friend=rex))
    ann = add(a, Person(favourite=pup, guard=rex, pets=[rex, pup, Animal()]))
    a.sync(b)
    with b.session() as session:
        person = session.get(Person, ann)
        assert (type(person.favourite), person.favourite.mother) == (Puppy, person.guard)
        assert (person.guard.breed, person.favourite.friend.lives) == ("collie", 9)
        assert {type(one) for one in person.pets} == {Animal, Dog, Puppy}
        assert {type(one) for one in person.dogs} == {Dog, Puppy}
        assert person.favourite.fans == [person]
        (toy,) = person.guard.toys
        assert (toy.players, person.favourite.friend.toys) == ([person.guard], {toy})
        assert session.get(Cat, rex.id) is None
        query = select(Person).join(Person.favourite.of_type(Puppy)).where(Puppy.breed == "mixed")
        assert session.scalars(query).all() == [person]
    assert_agree(a, b)


def test_each_backrefs_holds_only_its_own_class_before_a_flush():
    ann, ball = Person(), Toy()
    rex, tom = Dog(owner=ann, toys={ball}), Cat(owner=ann, toys={ball})
    assert (ann.pets, ann.dogs, ball.players) == ([rex, tom], [rex], [rex])
    ann.dogs.remove(rex)
    assert (ann.pets, rex.owner) == ([tom], None)
    ann.favourite = tom
    ann.favourite = rex
    assert rex.fans == [ann]


def test_deleting_follows_the_references_of_every_subclass(replica):
    rex = Dog(breed="collie", toys={ball := Toy()}, owner=Person())
    add(replica, Puppy(breed="mixed", mother=rex), Person(favourite=rex))
    with replica.begin() as session:
        dog, toy = session.get(Animal, rex.id), session.get(Toy, ball.id)
        with pytest.raises(StillReferenced) as refusal:
            dog.owner.delete()
        (referrer,) = refusal.value.referrers
        assert (type(referrer.source), referrer.field) == (Puppy, "mother")
        assert dog.toys == {toy}
        toy.delete()
        assert dog.toys == set()
        (fan,) = dog.fans
        session.execute(delete(Puppy))
        assert sa.inspect(referrer.source).deleted
        assert dog.owner.delete().size == 2
        assert (sa.inspect(dog).deleted, fan.favourite) == (True, None)
    assert column(replica, Animal.id) == []


def test_a_subclass_can_be_read_after_its_deletion(replica):
    id = add(replica, Dog(breed="collie"))
    with replica.begin() as session:
        (dog := session.get(Animal, id)).delete()
        assert dog.breed == "collie"


def test_a_concurrent_reference_from_a_subclass_cancels_a_deletion(group):
    a, b = group("a", "b", base=Base)
    rex = add(a, Dog(breed="collie"))
    a.sync(b)
    deletion = remove(a, Dog, rex)
    add(b, Puppy(breed="mixed", mother_id=rex))
    settle(a, b)
    assert (deletion.status, column(a, Dog.breed)) == ("cancelled", ["collie", "mixed"])


def test_a_conflict_on_a_subclass_is_raised_and_resolved(group):
    a, b = group("a", "b", base=Base)
    add(a, tom := Cat(), rex := Dog(breed="collie"), bird := Animal())
    a.sync(b)
    edit(a, Cat, tom.id, friend_id=rex.id)
    edit(b, Cat, tom.id, friend_id=bird.id)
    settle(a, b)
    with a.begin() as session:
        cat = session.get(Animal, tom.id)
        with pytest.raises(RefConflict):
            _ = cat.friend
        assert {type(one) for one in cat.candidates("friend")} == {Dog, Animal}
        cat.friend = None
    assert a.conflicts() == []


def test_what_a_subclass_requires_is_checked_for_it_alone(replica):
    add(replica, rex := Dog(breed="collie"), Cat())
    for wrong, field in [(Dog(), "breed"), (Puppy(breed="mixed"), "mother_id")]:
        with pytest.raises(IntegrityError, match=f"NOT NULL constraint failed: animal.{field}"):
            add(replica, wrong)
    with pytest.raises(WriteRefused, match="A Dog requires it"):
        edit(replica, Dog, rex.id, breed=None)
    with replica.begin() as session:
        for statement in (update(Dog).values(breed=None), insert(Puppy).values(kind="puppy")):
            with pytest.raises(WriteRefused, match="requires it"):
                session.execute(statement)
        with pytest.raises(WriteRefused, match="Give mother_id"):
            session.execute(insert(Puppy), [{"mother": rex}])
        session.execute(insert(Puppy), [{"breed": "mixed", "mother_id": rex.id}])
    assert column(replica, Dog.breed) == ["collie", "mixed"]


def test_a_ref_to_a_subclass_refuses_its_siblings(replica):
    ann = add(replica, Person(), tom := Cat())
    with pytest.raises(RefTypeError, match="takes Dog objects, not Cat"):
        Person(guard=tom)
    with pytest.raises(RefTypeError, match="takes Dog objects"):
        edit(replica, Person, ann, guard_id=tom.id)
    with replica.begin() as session, pytest.raises(RefTypeError, match="takes Dog objects"):
        session.execute(update(Person).values(guard_id=tom.id))


@pytest.mark.parametrize("loader", [None, joinedload, selectinload])
def test_a_target_whose_class_was_changed_meanwhile_is_still_reached(group, loader):
    a, b = group("a", "b", base=Base)
    rex = add(a, Dog(breed="collie"))
    a.sync(b)
    ann = add(a, Person(guard_id=rex))
    with b.begin() as session:
        session.execute(update(Animal).values(kind="cat"))
    settle(a, b)
    options = [loader(Person.guard)] if loader else []
    with a.session() as session:
        assert type(session.get(Person, ann, options=options).guard) is Cat
    with a.session() as session:
        copy = session.get(Person, ann, options=options)
    with a.begin() as session:
        session.merge(copy)
    assert column(a, Person.guard_id) == [rex]


def test_an_enum_discriminator_admits_a_class_from_another_version(tmp_path):
    def version(*names):
        kinds = enum.Enum("Kind", names)

        class Base(Model):
            pass

        class Shape(Base):
            kind = mapped_column(sa.Enum(kinds, length=20), nullable=False)
            size: Mapped[int] = mapped_column(default=1)
            __mapper_args__ = {"polymorphic_on": kind, "polymorphic_abstract": True}  # noqa: RUF012

        made = [
            type(one.name, (Shape,), {"__mapper_args__": {"polymorphic_identity": one}})
            for one in kinds
        ]
        return Base, Shape, *made

    (old, shape, _), (new, _, square, circle) = version("Square"), version("Square", "Circle")
    with Replica.create(tmp_path / "a.db", new) as replica:
        add(replica, square(), circle())
    with Replica.open(tmp_path / "a.db", old) as replica, replica.begin() as session:
        found = session.scalars(select(shape).order_by(shape.id)).all()
        assert [type(one).__name__ for one in found] == ["Square", "Shape"]
        found[1].size = 2
    with Replica.open(tmp_path / "a.db", new) as replica:
        assert column(replica, circle.size) == [2]


def test_a_base_may_name_the_tables_and_the_identities(base, mirrored):
    class Named(base):
        __abstract__ = True

        @declared_attr.directive
        def __tablename__(cls):
            return None if sa.orm.has_inherited_table(cls) else f"{cls.__name__.lower()}s"

    class Entry(Named):
        kind = mapped_column(sa.String)

        @declared_attr.directive
        def __mapper_args__(cls):
            root = {"polymorphic_on": "kind"} if cls.__name__ == "Entry" else {}
            return {"polymorphic_identity": cls.__name__, **root}

    class Text(Entry):
        size: Mapped[int] = mapped_column(use_existing_column=True)

    class Image(Entry):
        size: Mapped[int] = mapped_column(use_existing_column=True)

    replica = mirrored(base=base)
    add(replica, Text(size=1), Image(size=2), Entry())
    with pytest.raises(IntegrityError, match=r"entrys\.size"):
        add(replica, Image())
    assert remove(replica, Entry, column(replica, Image.id)[0]).table == "entrys"


IDENTITY = "; __mapper_args__ = {'polymorphic_identity': 'fish'}"
REFUSED = {
    "__tablename__ = 'fish'" + IDENTITY: "Set `__tablename__ = None`",
    "size: Mapped[int] = mapped_column(index=True); bowl: Ref[Tank]": "polymorphic_identity",
    "id: Mapped[int] = mapped_column(primary_key=True)" + IDENTITY: "declared as a key",
    "home: Ref[Tank]" + IDENTITY: "inherits home",
    "nest: Ref[Tank | None] = ref(on_delete='cascade')" + IDENTITY: "differs from the nest",
    "nest: Mapped[int]" + IDENTITY: "differs from the nest",
    "wings: Ref[Tank]" + IDENTITY: "differs from the wings",
    "size: Mapped[int]; data = mapped_column(sa.PickleType)" + IDENTITY: "Use JSON",
    "__lifetime__ = 'root'" + IDENTITY: "Set lifetime= on Pet alone",
}


@pytest.mark.filterwarnings("ignore:.*does not indicate a .polymorphic_identity")
@pytest.mark.parametrize(("body", "remedy"), REFUSED.items())
def test_a_refused_subclass_leaves_the_table_as_it_was(base, body, remedy):
    class Tank(base):
        pass

    class Pet(base):
        kind: Mapped[str]
        home: Ref[Tank | None]
        __mapper_args__ = {"polymorphic_on": "kind"}  # noqa: RUF012

    class Bird(Pet):
        wings: Mapped[int]
        nest: Ref[Tank | None]
        __mapper_args__ = {"polymorphic_identity": "bird"}  # noqa: RUF012

    def shape():
        table = Pet.__table__
        return table.c.keys(), len(table.indexes), len(table.constraints)

    before, names = shape(), {**globals(), "Pet": Pet, "Tank": Tank}
    with pytest.raises(DeclarationError) as refusal:
        exec(f"class Fish(Pet):\n    {body}", names)
    assert remedy in str(refusal.value)
    assert shape() == before
    exec(f"class Fish(Pet):\n    size: Mapped[int]; bowl: Ref[Tank]{IDENTITY}", names)
    assert names["Fish"](bowl=Tank(), size=1).kind == "fish"


def test_an_object_merges_into_one_of_its_own_class_or_below(replica):
    ann = add(replica, Person(favourite=(stray := Animal())), rex := Dog(breed="collie"))
    with replica.begin() as session:
        stray, rex = session.get(Animal, stray.id), session.get(Dog, rex.id)
        with pytest.raises(RefTypeError, match="another Dog"):
            rex.merge_into(stray)
        stray.merge_into(rex)
        assert session.get(Person, ann).favourite is rex
