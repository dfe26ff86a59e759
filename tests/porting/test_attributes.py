"""What a model's attributes can be, beside plain columns."""

import dataclasses
from datetime import date
from functools import partial
from typing import Annotated

import pytest
from sqlalchemy import JSON, PickleType, String, event, func, inspect, select, update
from sqlalchemy.ext.hybrid import Comparator, hybrid_property
from sqlalchemy.ext.indexable import index_property
from sqlalchemy.ext.mutable import MutableComposite, MutableDict, MutableList
from sqlalchemy.orm import (
    Mapped,
    column_property,
    composite,
    declared_attr,
    mapped_column,
    query_expression,
    reconstructor,
    synonym,
    undefer_group,
    validates,
    with_expression,
)

from refobjects import Backrefs, Model, Ref, RefSet, backrefs, merged, ref
from tests.porting.patterns import as_is, changed, names, one, refusal, refused, unsound


@as_is("Attribute events, on every attribute")
def test_listening_to_every_attribute(base, devices):
    heard = []

    @event.listens_for(base, "attribute_instrument")
    def listen(cls, key, attribute):
        for verb in ("set", "append", "remove"):
            event.listen(attribute, verb, lambda *_, verb=verb: heard.append(f"{verb} {key}"))

    class Hive(base):
        bees: Backrefs["Bee"] = backrefs("hive")

    class Bee(base):
        name: Mapped[str]
        hive: Ref[Hive | None]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Bee(name="maya", hive=Hive()))
    assert sorted(heard) == ["append bees", "set hive", "set name"]
    with phone.online() as session:
        heard.clear()
        one(session, Hive).bees.remove(one(session, Bee))
    assert laptop.sees(Bee.hive_id) == [None]
    assert sorted(heard) == ["remove bees", "set hive"]  # Sync fires none.


@as_is("Defaults that show before the flush")
def test_defaults_on_first_read(base, devices):
    tickets = iter(range(100))

    @event.listens_for(base, "mapper_configured", propagate=True)
    def show_defaults(mapper, cls):
        for key, column in mapper.columns.items():
            if default := column.default:

                def supply(instance, value, values, key=key, default=default):
                    made = default.arg(None) if default.is_callable else default.arg
                    return values.setdefault(key, made)

                event.listen(getattr(cls, key), "init_scalar", supply, retval=True)

    class Visit(base):
        minutes: Mapped[int] = mapped_column(default=15)
        ticket: Mapped[int] = mapped_column(default=lambda: next(tickets))

    laptop, phone = devices(base)
    with laptop.online() as session:
        visit = Visit()
        assert (visit.minutes, visit.ticket) == (15, 0)
        session.add(visit)
    with phone.online() as session:
        session.add(Visit(minutes=30))
    assert laptop.sees(Visit.ticket, Visit.minutes) == [(0, 15), (1, 30)]


@refused("Custom instrumentation")
def test_custom_instrumentation(base, devices):
    class Manager:
        """Importing SQLAlchemy's extension, for the real one, would change the whole process."""

    with refusal("attribute events"):

        class Lamp(base):
            __sa_instrumentation_manager__ = Manager

    class Lamp(base):
        watts: Mapped[int]

        def __setattr__(self, name, value):
            super().__setattr__(name, abs(value) if name == "watts" else value)

        def __getattr__(self, name):
            if name != "kilowatts":
                raise AttributeError(name)
            return self.watts / 1000

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Lamp(watts=-500))
    with phone.online() as session:
        assert one(session, Lamp).kilowatts == 0.5
        one(session, Lamp).watts = -40
    assert laptop.sees(Lamp.watts) == [40]


@as_is("`hybrid_property`, `synonym`")
def test_hybrids_and_synonyms(base, devices):
    class AnyCase(Comparator):
        def operate(self, op, other, **options):
            return op(func.lower(self.expression), other.lower(), **options)

    class Club(base):
        pass

    class Runner(base):
        _name: Mapped[str] = mapped_column("name")
        seconds: Mapped[int]
        club: Ref[Club | None]
        time = synonym("seconds")
        team = synonym("club")
        key = synonym("id")

        @hybrid_property
        def name(self):
            return self._name

        @name.setter
        def name(self, name):
            self._name = name.strip()

        @name.comparator
        def name(cls):
            return AnyCase(cls._name)

        @hybrid_property
        def minutes(self):
            return self.seconds // 60

        @minutes.update_expression
        def minutes(cls, minutes):
            return [(cls.seconds, minutes * 60)]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(ann := Runner(name=" Ann ", time=130, team=Club()))
    with phone.online() as session:
        found = one(session, Runner, name="ANN", minutes=2, time=130, team=one(session, Club))
        assert found.key == ann.id
        session.execute(update(Runner).values({Runner.minutes: 3}))
        found.team = None
    assert laptop.sees(Runner._name, Runner.seconds, Runner.club_id) == [("Ann", 180, None)]


@as_is("`validates`, `reconstructor`")
def test_validators(base, devices):
    checked = []

    class Guest(base):
        name: Mapped[str]

    class Party(base):
        name: Mapped[str]
        host: Ref[Guest]
        guests: RefSet[Guest]
        gifts: Backrefs["Gift"] = backrefs("party")

        @validates("name")
        def _tidy(self, key, name):
            checked.append(name)
            return name.title()

        @validates("host", "guests", "gifts")
        def _welcome(self, key, value):
            if value.name == "troll":
                raise ValueError(key)
            return value

        @reconstructor
        def _loaded(self):
            self.was_loaded = True

    class Gift(base):
        name: Mapped[str]
        party: Ref[Party | None]

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Party(name="may day", host=Guest(name="ann")))
    with phone.online() as session:
        party, troll = one(session, Party, name="May Day"), Guest(name="troll")
        assert party.was_loaded
        with pytest.raises(ValueError, match="host"):
            party.host = troll
        with pytest.raises(ValueError, match="guests"):
            party.guests.add(troll)
        with pytest.raises(ValueError, match="gifts"):
            Gift(name="troll", party=party)
        party.guests.add(Guest(name="bob"))
    with laptop.online() as session:
        party = one(session, Party)
        assert (party.host.name, names(party.guests), party.gifts) == ("ann", ["bob"], [])
    assert checked == ["may day"]  # Sync runs no validator.


@as_is("`column_property`, `query_expression`, deferred columns")
def test_columns_that_are_computed_or_put_off(base, devices):
    class Comic(base):
        name: Mapped[str] = mapped_column()
        shout = column_property(func.upper(name))
        scan: Mapped[bytes] = mapped_column(deferred=True, deferred_group="large")
        score: Mapped[int] = query_expression()

    class Strip(base):
        comic: Ref[Comic] = ref(on_delete="cascade")

    with refusal("declared_attr"):

        class Author(base):
            strips = column_property(select(Strip.id).where(Strip.comic_id == id).scalar_subquery())

    class Page(base):
        @declared_attr
        def strips(cls):
            return column_property(select(func.count()).where(Strip.id != cls.id).scalar_subquery())

    count = select(func.count(Strip.id)).where(Strip.comic_id == Comic.id).correlate_except(Strip)
    Comic.strips = column_property(count.scalar_subquery())

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([Strip(comic=Comic(name="pogo", scan=b"1")), Page()])
    with phone.online() as session:
        pogo = one(session, Comic, shout="POGO", strips=1)
        assert one(session, Page).strips == 1
        assert "scan" in inspect(pogo).unloaded
        pogo.scan = b"22"
        session.add(Strip(comic=pogo))
    with laptop.online() as session:
        options = undefer_group("large"), with_expression(Comic.score, func.length(Comic.scan))
        pogo = session.scalars(select(Comic).options(*options)).one()
        assert (vars(pogo)["scan"], pogo.score, pogo.strips) == (b"22", 2, 2)
        session.delete(pogo)
    assert phone.sees(Strip.id) == []


@as_is("`composite`, `MutableComposite`")
def test_composites(base, devices):
    @dataclasses.dataclass
    class Size(MutableComposite):
        width: int
        height: int

        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            self.changed()

    class Window(base):
        size: Mapped[Size] = composite(mapped_column("width"), mapped_column("height"))

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Window(size=Size(1, 1)))
    with phone.online() as session:
        window = one(session, Window, size=Size(1, 1))
        window.size.width = 2
    assert laptop.sees(Window.size) == [Size(2, 1)]

    for device, side in ((laptop, "width"), (phone, "height")):
        with device.offline() as session:
            window = one(session, Window)
            setattr(window.size, side, 9)
    assert laptop.sees(Window.size) in ([Size(9, 1)], [Size(2, 9)])


@changed("`MutableDict`, `index_property`")
@pytest.mark.parametrize(("declare", "kept"), [(mapped_column, 1), (partial(merged, "keys"), 2)])
def test_changes_within_json(base, devices, declare, kept):
    class Account(base):
        options: Mapped[dict] = declare(MutableDict.as_mutable(JSON), default=dict)
        theme = index_property("options", "theme")

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Account(theme="dark"))
    with phone.online() as session:
        account = session.scalars(select(Account).where(Account.theme.as_string() == "dark")).one()
        account.theme = "light"
    assert laptop.sees(Account.options) == [{"theme": "light"}]

    for device, key in ((laptop, "font"), (phone, "zoom")):
        with device.offline() as session:
            account = one(session, Account)
            account.options[key] = 1
    (options,) = phone.sees(Account.options)
    assert len(options.keys() & {"font", "zoom"}) == kept


@unsound("`MutableList`")
def test_changes_within_a_list(base, devices):
    class Account(base):
        logins: Mapped[list] = mapped_column(MutableList.as_mutable(JSON), default=list)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Account())
    for device, name in ((laptop, "laptop"), (phone, "phone")):
        with device.offline() as session:
            account = one(session, Account)
            account.logins.append(name)
    assert phone.sees(Account.logins) in ([["laptop"]], [["phone"]])


@changed("A counter: `views += 1`, in Python or in SQL")
@pytest.mark.parametrize(("declare", "count"), [(mapped_column, 1), (partial(merged, "sum"), 2)])
def test_counters(base, devices, declare, count):
    class Page(base):
        views: Mapped[int] = declare(default=0)

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Page())
    with laptop.offline() as session:
        one(session, Page).views += 1
    with phone.offline() as session:
        one(session, Page).views = Page.views + 1
    assert phone.sees(Page.views) == [count]


@refused("`PickleType`")
def test_pickled_columns(base, devices):
    with refusal("JSON"):

        class Save(base):
            state = mapped_column(MutableDict.as_mutable(PickleType))

    class Save(base):
        state = mapped_column(MutableDict.as_mutable(JSON))

    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add(Save(state={"level": 1}))
    with phone.online() as session:
        save = one(session, Save)
        save.state["level"] += 1
    assert laptop.sees(Save.state) == [{"level": 2}]


@as_is("`Annotated` columns, `type_annotation_map`")
def test_annotated_columns(devices):
    code = Annotated[str, 3]
    today = Annotated[date, mapped_column(server_default=func.current_date())]
    key = Annotated[int, mapped_column(primary_key=True)]

    class Base(Model):
        type_annotation_map = {code: String(3, collation="NOCASE")}  # noqa: RUF012

    with refusal("Remove it"):

        class Airport(Base):
            number: Mapped[key]

    class Airport(Base):
        name: Mapped[code] = mapped_column(unique=True)
        listed: Mapped[today]
        closed: Mapped[today | None] = mapped_column(server_default=None)

    laptop, phone = devices(Base)
    with laptop.online() as session:
        session.add(Airport(name="OSL"))
    with phone.online() as session:
        oslo = one(session, Airport, name="osl")
        oslo.listed = oslo.listed.replace(year=2000)
    assert [day.year for day in laptop.sees(Airport.listed)] == [2000]
