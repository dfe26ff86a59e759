"""Association objects, and one model that belongs to several others."""

from operator import attrgetter
from uuid import UUID

import pytest
from sqlalchemy import Column, ForeignKey, Table, UniqueConstraint, event, func, select
from sqlalchemy.ext.associationproxy import association_proxy
from sqlalchemy.orm import (
    KeyFuncDict,
    Mapped,
    backref,
    declared_attr,
    foreign,
    mapped_column,
    relationship,
    remote,
)

from refobjects import Backrefs, DuplicateValue, Ref, RefSet, StillReferenced, backrefs, ref
from tests.porting.patterns import as_is, changed, names, one, refusal, unsound


@pytest.fixture
def kitchen(base):
    class Food(base):
        name: Mapped[str]

    class Recipe(base):
        name: Mapped[str]
        amounts: Backrefs["Amount"] = backrefs("recipe", cascade="all, delete-orphan")
        foods = association_proxy("amounts", "food", creator=lambda food: Amount(food=food))

    class Amount(base):
        recipe: Ref[Recipe] = ref(on_delete="cascade")
        food: Ref[Food] = ref(lazy="joined")
        grams: Mapped[int] = mapped_column(default=100)
        name = association_proxy("food", "name")
        __table_args__ = (UniqueConstraint("recipe_id", "food_id"),)

    return Food, Recipe, Amount


@changed("Association object")
def test_an_association_object(base, kitchen, devices):
    Food, Recipe, Amount = kitchen
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(bread := Recipe(name="bread"))
        bread.amounts.append(Amount(food=Food(name="flour"), grams=500))
        bread.amounts.append(Amount(food=Food(name="salt"), grams=9))
    with phone.online() as session:
        salty = select(Recipe).join(Recipe.amounts).join(Amount.food).where(Food.name == "salt")
        bread = session.scalars(salty.where(Amount.grams > 5)).one()
        with pytest.raises(StillReferenced):
            session.delete(one(session, Food, name="salt"))
        bread.amounts = [amount for amount in bread.amounts if amount.food.name != "salt"]
    assert laptop.sees(Amount.grams) == [500]
    assert laptop.sees(Food.name) == ["flour", "salt"]


@as_is("`association_proxy`")
def test_a_proxied_association(base, kitchen, devices):
    Food, Recipe, Amount = kitchen
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Recipe(name="tea", foods=[Food(name="mint"), Food(name="sugar")]))
    with phone.online() as session:
        tea = session.scalars(select(Recipe).where(Recipe.foods.any(name="mint"))).one()
        assert names(tea.foods) == ["mint", "sugar"]
        assert session.scalars(select(Amount).where(Amount.name == "sugar")).one().recipe is tea
        tea.foods.remove(one(session, Food, name="sugar"))
        tea.foods.append(Food(name="lemon"))
    with laptop.online() as session:
        tea = one(session, Recipe)
        assert names(tea.amounts) == ["lemon", "mint"]
        tea.foods = [one(session, Food, name="mint")]
    with phone.online() as session:
        assert names(session.scalars(select(Amount))) == ["mint"]


@as_is("Proxies of proxies, as a dict of sets")
def test_a_dict_of_sets_with_a_default(base, devices):
    class Days(KeyFuncDict):
        def __init__(self):
            super().__init__(attrgetter("name"))

        def __missing__(self, name):
            self.set(Day(name))
            return self[name]

    class Timetable(base):
        days: Mapped[dict[str, "Day"]] = backrefs(
            "timetable", collection_class=Days, cascade="delete-orphan"
        )
        hours = association_proxy("days", "hours")

    class Day(base):
        name: Mapped[str]
        timetable: Ref[Timetable]
        slots: Mapped[set["Slot"]] = backrefs("day", cascade="all, delete-orphan")
        hours = association_proxy("slots", "hour")

        def __init__(self, name, hours=()):
            super().__init__(name=name, hours=set(hours))

    class Slot(base):
        hour: Mapped[int]
        day: Ref[Day] = ref(on_delete="cascade")

        def __init__(self, hour):
            self.hour = hour

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Timetable(hours={"mon": {9, 10}, "tue": {8}}))
    with phone.online() as session:
        hours = (timetable := one(session, Timetable)).hours
        assert hours == {"mon": {9, 10}, "tue": {8}}
        hours["mon"].discard(9)
        hours["fri"].update([14, 15])
        del timetable.hours["tue"]
    with laptop.online() as session:
        timetable = one(session, Timetable)
        assert timetable.hours == {"mon": {10}, "fri": {14, 15}}
    assert laptop.sees(Slot.hour) == [10, 14, 15]


@pytest.fixture
def lockers(base, devices):
    class Pupil(base):
        locker: Ref["Locker | None"] = backrefs("pupil", cascade="all, delete-orphan")
        number = association_proxy(
            "locker", "number", creator=lambda n: Locker(number=n), cascade_scalar_deletes=True
        )

    class Locker(base):
        number: Mapped[int]
        pupil: Ref[Pupil] = ref(unique=True, on_delete="cascade")

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Pupil(number=1))
    return Pupil, Locker, laptop, phone


@changed("One-to-one")
def test_a_one_to_one(lockers):
    Pupil, Locker, laptop, phone = lockers
    with pytest.raises(DuplicateValue), phone.online() as session:
        session.add(Locker(number=2, pupil=one(session, Pupil, number=1)))
    with phone.online() as session:
        one(session, Pupil).locker = Locker(number=3)
    assert laptop.sees(Locker.number) == [3]


@as_is("`association_proxy`")
def test_a_proxy_that_deletes_its_object(lockers):
    Pupil, Locker, laptop, phone = lockers
    with phone.online() as session:
        pupil = one(session, Pupil)
        pupil.number = None
    assert laptop.sees(Locker.number) == []


@changed("Many-to-many by `secondary=`")
def test_a_secondary_table(base, devices):
    class Label(base):
        name: Mapped[str]
        mails: Backrefs["Mail"] = backrefs("labels")

    with refusal("RefSet"):

        class Mail(base):
            labels = relationship(Label, secondary="mail_label")

    class Mail(base):
        labels: RefSet[Label] = ref(on_delete="set_null")
        words = association_proxy("labels", "name", creator=lambda name: Label(name=name))

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Mail(words={"work", "urgent"}))
    with phone.online() as session:
        mail = session.scalars(select(Mail).where(Mail.words == "work")).one()
        assert one(session, Label, name="urgent").mails == [mail]
        one(session, Label, name="urgent").mails.remove(mail)
        mail.words.add("done")
    with laptop.online() as session:
        mail = one(session, Mail)
        assert mail.words == {"work", "done"}


@changed("Generic association: a table for each association")
def test_a_link_table_for_each_parent(base, devices):
    class Photo(base):
        name: Mapped[str]

    class WithLinkTable:
        @declared_attr
        def photos(cls):
            own, other = ForeignKey(f"{cls.__tablename__}.id"), ForeignKey("photo.id")
            link = Table("link", cls.metadata, Column("own", own), Column("other", other))
            return relationship(Photo, secondary=link)

    with refusal("RefSet"):

        class Boat(WithLinkTable, base):
            pass

    class Pictured:
        photos: RefSet[Photo] = ref(on_delete="set_null")

    class Boat(Pictured, base):
        pass

    class Cabin(Pictured, base):
        pass

    laptop, phone = devices(base)
    with laptop.online() as session:
        lake = Photo(name="lake")
        session.add_all([Boat(photos=[lake, Photo(name="bow")]), Cabin(photos=[lake])])
    with phone.online() as session:
        assert names(one(session, Boat).photos) == ["bow", "lake"]
        assert names(one(session, Cabin).photos) == ["lake"]
        session.delete(one(session, Photo, name="lake"))
    with laptop.online() as session:
        assert (names(one(session, Boat).photos), one(session, Cabin).photos) == (["bow"], set())


@changed("Generic association: a table for each parent")
def test_a_model_for_each_parent(base, devices):
    class ByRelationship:
        @declared_attr
        def remarks(cls):
            key = mapped_column(ForeignKey(f"{cls.__tablename__}.id"))
            return relationship(type(f"{cls.__name__}Remark", (base,), {"about_id": key}))

    with refusal(r"about: Ref\[T\]"):
        type("Boat", (ByRelationship, base), {})

    class Remarked:
        def __init_subclass__(cls):
            class Fields:
                name: Mapped[str]
                about: Ref[cls] = ref(on_delete="cascade")

            cls.Remark = type(f"{cls.__name__}Remark", (Fields, base), {})
            cls.__annotations__["remarks"] = Backrefs[cls.Remark]
            cls.remarks = backrefs("about", cascade="all, delete-orphan")
            super().__init_subclass__()

    class Boat(Remarked, base):
        pass

    class Cabin(Remarked, base):
        pass

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Boat(remarks=[Boat.Remark(name="leaks"), Boat.Remark(name="fast")]))
        session.add(Cabin(remarks=[Cabin.Remark(name="warm")]))
    with phone.online() as session:
        boat = one(session, Boat)
        assert one(session, Boat.Remark, name="leaks").about is boat
        boat.remarks.remove(one(session, Boat.Remark, name="leaks"))
        session.delete(one(session, Cabin))
    assert (laptop.sees(Boat.Remark.name), laptop.sees(Cabin.Remark.name)) == (["fast"], [])


@changed("Generic association: a discriminator on the association")
def test_a_discriminator_on_the_association(base, devices):
    class Thread(base):
        kind: Mapped[str]
        posts: Backrefs["Post"] = backrefs("thread", cascade="all, delete-orphan")
        __mapper_args__ = {"polymorphic_on": "kind"}  # noqa: RUF012

    class Post(base):
        name: Mapped[str]
        thread: Ref[Thread] = ref(on_delete="cascade")
        subject = association_proxy("thread", "subject")

    class Discussed:
        def __init_subclass__(cls):
            class Fields:
                subject: Ref[cls | None] = backrefs("thread")

            arguments = {"__mapper_args__": {"polymorphic_identity": cls.__name__}}
            own = type(f"{cls.__name__}Thread", (Fields, Thread), arguments)
            cls.posts = association_proxy("thread", "posts", creator=lambda posts: own(posts=posts))
            cls.__annotations__["thread"] = Ref[own | None]
            cls.thread = ref(unique=True)
            super().__init_subclass__()

    class Boat(Discussed, base):
        pass

    class Cabin(Discussed, base):
        pass

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([Boat(posts=[Post(name="leaks")]), Cabin(posts=[Post(name="warm")])])
    with phone.online() as session:
        boat, cabin = one(session, Boat), one(session, Cabin)
        assert one(session, Post, name="leaks").subject is boat
        assert one(session, Post, name="warm").subject is cabin
        boat.posts.append(Post(name="mended"))
        cabin.posts.clear()
    with laptop.online() as session:
        assert names(one(session, Boat).posts) == laptop.sees(Post.name) == ["leaks", "mended"]


@unsound("Generic foreign key")
def test_a_generic_foreign_key(base, devices):
    class Flag(base):
        name: Mapped[str]
        on_table: Mapped[str]
        on_id: Mapped[UUID]

    class Boat(base):
        pass

    joined = (Boat.id == foreign(remote(Flag.on_id))) & (Flag.on_table == "boat")
    with refusal("viewonly=True"):
        Boat.flags = relationship(Flag, primaryjoin=joined)

    @event.listens_for(Boat, "mapper_configured")
    def add_flags(mapper, cls):
        back = backref("boat", primaryjoin=remote(cls.id) == foreign(Flag.on_id), viewonly=True)
        cls.flags = relationship(Flag, primaryjoin=joined, backref=back, viewonly=True)

    laptop, phone = devices(base)
    with laptop.online() as session:
        boat = Boat()
        session.add_all([boat, Flag(name="sold", on_table="boat", on_id=boat.id)])
    with phone.online() as session:
        (sold,) = one(session, Boat).flags
        assert sold.boat.id == boat.id
        session.delete(sold)

    with laptop.offline() as session:
        boat = one(session, Boat)
        assert boat.flags == []
        session.delete(boat)
    with phone.offline() as session:
        session.add(Flag(name="wanted", on_table="boat", on_id=boat.id))
    with phone.online() as session:
        assert one(session, Flag).boat is None
        assert session.scalar(select(func.count(Boat.id))) == 0
