"""Keeping what an object used to be."""

from uuid import UUID, uuid4

import pytest
from sqlalchemy import MetaData, UniqueConstraint, event, func, inspect, select, update
from sqlalchemy.ext.associationproxy import association_proxy
from sqlalchemy.orm import (
    Mapped,
    attribute_keyed_dict,
    column_property,
    make_transient,
    mapped_column,
    with_loader_criteria,
)
from sqlalchemy.orm.attributes import set_committed_value
from sqlalchemy.orm.exc import StaleDataError

from refobjects import Ref, RefSet, backrefs, ref
from tests.porting.patterns import changed, names, one, refusal, unsound


def before_each_flush(session, handle):
    """Calls `handle(session, instance)` for each edited object."""

    @event.listens_for(session, "before_flush")
    def _(session, *_):
        for instance in list(session.dirty):
            if session.is_modified(instance):
                handle(session, instance)


@changed("History table")
def test_a_history_table(base, devices):
    class Tracked:
        def __init_subclass__(cls, **options):
            super().__init_subclass__(**options)
            for field in cls.__mapper__.iterate_properties:
                field.active_history = True
            copied = {c.key: mapped_column(c.type) for c in cls.__table__.c if c.key != "id"}
            own = {"of": mapped_column(cls.id.type, index=True)}
            cls.Past = type(f"Past{cls.__name__}", (base,), copied | own)

    class Shelf(base):
        pass

    class Price(Tracked, base):
        cents: Mapped[int]
        shelf: Ref[Shelf] = ref(on_delete="cascade")

    with refusal("attributes"):
        type("Copy", (base,), {"__table__": Price.__table__.to_metadata(MetaData())})

    def remember(session, *_):
        for price in (*session.dirty, *session.deleted):
            if isinstance(price, Price):
                fields = inspect(price).attrs
                old = {key: fields[key].load_history().non_added()[0] for key in keys}
                session.add(Price.Past(of=price.id, **old))

    keys = ["cents", "shelf_id"]
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([price := Price(cents=1, shelf=(first := Shelf())), second := Shelf()])
    with phone.online() as session:
        event.listen(session, "before_flush", remember)
        moved = one(session, Price)
        session.expire(moved)
        moved.shelf = session.get(Shelf, second.id)
        session.flush()
        moved.cents = 2
    with laptop.online() as session:
        event.listen(session, "before_flush", remember)
        session.delete(session.get(Shelf, second.id))
    past = phone.sees(Price.Past.cents, Price.Past.shelf_id)
    assert past == sorted([(1, first.id), (1, second.id), (2, second.id)])
    assert phone.sees(Price.Past.of) == [price.id] * 3


@changed("History table")
def test_a_copy_of_a_models_table_stays_on_its_device_and_holds_no_deletion_up(base, devices):
    class Shelf(base):
        pass

    class Price(base):
        shelf: Ref[Shelf] = ref(on_delete="cascade")

    copy = Price.__table__.to_metadata(base.metadata, name="past_price")
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(price := Price(shelf=Shelf()))
        session.execute(copy.insert().from_select(copy.c, select(Price.__table__)))
    with phone.online() as session:
        session.delete(one(session, Shelf))
    assert (laptop.sees(Price.id), laptop.sees(copy.c.id)) == ([], [price.id])
    assert phone.sees(copy.c.id) == []


@changed("Versioned rows: an edit becomes a new row")
def test_each_edit_is_a_new_row(base, devices):
    class Tag(base):
        name: Mapped[str]

    class Site(base):
        front: Ref["Draft | None"]

    class Draft(base):
        text: Mapped[str]
        tags: RefSet[Tag]

    def branch(session, draft):
        if isinstance(draft, Draft):
            sites = session.scalars(select(Site).where(Site.front == draft)).all()
            draft.tags  # noqa: B018 - What is not loaded is not copied.
            make_transient(draft)
            draft.id = None
            session.add(draft)
            for site in sites:
                site.front = draft

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Site(front=Draft(text="one", tags=[Tag(name="news")])))
    with phone.online() as session:
        before_each_flush(session, branch)
        one(session, Site).front.text = "two"
    with laptop.online() as session:
        assert one(session, Site).front.text == "two"
        assert [names(d.tags) for d in session.scalars(select(Draft))] == [["news"], ["news"]]
        session.delete(one(session, Draft, text="one"))
    assert phone.sees(Draft.text) == ["two"]


@unsound("Versioned rows with a version number")
def test_numbered_versions(base, devices):
    with refusal("ordinary column"):

        class Clause(base):
            number: Mapped[int] = mapped_column(primary_key=True)

    class Clause(base):
        series: Mapped[UUID] = mapped_column(default=uuid4)
        number: Mapped[int] = mapped_column(default=1)
        current: Mapped[bool] = mapped_column(default=True)
        text: Mapped[str]
        __table_args__ = (UniqueConstraint("series", "number"),)

    other = Clause.__table__.alias()
    highest = select(func.max(other.c.number)).where(other.c.series == Clause.series)
    Clause.latest = column_property(highest.scalar_subquery() == Clause.number)

    def supersede(session, clause):
        retire = update(Clause).filter_by(id=clause.id).values(current=False)
        session.execute(retire, execution_options={"synchronize_session": False})
        make_transient(clause)
        clause.id, clause.number = None, clause.number + 1
        session.add(clause)

    def amend(transaction, text):
        with transaction as session:
            before_each_flush(session, supersede)
            one(session, Clause, current=True).text = text

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Clause(text="a"))
    amend(phone.online(), "b")
    seen = laptop.sees(Clause.number, Clause.text, Clause.current, Clause.latest)
    assert seen == [(1, "a", False, False), (2, "b", True, True)]

    amend(laptop.offline(), "c")
    amend(phone.offline(), "d")
    assert phone.sees(Clause.number, Clause.current)[2:] == [(3, True), (3, True)]
    assert len(phone.replica.conflicts()) == 1


@unsound("Versioned rows with a version number")
def test_versions_that_are_chained_by_references_show_their_fork(base, devices):
    class Wording(base):
        name: Mapped[str]
        follows: Ref["Wording | None"]

    class Clause(base):
        current: Ref[Wording]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Clause(current=Wording(name="a")))
    for device, name in ((laptop, "b"), (phone, "c")):
        with device.offline() as session:
            clause = one(session, Clause)
            clause.current = Wording(name=name, follows=clause.current)
    with phone.online() as session:
        assert len(phone.replica.conflicts()) == 1
        assert names(one(session, Clause).candidates("current")) == ["b", "c"]


@unsound("Versioned rows with a time span")
def test_versions_that_end_when_the_next_begins(base, devices):
    class Rate(base):
        percent: Mapped[int]
        since: Mapped[int]
        until: Mapped[int | None]

    def change(transaction, percent, day):
        def split(session, rate):
            ended = update(Rate).filter_by(id=rate.id).values(until=day)
            make_transient(rate)
            session.execute(ended)
            rate.id, rate.since = None, day
            session.add(rate)

        with transaction as session:
            before_each_flush(session, split)
            one(session, Rate, until=None).percent = percent

    def on(device, day):
        valid = (Rate.since <= day) & (func.coalesce(Rate.until, day + 1) > day)
        with device.online() as session:
            query = select(Rate.percent).options(with_loader_criteria(Rate, valid))
            return sorted(session.scalars(query))

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Rate(percent=5, since=0))
    change(phone.online(), 6, day=10)
    assert (on(laptop, 9), on(laptop, 10)) == ([5], [6])

    change(laptop.offline(), 7, day=20)
    change(phone.offline(), 8, day=21)
    assert on(phone, 30) == [7, 8]


@changed("Versioned map")
def test_a_map_whose_versions_share_their_values(base, devices):
    class Value(base):
        name: Mapped[str]
        text: Mapped[str]

    class Profile(base):
        follows: Ref["Profile | None"]
        values: Mapped[dict[str, Value]] = ref(collection_class=attribute_keyed_dict("name"))
        texts = association_proxy("values", "text", creator=lambda k, v: Value(name=k, text=v))

    def branch(session, profile):
        former = profile.id
        make_transient(profile)
        profile.id, profile.follows_id = None, former
        session.add(profile)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Profile(texts={"font": "serif", "theme": "light"}))
    with phone.online() as session:
        before_each_flush(session, branch)
        one(session, Profile).values["theme"] = Value(name="theme", text="dark")
    with laptop.online() as session:
        new = session.scalars(select(Profile).where(Profile.follows.has())).one()
        old = new.follows
        assert new.texts == {"font": "serif", "theme": "dark"}
        assert old.texts == {"font": "serif", "theme": "light"}
        assert old.values["font"] is new.values["font"]
        session.delete(new)
    assert phone.sees(Profile.id) == [old.id]


@changed("Versioned map")
def test_a_map_whose_versions_have_their_own_entries(base, devices):
    class Menu(base):
        dishes: Mapped[dict[str, "Dish"]] = backrefs(
            "menu", collection_class=attribute_keyed_dict("name"), lazy="subquery"
        )

    class Dish(base):
        name: Mapped[str]
        menu: Ref[Menu]

    def branch(session, menu):
        if not isinstance(menu, Menu):
            return session.expire(menu)
        make_transient(menu)
        menu.id = None
        added, kept, _ = inspect(menu).attrs.dishes.history
        set_committed_value(menu, "dishes", {})
        for dish in (*added, *(Dish(name=dish.name) for dish in kept)):
            menu.dishes[dish.name] = dish
        session.add(menu)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Menu(dishes={name: Dish(name=name) for name in ("soup", "pie")}))
    with phone.online() as session:
        before_each_flush(session, branch)
        menu = one(session, Menu)
        menu.dishes["stew"] = Dish(name="stew")
        del menu.dishes["pie"]
    with laptop.online() as session:
        menus = sorted(sorted(menu.dishes) for menu in session.scalars(select(Menu)))
        assert menus == [["pie", "soup"], ["soup", "stew"]]


@unsound("`version_id_col`")
def test_a_version_counter_guards_one_file_only(base, devices):
    class Seat(base):
        holder: Mapped[str | None]
        version: Mapped[int] = mapped_column()
        __mapper_args__ = {"version_id_col": version}  # noqa: RUF012

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(stale := Seat())
    with phone.online() as session:
        one(session, Seat).holder = "ann"
    with pytest.raises(StaleDataError), laptop.online() as session:
        session.add(stale)
        stale.holder = "bob"

    for device, holder in ((laptop, "cy"), (phone, "di")):
        with device.offline() as session:
            one(session, Seat).holder = holder
    assert laptop.sees(Seat.holder, Seat.version) in ([("cy", 3)], [("di", 3)])
