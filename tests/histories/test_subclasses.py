"""A hierarchy grows from release to release, while some devices do not know its new classes."""

import random

import pytest
from sqlalchemy import select
from sqlalchemy.orm import selectinload

from refobjects import StillReferenced
from tests.helpers import add, assert_agree, column, edit, remove, settle
from tests.migrations.project import values

PLAIN = """
class Animal(Base):
    name: Mapped[str]

class Keeper(Base):
    name: Mapped[str]
    pet: Ref[Animal | None] = ref(on_conflict="latest")
"""
DOGS = """
class Animal(Base):
    name: Mapped[str]
    kind: Mapped[str] = mapped_column(server_default="animal")
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "animal"}

class Dog(Animal):
    breed: Mapped[str]
    guarded: Backrefs["Keeper"] = backrefs("guard")
    __mapper_args__ = {"polymorphic_identity": "dog"}

class Keeper(Base):
    name: Mapped[str]
    pet: Ref[Animal | None] = ref(on_conflict="latest")
    guard: Ref[Dog | None] = ref(on_conflict="latest")
"""
PUPPY = """
class Puppy(Dog):
    __mapper_args__ = {"polymorphic_identity": "puppy"}
"""
PARROT = """
class Parrot(Animal):
    words: Mapped[int]
    teacher: Ref[Keeper] = ref(on_conflict="latest")
    friends: RefSet[Dog] = ref(on_delete="set_null")
    __mapper_args__ = {"polymorphic_identity": "parrot"}
"""


def classes(replica, model):
    with replica.session() as session:
        return {one.name: type(one).__name__ for one in session.scalars(select(model))}


@pytest.mark.parametrize(
    "kind", ["Mapped[str] = mapped_column(server_default='animal')", "Mapped[str | None]"]
)
def test_a_model_becomes_a_hierarchy_while_an_older_app_goes_on_writing(project, kind):
    v1 = project.release(PLAIN)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Animal(name="early"))
    v2 = project.release(DOGS.replace('Mapped[str] = mapped_column(server_default="animal")', kind))
    assert "CANNOT BE BRIDGED" not in project.last_revision
    a = project.upgrade(a, v2)
    rex = add(a, v2.Dog(name="rex", breed="collie"))
    add(b, v1.Animal(name="late"))
    settle(a, b)
    edit(b, v1.Animal, rex, name="Rex")
    settle(a, b)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert classes(b, v2.Animal) == {"early": "Animal", "late": "Animal", "Rex": "Dog"}
    assert column(b, v2.Dog.breed) == ["collie"]
    assert_agree(a, b)


def test_an_unknown_subclass_is_its_root_and_loses_nothing(project):
    v1 = project.release(DOGS)
    a, b, hub = project.group(v1, "a", "b", "hub")
    hub = project.reopen(hub)
    v2 = project.release(DOGS + PARROT)
    assert "CANNOT BE BRIDGED" not in project.last_revision
    a = project.upgrade(a, v2)
    ann, rex = v2.Keeper(name="ann"), v2.Dog(name="rex", breed="collie")
    polly = add(a, v2.Parrot(name="polly", words=3, teacher=ann, friends=[rex]))
    settle(a, hub, b)
    assert classes(b, v1.Animal) == {"polly": "Animal", "rex": "Dog"}
    with b.begin() as session:
        bird, keeper = session.get(v1.Animal, polly), session.get(v1.Keeper, ann.id)
        assert bird.kind == "parrot"
        bird.name, keeper.pet = "Polly", bird
        with pytest.raises(StillReferenced, match="another revision"):
            keeper.delete()
    with b.begin() as session:
        session.merge(bird)
    settle(a, hub, b)
    b = project.upgrade(b, v2)
    for replica in (a, b):
        with replica.session() as session:
            bird = session.get(v2.Keeper, ann.id).pet
            assert (type(bird), bird.name, bird.words) == (v2.Parrot, "Polly", 3)
            assert (bird.teacher.id, [one.name for one in bird.friends]) == (ann.id, ["rex"])


def test_a_subclass_without_columns_needs_no_revision(project):
    v1 = project.release(DOGS)
    a, b = project.group(v1, "a", "b")
    v2 = project.models(DOGS + PUPPY)
    a = project.reopen(a, v2)
    ann = add(a, v2.Keeper(name="ann", guard=v2.Puppy(name="pup", breed="mixed")))
    bob = add(a, v2.Keeper(name="bob"), other := v2.Keeper(name="other"))
    settle(a, b)
    with b.begin() as session:
        guard = session.get(v1.Keeper, ann, options=[selectinload(v1.Keeper.guard)]).guard
        assert (type(guard), guard.kind) == (v1.Animal, "puppy")
        session.get(v1.Keeper, bob).guard = guard
        session.get(v1.Keeper, other.id).guard_id = guard.id
        session.add(passing := v1.Keeper(name="passing", guard=guard))
        passing.guard = None
        session.expunge(passing)
    settle(a, b)
    assert column(a, v2.Keeper.guard_id) == [guard.id] * 3
    assert classes(a, v2.Dog) == {"pup": "Puppy"}


def test_a_cancelled_deletion_and_a_rejoin_keep_a_class_that_the_device_does_not_know(project):
    v1 = project.release(DOGS)
    a, b = project.group(v1, "a", "b")
    v2 = project.release(DOGS + PARROT)
    a = project.upgrade(a, v2)
    polly = add(a, v2.Parrot(name="polly", words=3, teacher=v2.Keeper(name="ann")))
    settle(a, b)
    deletion = remove(b, v1.Animal, polly)
    add(a, v2.Keeper(name="bob", pet_id=polly))
    settle(a, b)
    assert deletion.status == "cancelled"
    a.evict("b")
    edit(b, v1.Animal, polly, name="Polly")
    add(b, v1.Dog(name="rex", breed="collie"))
    b.rejoin(a)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert classes(b, v2.Animal) == {"Polly": "Parrot", "rex": "Dog"}
    assert column(b, v2.Parrot.words) == [3]
    assert_agree(a, b)


def test_the_rows_of_a_dropped_subclass_stay_as_its_root(project):
    v1 = project.release(DOGS + PARROT)
    (a,) = project.group(v1, "a")
    add(a, v1.Parrot(name="polly", words=3, teacher=v1.Keeper(name="ann")))
    v2 = project.release(DOGS)
    assert classes(project.upgrade(a, v2), v2.Animal) == {"polly": "Animal"}


@pytest.mark.parametrize("seed", range(3))
def test_random_work_on_three_releases_keeps_every_class_and_column(project, seed):
    rng = random.Random(seed)
    versions = [project.release(PLAIN)]
    devices = project.group(versions[0], "a", "b", "c")
    versions += [project.release(source) for source in (DOGS, DOGS + PUPPY + PARROT)]
    made, deletions = {}, []
    for at in (1, 2):
        devices[at] = project.upgrade(devices[at], versions[at], f"r{at + 1}")
    for step in range(90):
        at, roll = rng.randrange(3), rng.random()
        models = versions[at]
        if roll < 0.3:
            devices[at].sync(devices[at - 1])
            continue
        with devices[at].begin() as session:
            animals = session.scalars(select(models.Animal).order_by(models.Animal.id)).all()
            if roll < 0.6 or not animals:
                name = rng.choice(
                    [n for n in ("Animal", "Dog", "Puppy", "Parrot") if hasattr(models, n)]
                )
                own = {"breed": f"b{step}"} if name in ("Dog", "Puppy") else {}
                if name == "Parrot":
                    own = {"words": step, "teacher": models.Keeper(name="teacher")}
                session.add(new := getattr(models, name)(name="new", **own))
                made[new.id] = (name.lower(), own.get("breed"), own.get("words"))
            elif roll < 0.7:
                rng.choice(animals).name = f"n{step}"
            elif roll < 0.8:
                session.add(models.Keeper(name="keeper", pet=rng.choice(animals)))
            elif (doomed := rng.choice(animals)).may_delete():
                deletions.append((doomed.id, doomed.delete()))
    devices = [project.upgrade(one, versions[2]) for one in devices]
    settle(*devices)
    assert_agree(*devices)
    gone = {id for id, deletion in deletions if deletion.status == "done"}
    kept = sorted(((id.hex, *rest) for id, rest in made.items() if id not in gone), key=repr)
    assert values(devices[0], "SELECT id, kind, breed, words FROM animal") == kept
    assert gone
    assert len({kind for _, kind, *_ in kept}) >= 3
