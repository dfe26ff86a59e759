"""Merged fields, with everything else."""

from contextlib import closing
from decimal import Decimal
from queue import SimpleQueue
from uuid import uuid4

import pytest
from sqlalchemy import DDL, Numeric, String, event, func, insert, select, text, update
from sqlalchemy.dialects.sqlite import insert as upsert
from sqlalchemy.orm import Mapped

from refobjects import Model, Replica, WriteRefused, merged
from tests.helpers import add, edit, query, remove, settle
from tests.merging.memory import two
from tests.merging.models import Note
from tests.merging.steps import agree, get, shared
from tests.migrations.project import Project, values

PATIENCE = 60
START = {"body": "one two three", "views": 5, "settings": {"font": {"size": 10}}}
FIRST = {"body": "ONE two three", "views": 6, "settings": {"font": {"size": 12}}}
SECOND = {"body": "one two THREE", "views": 15, "settings": {"font": {"size": 10, "bold": True}}}
BOTH = {"body": "ONE two THREE", "views": 16, "settings": {"font": {"size": 12, "bold": True}}}


class Base(Model):
    pass


class Account(Base):
    remark: Mapped[str | None] = merged("text")
    code: Mapped[str] = merged("text", String(7), default="")
    cents: Mapped[Decimal] = merged("sum", Numeric(12, 2), default=0)
    exact: Mapped[Decimal] = merged("sum", default=0)


for statement in [
    "CREATE VIRTUAL TABLE search USING fts5(id UNINDEXED, remark)",
    """CREATE TRIGGER added AFTER INSERT ON account BEGIN
        INSERT INTO search VALUES (NEW.id, NEW.remark); END""",
    """CREATE TRIGGER edited AFTER UPDATE OF remark ON account BEGIN
        UPDATE search SET remark = NEW.remark WHERE id = NEW.id; END""",
    """CREATE TRIGGER removed AFTER DELETE ON account BEGIN
        DELETE FROM search WHERE id = OLD.id; END""",
]:
    event.listen(Account.__table__, "after_create", DDL(statement))


def fields(replica, id):
    return {name: get(replica, Note, id, name) for name in START}


def race(a, b, model, id, first, second):
    edit(a, model, id, **first)
    edit(b, model, id, **second)
    a.sync(b)


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
def test_concurrent_edits_all_stay(a, b, delivery):
    [id] = shared([a, b], Note(**START))
    for replica, new in ((a, FIRST), (b, SECOND)):
        with replica.begin(delivery) as session:
            note = session.get_one(Note, id)
            note.body, note.views, note.settings = new.values()
    agree(a, b)
    assert fields(a, id) == BOTH


def test_decimals_add_exactly():
    with two(Base) as (a, b):
        [id] = shared([a, b], Account(cents=Decimal("1000000.10")))
        for _ in range(10):
            for replica, amount in ((a, "0.10"), (b, "-0.07")):
                with replica.begin() as session:
                    account = session.get_one(Account, id)
                    account.cents += Decimal(amount)
                    account.exact += Decimal(amount)
        a.sync(b)
        assert str(get(a, Account, id, "cents")) == "1000000.40"
        assert str(get(b, Account, id, "exact")) == "0.3"


def test_a_text_may_be_none_or_empty_or_outgrow_its_length():
    with two(Base) as (a, b):
        [id] = shared([a, b], Account())
        for value in ("", None, "word", None, "", "word", ""):
            edit(a, Account, id, remark=value)
            a.sync(b)
            assert get(b, Account, id, "remark") == value
        race(a, b, Account, id, {"remark": None, "code": "abcd"}, {"remark": "new", "code": "efgh"})
        assert get(a, Account, id, "remark") == "new"
        assert get(a, Account, id, "code") in ("abcd efgh", "efgh abcd")


@pytest.mark.parametrize(
    "wrong", [{"views": "many"}, {"body": b"bytes"}, {"settings": text("'{'")}]
)
def test_a_value_that_cannot_merge_is_refused(a, wrong):
    id = add(a, Note(**START))
    with pytest.raises(WriteRefused, match=f"{next(iter(wrong))} of note .* takes only"):
        edit(a, Note, id, **wrong)
    assert fields(a, id) == START


def test_bulk_statements_mean_the_same(a, b):
    ids, new = [uuid4() for _ in range(3)], uuid4()
    with a.begin() as session:
        session.execute(insert(Note), [START | {"id": id} for id in ids])
    a.sync(b)
    with a.begin() as session:
        body = func.replace(Note.body, "one", "ONE")
        settings = func.json_set(Note.settings, "$.font.size", 12)
        session.execute(update(Note).values(body=body, views=Note.views + 1, settings=settings))
    with b.begin() as session:
        session.execute(update(Note), [SECOND | {"id": ids[0]}])
        session.bulk_update_mappings(Note, [SECOND | {"id": ids[1]}])
        rows = upsert(Note).values([SECOND | {"id": id} for id in (ids[2], new)])
        changed = {name: rows.excluded[name] for name in SECOND}
        session.execute(rows.on_conflict_do_update(index_elements=["id"], set_=changed))
    agree(a, b)
    assert [fields(a, id) for id in (*ids, new)] == [BOTH, BOTH, BOTH, SECOND]


def test_a_hub_merges_without_models_and_its_snapshot_goes_on_merging(a, b, tmp_path, opened):
    [id] = shared([a, b], Note(**START))
    a.clone(tmp_path / "hub.db").close()
    hub = opened(Replica.open(tmp_path / "hub.db"))
    edit(a, Note, id, **FIRST)
    edit(b, Note, id, **SECOND)
    a.sync(hub)
    joined = opened(Replica.join(hub.path, tmp_path / "new.db", Note.__base__, token=hub.invite()))
    b.sync(hub)
    assert query(hub, "SELECT body, views FROM note") == [("ONE two THREE", 16)]
    edit(joined, Note, id, body="ONE TWO three", views=106)
    agree(a, hub, b, joined)
    assert fields(joined, id) == BOTH | {"body": "ONE TWO THREE", "views": 116}


@pytest.mark.large
def test_a_hub_whose_revision_lacks_the_columns_merges_them(tmp_path):
    before = "class Note(Base):\n    title: Mapped[str]\n"
    after = before + (
        '    body: Mapped[str] = merged("text", server_default="")\n'
        '    views: Mapped[int] = merged("sum", server_default="0")\n'
        '    settings: Mapped[dict] = merged("keys", server_default="{}")\n'
    )
    with closing(Project(tmp_path)) as project:
        a, b, hub = project.group(project.release(before), "a", "b", "hub")
        models, hub = project.release(after), project.reopen(hub)
        a, b = (project.upgrade(one, models) for one in (a, b))
        id = add(a, models.Note(title="", **START))
        settle(a, hub, b)
        edit(a, models.Note, id, **FIRST)
        edit(b, models.Note, id, **SECOND)
        settle(a, hub, b)
        hub = project.upgrade(hub, models)
        assert {name: get(hub, models.Note, id, name) for name in BOTH} == BOTH
        agree(a, hub, b)
        assert values(b, "SELECT body FROM note") == ["ONE two THREE"]


def test_subscribers_and_watches_get_the_merged_value(a, b):
    [id] = shared([a, b], Note(**START))
    changes, results = SimpleQueue(), SimpleQueue()
    edit(a, Note, id, **FIRST)
    a.subscribe(changes.put)
    a.watch(select(Note), lambda notes: results.put({k: getattr(notes[0], k) for k in START}))
    assert results.get(timeout=PATIENCE) == FIRST
    edit(b, Note, id, **SECOND)
    a.sync(b)
    assert results.get(timeout=PATIENCE) == BOTH
    assert changes.get(timeout=PATIENCE)[Note] == {id}


def test_a_full_text_index_has_the_merged_text():
    with two(Base) as (a, b):
        [id] = shared([a, b], Account(remark="one two three"))
        with a.begin() as session:
            account = session.get_one(Account, id)
            edit(b, Account, id, remark="first two three")
            a.sync(b)
            account.remark = "one two third"
        a.sync(b)
        count = text("SELECT count(*) FROM search WHERE search MATCH :words")
        for replica in (a, b):
            with replica.session() as session:
                found = [
                    session.scalar(count, {"words": w}) for w in ("first third", "one OR three")
                ]
            assert found == [1, 0]


def test_a_hidden_object_gets_edits(a, b):
    [id] = shared([a, b], Note(**START))
    edit(a, Note, id, **FIRST)
    deletion = remove(a, Note, id)
    edit(b, Note, id, **SECOND)
    agree(a, b)
    deletion.restore()
    agree(a, b)
    assert fields(b, id) == BOTH


def test_a_value_that_was_never_edited_keeps_no_state(a, b):
    [id] = shared([a, b], Note(**START))
    edit(a, Note, id, title="Plan", **START)
    with a.begin() as session:
        session.execute(update(Note).values(body=Note.body, views=Note.views))
    agree(a, b)
    assert [query(one, "SELECT * FROM _ro_merged") for one in (a, b)] == [[], []]


def holding(replica, word):
    """The tables in which some row has a word."""
    tables = query(replica, "SELECT name FROM sqlite_master WHERE type = 'table'")
    return [name for (name,) in tables if word in repr(query(replica, f"SELECT * FROM {name}"))]


@pytest.mark.parametrize("id", [None, uuid4()], ids=["generated", "chosen"])
def test_deleted_text_is_in_no_row_once_that_is_stable(a, b, id):
    [id] = shared([a, b], Note(id=id, body="keep regret1 this"))
    race(a, b, Note, id, {"body": "keep regret1 this regret2"}, {"body": "KEEP regret1 this"})
    assert holding(b, "regret2")
    edit(b, Note, id, body="KEEP this")
    agree(a, b)
    assert [holding(one, "regret") for one in (a, b)] == [[], []]
