"""A write is a change of the last value that the app had, whatever has arrived since."""

import asyncio
import copy
import pickle
from decimal import Decimal

import pytest
from sqlalchemy import Text, TypeDecorator, event, select, text, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Mapped, MappedAsDataclass, mapped_column, validates
from sqlalchemy.orm.attributes import set_committed_value

from refobjects import Model, merged
from refobjects.asyncio import AsyncReplica
from tests.helpers import add, edit
from tests.merging.memory import two
from tests.merging.steps import get


class Lines(TypeDecorator):
    impl = Text
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return "\n".join(value or ())

    def process_result_value(self, value, dialect):
        return value.splitlines()


class Base(Model):
    pass


class Page(Base):
    kind: Mapped[str] = mapped_column(default="")
    title: Mapped[str] = mapped_column(default="")
    body: Mapped[str] = merged("text", "content", default="one two three")
    views: Mapped[int] = merged("sum", default=5)
    margin: Mapped[str | None] = merged("text")
    appendix: Mapped[str] = merged("text", deferred=True, default="one two three")
    lines: Mapped[list[str]] = merged("text", Lines, default=["a", "b", "c"])
    checked: Mapped[str] = merged("text", default="one two three")
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "page"}  # noqa: RUF012

    @validates("checked")
    def _tidy(self, name, value):
        return value.strip() or self.checked if self.checked != "locked" else self.checked


class Invoice(Page):
    paid: Mapped[Decimal] = merged("sum", default=0)
    saves: Mapped[int] = merged("sum", default=0)
    __mapper_args__ = {"polymorphic_identity": "invoice"}  # noqa: RUF012


@pytest.fixture(scope="module")
def pair():
    with two(Base) as (a, b):
        yield a, b


@pytest.fixture
def a(pair):
    return pair[0]


@pytest.fixture
def id(pair):
    id = add(pair[0], Invoice())
    pair[0].sync(pair[1])
    return id


@pytest.fixture
def arrive(pair, id):
    """Lands the other device's edit: by default, a first word and ten views."""

    def arrive(**values):
        edit(pair[1], Page, id, **values or {"body": "ONE two three", "views": 15})
        pair[0].sync(pair[1])

    return arrive


def stored(replica, id):
    return get(replica, Page, id, "body"), get(replica, Page, id, "views")


def write(page, last="THREE", views=6):
    page.body, page.views = f"one two {last}", views


BOTH = ("ONE two THREE", 16)


def test_a_sync_under_an_open_session_is_kept_and_the_flush_shows_it(a, id, arrive):
    with a.begin() as session:
        page = session.get_one(Page, id)
        arrive()
        write(page)
    assert (page.body, page.views) == stored(a, id) == BOTH


@pytest.mark.parametrize("expire", [True, False])
@pytest.mark.parametrize("between", ["nothing", "another attribute", "a query"])
def test_an_editor_that_never_reads_again_counts_from_its_own_last_write(
    a, id, arrive, expire, between
):
    with a.session(expire_on_commit=expire) as session:
        page = session.get_one(Page, id)
        assert (page.body, page.views) == ("one two three", 5)
        session.commit()
        arrive()
        for last, views in [("THREE", 6), ("THREE four", 16), ("3", 17), ("three", 5)]:
            if between == "another attribute":
                assert page.title == ""
            elif between == "a query":
                session.scalars(select(Page)).all()
            write(page, last, views)
            session.commit()
            assert stored(a, id) == (f"ONE two {last}", views + 10)


def test_a_value_that_was_only_loaded_counts_after_an_expiry(a, id, arrive):
    with a.session() as session:
        page = session.get_one(Page, id)
        session.commit()
        arrive()
        write(page)
        session.commit()
    assert stored(a, id) == BOTH


@pytest.mark.parametrize("how", ["read", "refresh", "populate_existing"])
def test_looking_again_moves_the_base(a, id, arrive, how):
    with a.session() as session:
        page = session.get_one(Page, id)
        assert (page.body, page.views) == ("one two three", 5)
        session.commit()
        arrive()
        if how == "read":
            assert (page.body, page.views) == ("ONE two three", 15)
        elif how == "refresh":
            session.refresh(page)
        else:
            session.get(Page, id, populate_existing=True)
        write(page)
        session.commit()
    assert stored(a, id) == ("one two THREE", 6)


def test_two_flushes_count_once_each(a, id, arrive):
    with a.begin() as session:
        page = session.get_one(Page, id)
        arrive()
        for _ in range(2):
            page.views += 1
            page.body += " more"
            session.flush()
    assert stored(a, id) == ("ONE two three more more", 17)


def test_a_new_object_counts_from_its_creation(pair):
    a, b = pair
    with a.session() as session:
        session.add(page := Page())
        session.commit()
        a.sync(b)
        edit(b, Page, page.id, body="ONE two three", views=15, margin="theirs")
        a.sync(b)
        write(page)
        page.margin = "mine"
        session.commit()
        assert (page.body, page.views) == BOTH
        assert sorted(page.margin.split()) == ["mine", "theirs"]


@pytest.mark.parametrize("undo", ["rollback", "savepoint", "failed flush", "close"])
def test_a_retry_is_the_same_change(a, id, arrive, undo):
    with a.session() as session:
        page = session.get_one(Page, id)
        arrive()
        transaction = session.begin_nested() if undo == "savepoint" else session
        write(page, "3", 7)
        session.flush()
        write(page)
        if undo == "failed flush":
            page.title = None
            with pytest.raises(IntegrityError):
                session.flush()
        else:
            session.flush()
        if undo == "close":
            session.close()
            session.add(page)
        else:
            transaction.rollback()
            assert page.title == ""
        write(page)
        session.commit()
    assert stored(a, id) == BOTH


def test_a_savepoint_takes_back_only_its_own_write(a, id, arrive):
    with a.begin() as session:
        page = session.get_one(Page, id)
        arrive()
        write(page)
        savepoint = session.begin_nested()
        write(page, "3", 100)
        session.flush()
        savepoint.rollback()
        write(page, "THREE four", 7)
    assert stored(a, id) == ("ONE two THREE four", 17)


@pytest.mark.parametrize("way", ["add", "merge"])
@pytest.mark.parametrize(
    "carry", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_detached_object_brings_each_change_once(a, id, arrive, way, carry):
    with a.begin() as session:
        page = session.get_one(Page, id)
    arrive()
    for last, views in [("three", 5), ("THREE", 6), ("THREE", 6), ("3", 8), ("three", 5)]:
        write(page, last, views)
        page = carry(page)
        with a.begin() as session:
            getattr(session, way)(page)
        assert stored(a, id) == (f"ONE two {last}", views + 10)


def test_merging_again_after_a_failure_loses_nothing(a, id, arrive):
    with a.begin() as session:
        page = session.get_one(Page, id)
    arrive()
    write(page)
    with a.session() as session:
        session.merge(page)
        session.flush()
    with a.session() as session:
        session.add(page)
        session.flush()
    with a.begin() as session:
        session.merge(page)
    assert stored(a, id) == BOTH


@pytest.mark.parametrize("load", [True, False])
def test_what_merge_returns_has_the_base_of_its_copy(a, id, arrive, load):
    with a.begin() as session:
        page = session.get_one(Page, id)
    arrive()
    with a.begin() as session:
        write(session.merge(page, load=load))
    assert stored(a, id) == BOTH


def test_a_copy_from_another_group_is_merged_whole(a, id):
    with a.begin() as session:
        page = session.get_one(Page, id)
    with two(Base) as (other, _):
        add(other, Invoice(id=id, body="else", views=1))
        with other.begin() as session:
            session.merge(page)
        assert stored(other, id) == ("one two three", 5)


def test_a_form_says_what_it_had_loaded(a, id, arrive):
    arrive()
    with a.begin() as session:
        page = session.get_one(Page, id)
        set_committed_value(page, "body", "one two three")
        set_committed_value(page, "views", 5)
        write(page)
    assert (page.body, page.views) == stored(a, id) == BOTH


@pytest.mark.parametrize("how", ["expression", "evaluate", "fetch", False, "by id"])
def test_sql_changes_the_present_value_and_is_the_last_write(a, id, arrive, how):
    with a.begin() as session:
        page = session.get_one(Page, id)
        assert page.views == 5
        arrive()
        if how == "expression":
            page.views = Page.views + 1
            session.flush()
        elif how == "by id":
            session.execute(update(Page), [{"id": id, "views": 16}])
        else:
            statement = update(Page).filter_by(id=id).values(views=Page.views + 1)
            session.execute(statement, execution_options={"synchronize_session": how})
        assert session.scalar(select(Page.views).filter_by(id=id)) == 16
        assert vars(page).get("views", 16) == 16
        page.views = 0
    assert get(a, Page, id, "views") == 0


def test_deferred_columns_subclasses_decorators_and_validators(a, id, arrive):
    with a.session() as session:
        page = session.get_one(Page, id)
        assert (page.appendix, page.paid, page.lines) == ("one two three", 0, ["a", "b", "c"])
        session.commit()
        first = "ONE two three"
        arrive(appendix=first, checked=first, lines=["A", "b", "c"], paid=Decimal("0.1"))
        page.checked = " one two THREE "
        page.appendix, page.lines, page.paid = "one two THREE", ["a", "b", "C"], Decimal("0.2")
        session.flush()
        assert page.appendix == page.checked == "ONE two THREE"
        assert (page.lines, page.paid) == (["A", "b", "C"], Decimal("0.3"))


def test_a_column_that_was_never_loaded_is_replaced(a, id, arrive):
    with a.begin() as session:
        page = session.get_one(Page, id)
        arrive(appendix="ONE two three")
        page.appendix = "new"
    assert get(a, Page, id, "appendix") == "new"


def test_a_listener_s_write_is_a_change_too(a, id, arrive):
    def count(mapper, connection, page):
        page.saves += 1

    with a.begin() as session:
        page = session.get_one(Invoice, id)
        arrive(saves=3)
        event.listen(Invoice, "before_update", count)
        try:
            page.title = "new"
            session.flush()
        finally:
            event.remove(Invoice, "before_update", count)
    assert page.saves == 4


def test_dataclasses_and_onupdate():
    class Data(MappedAsDataclass, Model):
        pass

    class Memo(Data):
        body: Mapped[str] = merged("text")
        views: Mapped[int] = merged("sum", default=0)
        saves: Mapped[int] = merged("sum", default=0, onupdate=text("saves + 1"))

    with two(Data) as (a, b):
        id = add(a, Memo("one two three"))
        a.sync(b)
        with a.begin() as session:
            memo = session.get_one(Memo, id)
            edit(b, Memo, id, body="ONE two three", views=10)
            a.sync(b)
            write(memo)
            session.flush()
            assert (memo.body, memo.views, memo.saves) == (*BOTH, 2)


def test_an_async_session_shows_the_merged_value_without_loading(group):
    a, b = group("a", "b", base=Base)
    id = add(a, Page())
    a.sync(b)

    async def main():
        async with AsyncReplica(a).session(expire_on_commit=True) as session:
            page = await session.get_one(Page, id)
            edit(b, Page, id, body="ONE two three", views=15)
            a.sync(b)
            write(page)
            await session.flush()
            assert (page.body, page.views) == BOTH
            await session.commit()
            page.views = 17
            await session.commit()

    asyncio.run(main())
    assert get(a, Page, id, "views") == 17
