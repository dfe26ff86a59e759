"""Changing how queries run: filters, caches, new syntax, shards and asyncio."""

import asyncio
import pickle
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import Select, event, func, select, text, union, update
from sqlalchemy.ext.asyncio import AsyncAttrs
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.ext.horizontal_shard import ShardedSession
from sqlalchemy.orm import (
    Mapped,
    UserDefinedOption,
    WriteOnlyMapped,
    joinedload,
    mapped_column,
    merge_frozen_result,
    selectinload,
    with_loader_criteria,
)
from sqlalchemy.sql.functions import FunctionElement

from refobjects import (
    Backrefs,
    Model,
    Ref,
    RefSet,
    WriteRefused,
    backrefs,
    ref,
)
from refobjects.asyncio import AsyncReplica
from tests.porting.patterns import as_is, changed, names, one, refusal, refused


class Base(AsyncAttrs, Model):
    """At the top of a module, so that its objects can be pickled."""


class Dated:
    year: Mapped[int] = mapped_column(default=2000)
    hidden: Mapped[bool] = mapped_column(default=False)


class Museum(Dated, Base):
    name: Mapped[str]
    works: Backrefs["Work"] = backrefs("museum", cascade="all, delete-orphan")
    log: WriteOnlyMapped["Visit"] = backrefs("museum", cascade="all, delete-orphan")
    loans: RefSet["Work"] = ref(on_delete="set_null")


class Work(Dated, Base):
    name: Mapped[str]
    museum: Ref[Museum] = ref(on_delete="cascade")


class Visit(Base):
    name: Mapped[str]
    museum: Ref[Museum] = ref(on_delete="cascade")


@pytest.fixture
def stocked(devices):
    laptop, phone = devices(Base)
    with laptop.online() as session:
        works = [Work(name="vase", year=1900), Work(name="mask", hidden=True)]
        session.add(Museum(name="city", works=works, loans=works))
    return laptop, phone


def hide(call):
    if not (call.is_column_load or call.is_relationship_load):
        shown = with_loader_criteria(Dated, lambda cls: ~cls.hidden, include_aliases=True)
        call.statement = call.statement.options(shown)


@as_is("A filter on every query; soft deletion")
def test_a_filter_on_every_query(stocked):
    laptop, phone = stocked
    with phone.online() as session:
        event.listen(session, "do_orm_execute", hide)
        city = one(session, Museum)
        assert names(city.works) == names(city.loans) == ["vase"]
        city.works[0].hidden = True
        assert session.scalars(select(Work)).all() == []
    assert laptop.sees(Work.hidden) == [True, True]


@as_is("A filter on every query; soft deletion")
def test_a_filter_hides_nothing_from_the_events_of_a_deletion(stocked):
    laptop, phone = stocked
    deleted = []
    with laptop.online() as session:
        event.listen(session, "do_orm_execute", hide)
        event.listen(session, "before_flush", lambda *_: deleted.extend(session.deleted))
        session.delete(one(session, Museum))
    assert names(deleted) == ["city", "mask", "vase"]
    assert phone.sees(Work.name) == []


@as_is("A time range on a query and its relationships")
@pytest.mark.parametrize("load", [joinedload, selectinload])
def test_a_time_range(stocked, load):
    laptop, phone = stocked
    recent = with_loader_criteria(Dated, lambda cls: cls.year > 1950, include_aliases=True)
    with phone.online() as session:
        city = session.scalars(select(Museum).options(recent, load(Museum.loans))).unique().one()
        assert names(city.works) == names(city.loans) == ["mask"]
        city.loans.clear()
        city.works.clear()
    with laptop.online() as session:
        city = one(session, Museum)
        assert names(city.works) == names(city.loans) == ["vase"]


class Cached(UserDefinedOption):
    propagate_to_loaders = True


def cache_in(cache, session, freeze=pickle.dumps, thaw=pickle.loads):
    @event.listens_for(session, "do_orm_execute")
    def answer(call):
        if any(isinstance(option, Cached) for option in call.user_defined_options):
            compiled = call.statement.compile()
            key = (str(compiled), repr(call.parameters or compiled.params))
            if key not in cache:
                cache[key] = freeze(call.invoke_statement().freeze())
            return merge_frozen_result(session, call.statement, thaw(cache[key]), load=False)()


@changed("Cached results and lazy loads")
@pytest.mark.parametrize("pickled", [True, False])
def test_a_result_cache(stocked, pickled):
    laptop, phone = stocked
    cache, statements = {}, []
    ways = () if pickled else (lambda result: result,) * 2
    query = select(Museum).options(Cached(), selectinload(Museum.loans))

    def look(session):
        cache_in(cache, session, *ways)
        city = session.scalars(query).one()
        assert names(city.works) == names(city.loans)
        assert all(work.museum is city for work in city.works)
        return city

    with phone.online() as session:
        assert names(look(session).works) == ["mask", "vase"]
    event.listen(phone.replica.engine, "before_execute", lambda *call: statements.append(call))
    with phone.online() as session:
        city = look(session)
        assert statements == []
        city.name = "town"
        city.works.remove(next(work for work in city.works if work.name == "mask"))
    assert laptop.sees(Museum.name) == ["town"] and laptop.sees(Work.name) == ["vase"]

    with phone.online() as session:
        assert look(session).name == "city"
    phone.replica.subscribe(lambda change: cache.clear())
    with laptop.online() as session:
        one(session, Museum).name = "state"
    with phone.online() as session:
        assert look(session).name == "state"


@as_is("`@compiles`, syntax extensions")
def test_syntax_of_your_own(stocked):
    class Initial(FunctionElement):
        inherit_cache = True

    @compiles(Initial, "sqlite")
    def _(element, compiler, **options):
        return f"substr({compiler.process(element.clauses, **options)}, 1, 1)"

    laptop, phone = stocked
    with phone.online() as session:
        one(session, Work, name="vase").name = Initial(Work.name)
    assert laptop.sees(Work.name) == ["mask", "v"]
    if not hasattr(Select, "ext"):  # SQLAlchemy 2.0
        return
    from sqlalchemy.sql import ClauseElement, SyntaxExtension

    class OnlyShown(SyntaxExtension, ClauseElement):
        inherit_cache = False

        def apply_to_select(self, statement):
            statement.apply_syntax_extension_point(self.append_replacing_same_type, "post_criteria")

        apply_to_update = apply_to_delete = apply_to_select

    compiles(OnlyShown)(lambda *_, **__: "AND NOT hidden")
    with phone.online() as session:
        assert session.scalars(select(Work.name).where(Work.year > 0).ext(OnlyShown())).one() == "v"
        session.execute(update(Work).where(Work.year > 0).values(year=1).ext(OnlyShown()))
    assert laptop.sees(Work.year) == [1, 2000]


@refused("Sharding over databases")
def test_shards_in_several_files(devices):
    east, west = devices(Base), devices(Base)
    shards = {"east": east[0].replica.engine, "west": west[0].replica.engine}
    with (
        pytest.raises(WriteRefused, match="Replica's session"),
        ShardedSession(
            shards=shards,
            shard_chooser=lambda mapper, instance, **_: instance.name,
            identity_chooser=lambda *_, **__: shards,
            execute_chooser=lambda call: shards,
        ) as session,
    ):
        session.add_all(Museum(name=name) for name in shards)
        session.commit()
    for name, (laptop, phone) in {"east": east, "west": west}.items():
        with laptop.online() as session:
            session.add(Museum(name=name))
        assert phone.sees(Museum.name) == [name]


@refused("Sharding over tables or schemas")
def test_shards_in_one_file(base, devices):
    class Reading(base):
        __abstract__ = True
        name: Mapped[str]

    with refusal("Rename it"):
        type("North", (Reading,), {"__table_args__": {"schema": "north"}})
    North, South = (type(name, (Reading,), {}) for name in ("North", "South"))
    laptop, phone = devices(base)
    with laptop.online() as session:
        session.add_all([North(name="ice"), South(name="sand")])
    with phone.online() as session:
        assert sorted(session.scalars(union(select(North.name), select(South.name)))) == [
            "ice",
            "sand",
        ]
        session.delete(one(session, North))
    assert (laptop.sees(North.name), laptop.sees(South.name)) == ([], ["sand"])


@refused("Sharding over tables or schemas")
def test_a_model_cannot_be_written_to_another_schema(devices, tmp_path):
    laptop, _ = devices(Base)
    with closing(sqlite3.connect(tmp_path / "north.db")) as db:
        db.execute("CREATE TABLE museum (id, name, year, hidden)")
    with pytest.raises(WriteRefused, match="schema_translate_map"), laptop.offline() as session:
        elsewhere = session.connection(execution_options={"schema_translate_map": {None: "north"}})
        elsewhere.execute(text("ATTACH :path AS north"), {"path": str(tmp_path / "north.db")})
        session.add(Museum(name="polar"))


@changed("asyncio")
def test_asyncio(stocked):
    async def on_the_phone(replica):
        async def names_of(model):
            async with replica.session() as session:
                return (await session.execute(select(model))).freeze(), select(model)

        async with replica.sessionmaker(expire_on_commit=False)() as session:
            found = await asyncio.gather(names_of(Museum), names_of(Work))
            (city,), works = [
                (await session.run_sync(merge_frozen_result, query, result, load=False))()
                .scalars()
                .all()
                for result, query in found
            ]
            assert names(await city.awaitable_attrs.works) == names(works) == ["mask", "vase"]
            assert await session.run_sync(lambda _: names(city.loans)) == ["mask", "vase"]
            city.log.add_all([Visit(name="ann"), Visit(name="bob")])
            await session.commit()
            visits = await session.stream_scalars(city.log.select().order_by(Visit.name))
            ann, _ = [visit async for visit in visits]
            city.log.remove(ann)
            await session.delete(next(work for work in works if work.hidden))
            await session.commit()
        async with replica.engine.connect() as connection:
            assert await connection.scalar(select(func.count()).select_from(Work.__table__)) == 1

    laptop, phone = stocked
    asyncio.run(on_the_phone(AsyncReplica(phone.replica)))
    assert (laptop.sees(Visit.name), laptop.sees(Work.name)) == (["bob"], ["vase"])
