"""Backfills that make references and rows follow late edits, as those of plain columns do."""

import shutil
from uuid import NAMESPACE_URL, uuid5

import pytest

from refobjects import Replica
from tests.helpers import add, assert_agree, edit, query, remove, settle
from tests.migrations.project import values

A, B, C, ITEM, OTHER = (uuid5(NAMESPACE_URL, name) for name in ("A", "B", "C", "item", "other"))
TAGGED = "class Tag(Base):\n    name: Mapped[str]\nclass Item(Base):\n    name: Mapped[str]\n"
TAG, BODY = "    tag: Ref[Tag | None]\n", "    body: Mapped[str | None]\n"
TO_MAIN = (
    TAGGED + BODY + "    main: Ref[Tag | None]\n",
    """
    op.add_ref("item", "main", "tag")
    op.execute("UPDATE item SET main_id = tag_id WHERE tag_id NOTNULL")
    op.drop_ref("item", "tag")
    """,
)
TO_SET = (
    TAGGED + BODY + "    tags: RefSet[Tag]\n",
    """
    op.add_ref_set("item", "tags", "tag")
    op.execute("INSERT INTO item_tags SELECT id, tag_id FROM item WHERE tag_id NOTNULL")
    op.drop_ref("item", "tag")
    """,
)
TO_NOTE = (
    TAGGED + TAG + "class Note(Base):\n    body: Mapped[str]\n"
    '    item: Ref[Item] = ref(on_delete="cascade")\n',
    """
    op.create_model("note", sa.Column("body", sa.String(), nullable=False))
    op.add_ref("note", "item", "item", required=True, on_delete="cascade")
    rows = "SELECT stable_id(id), body, id FROM item WHERE body NOTNULL"
    op.execute(f"INSERT INTO note (id, body, item_id) {rows}")
    op.drop_column("item", "body")
    """,
)
MAINS = "SELECT tag.name FROM item JOIN tag ON tag.id = main_id"
ELEMENTS = "SELECT name FROM item_tags JOIN tag ON id = target_id"
BODIES = "SELECT body FROM note"


@pytest.fixture
def start(project):
    v1 = project.release(TAGGED + TAG + BODY)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Tag(id=A, name="A"), v1.Tag(id=B, name="B"), v1.Tag(id=C, name="C"))
    add(a, v1.Item(id=ITEM, name="item", tag_id=A, body="first"))
    settle(a, b)
    return v1, a, b


@pytest.mark.parametrize("order", ["heard", "unheard", "stale run last", "rejoin", "lost"])
@pytest.mark.parametrize(
    ("release", "change", "statement", "expected"),
    [
        (TO_MAIN, {"tag_id": B}, MAINS, ["B"]),
        (TO_MAIN, {"tag_id": None}, MAINS, []),
        (TO_SET, {"tag_id": B}, ELEMENTS, ["A", "B"]),
        (TO_NOTE, {"body": "edited"}, BODIES, ["edited"]),
    ],
    ids=["ref", "cleared ref", "set", "row"],
)
def test_a_late_edit_is_carried_over(project, start, order, release, change, statement, expected):
    v1, a, b = start
    v2 = project.release(*release)
    if order != "stale run last":
        a = project.upgrade(a, v2)
    edit(b, v1.Item, ITEM, **change)
    if order in ("heard", "lost"):
        settle(a, b)
    if order in ("rejoin", "lost"):
        a.evict("b")
    if order != "lost":
        b = project.upgrade(b, v2)
    if order == "rejoin":
        b.rejoin(a)
    a = project.upgrade(a, v2)
    if order != "lost":
        settle(a, b)
        assert_agree(a, b)
    assert (values(a, statement), a.conflicts()) == (expected, [])


def test_a_users_target_beats_a_late_edit(project, start):
    v1, a, b = start
    v2 = project.release(*TO_MAIN)
    a = project.upgrade(a, v2)
    edit(a, v2.Item, ITEM, main_id=C)
    edit(b, v1.Item, ITEM, tag_id=B)
    settle(a, b := project.upgrade(b, v2))
    assert (values(a, MAINS), values(b, MAINS), a.conflicts()) == (["C"], ["C"], [])


@pytest.mark.parametrize("created_twice", [False, True])
@pytest.mark.parametrize(
    ("release", "statement", "expected"),
    [
        (TO_MAIN, MAINS, ["A", "B"]),
        (TO_SET, ELEMENTS, ["A", "B"]),
        (TO_NOTE, BODIES, ["b", "first"]),
    ],
    ids=["ref", "set", "row"],
)
def test_an_older_write_to_a_newer_object_is_carried_over(
    project, start, created_twice, release, statement, expected
):
    v1, a, b = start
    v2 = project.release(*release)
    a = project.upgrade(a, v2)
    add(a, v2.Item(id=OTHER, name="other"))
    if created_twice:
        add(b, v1.Item(id=OTHER, name="other", tag_id=B, body="b"))
    else:
        settle(a, b)
        edit(b, v1.Item, OTHER, tag_id=B, body="b")
    settle(a, b)
    settle(a, project.upgrade(b, v2))
    assert values(a, statement) == expected


def test_a_late_edit_of_another_field_does_not_bring_back_a_removed_element(project, start):
    v1, a, b = start
    v2 = project.release(*TO_SET)
    a = project.upgrade(a, v2)
    edit(a, v2.Item, ITEM, tags=set())
    edit(b, v1.Item, ITEM, name="renamed")
    settle(a, b)
    settle(a, project.upgrade(b, v2))
    assert values(a, ELEMENTS) == []


@pytest.mark.parametrize(("release", "statement"), [(TO_MAIN, MAINS), (TO_SET, ELEMENTS)])
def test_a_waiting_reference_does_not_reach_a_later_object_of_the_id(
    project, start, release, statement
):
    v1, a, b = start
    remove(a, v1.Item, ITEM)
    v2 = project.release(*release)
    a = project.upgrade(a, v2)
    b.apply(a.changes(b.summary()))
    b = project.upgrade(b, v2)
    add(b, v2.Item(id=ITEM, name="fresh"))
    settle(a, b)
    assert (values(a, "SELECT name FROM item"), values(a, statement)) == (["fresh"], [])


def test_a_restored_backups_backfill_does_not_bring_back_a_purged_object(project, start):
    v1, a, b = start
    b.backup(project.root / "backup.db")
    remove(a, v1.Item, ITEM)
    settle(a, b)
    v2 = project.release(*TO_NOTE)
    a = project.upgrade(a, v2)
    b.close()
    shutil.copy(project.root / "backup.db", b.path)
    b = project.upgrade(Replica.open(b.path), v2)
    b.rejoin(a)
    assert query(a, "SELECT id FROM item UNION ALL SELECT id FROM note") == []


def test_nobody_counts_on_a_reference_that_waits_in_a_lost_file(project):
    pin = "class Pin(Base):\n    item: Ref[Item]\n"
    v1 = project.release(TAGGED + TAG + BODY + pin)
    a, lost, c = project.group(v1, "a", "lost", "c")
    add(a, v1.Tag(id=A, name="A"), v1.Item(id=ITEM, name="kept", tag_id=A))
    add(a, v1.Item(name="other", tag_id=A))
    settle(a, lost, c)
    add(c, v1.Pin(item_id=ITEM))
    remove(lost, v1.Item, ITEM)
    v2 = project.release(TO_MAIN[0] + pin, TO_MAIN[1])
    project.upgrade(lost, v2).sync(a)
    a.sync(c)
    assert values(project.upgrade(a, v2), MAINS) == ["A", "A"]


def test_collect_takes_a_lost_devices_cut_object_but_not_one_that_awaits_a_backfill(project):
    required = TAGGED + "    tag: Ref[Tag]\n"
    v1 = project.release(required)
    a, lost = project.group(v1, "a", "lost")
    tag = add(lost, v1.Tag(name="red"))
    add(lost, v1.Item(name="whole", tag_id=tag))
    whole = lost.changes(a.summary())
    with lost.begin(delivery="causal") as session:
        session.add(v1.Item(name="cut", tag_id=tag))
    v2 = project.release(
        required + "    main: Ref[Tag]\n",
        """
        op.add_ref("item", "main", "tag", required=True)
        op.execute("UPDATE item SET main_id = tag_id")
        """,
    )
    a = project.upgrade(a, v2)
    a.apply(whole)
    a.apply(lost.changes(a.summary(), limit=1))
    a.evict("lost")
    assert a.status().parked == 2
    assert a.collect() == 1
    a = project.upgrade(a, v2)
    assert values(a, "SELECT name FROM item") == ["whole"]
    assert a.status().parked == 0


def test_a_hub_collects_no_object_whose_ref_a_later_revision_has_dropped(project):
    v1 = project.release(TAGGED + "    tag: Ref[Tag]\n")
    a, hub, lost = project.group(v1, "a", "hub", "lost")
    hub = project.reopen(hub)
    add(lost, v1.Item(name="kept", tag=v1.Tag(name="red")))
    settle(a, hub, lost)
    a.evict("lost")
    a = project.upgrade(a, project.release(TAGGED))
    settle(a, hub)
    assert hub.status().parked == 1
    assert hub.collect() == 0
