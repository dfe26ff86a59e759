"""What a backfill has yet to fill is never taken for a true value, nor a true value for that."""

import uuid

import pytest

from tests.helpers import add, assert_agree, edit, remove, settle, sync_until_told
from tests.histories.test_ids import TODAY, in_order
from tests.migrations.project import values

ITEM = "class Item(Base):\n    name: Mapped[str]\n"
SLUG = "    slug: Mapped[str]\n"
ADD_SLUG = 'op.add_column("item", sa.Column("slug", sa.String(), nullable=False))\n'
NAMES, SLUGS = "SELECT name FROM item", "SELECT slug FROM item"
EXTRA = "    extra: Mapped[str]\n"
DROP_EXTRA = 'op.drop_column("item", "extra")'


def by_row(select, update):
    """A backfill in Python. The row's id comes last in both statements."""
    return (
        f"for row in op.get_bind().exec_driver_sql({select!r}).all():\n"
        f"    op.get_bind().exec_driver_sql({update!r}, tuple(row))\n"
    )


def test_a_backfill_that_met_an_empty_table_is_still_owed_to_late_objects(project):
    v1 = project.release(ITEM)
    a, b = project.group(v1, "a", "b")
    filling = by_row("SELECT name, id FROM item", "UPDATE item SET slug = lower(?) WHERE id = ?")
    v2 = project.release(ITEM + SLUG, ADD_SLUG + filling)
    a = project.upgrade(a, v2)
    add(b, v1.Item(name="Blue"))
    settle(a, b)
    a.evict("b")
    a = project.upgrade(a, v2)
    b.rejoin(a)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert values(a, SLUGS) == values(b, SLUGS) == ["blue"]


def test_a_conversion_that_matches_no_row_still_keeps_the_shapes_apart(project):
    v1 = project.release("class Item(Base):\n    price: Mapped[int | None]\n")
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Item(price=None))
    settle(a, b)
    priced = "SELECT price, id FROM item WHERE price NOTNULL"
    project.revise(by_row(priced, "UPDATE item SET price = ? * 100 WHERE id = ?"))
    a = project.upgrade(a, v1)
    add(a, v1.Item(price=500))
    edit(b, v1.Item, id, price=7)
    sync_until_told(b, a, "r2")
    b = project.upgrade(b, v1)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT price FROM item") == [500, 700]


def test_a_default_that_its_authors_backfill_left_alone_is_a_true_value(project):
    v1 = project.release(ITEM + EXTRA)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Item(name="A", extra="star"))
    id = add(b, v1.Item(name="B", extra=""))
    some = by_row("SELECT id FROM item WHERE extra > ''", "UPDATE item SET slug = '*' WHERE id = ?")
    v2 = project.release(ITEM + SLUG, ADD_SLUG + some + DROP_EXTRA)
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    edit(a, v2.Item, id, name="edited")
    project.revise("op.execute(\"UPDATE item SET name = name || slug || '!'\")")
    a = project.upgrade(a, v2)
    assert values(a, NAMES) == ["A*!", "edited!"]


@pytest.mark.parametrize("author_is_lost", [False, True])
def test_so_is_the_default_of_an_object_from_the_other_branch(project, author_is_lost):
    v1 = project.release(ITEM)
    a, b = project.group(v1, "a", "b")
    project.revise(ADD_SLUG, "left", "r1")
    project.revise('op.add_column("item", sa.Column("note", sa.String()))', "right", "r1")
    a = project.upgrade(a, revision="left")
    right = project.models(ITEM + "    note: Mapped[str | None]\n")
    b = project.upgrade(b, right, "right")
    add(b, right.Item(name="from b"))
    settle(a, b)
    project.revise("pass", "merged", ("left", "right"))
    a, b = project.upgrade(a), project.upgrade(b)
    settle(a, b)
    if author_is_lost:
        a.evict("b")
    project.revise("op.execute(\"UPDATE item SET name = name || slug || '!'\")", "last", "merged")
    assert values(project.upgrade(a), NAMES) == ["from b!"]


@pytest.mark.parametrize("in_python", [False, True])
def test_a_late_edit_of_a_column_that_is_folded_into_another_counts(project, in_python):
    v1 = project.release(ITEM + EXTRA)
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Item(name="name ", extra="old"))
    settle(a, b)
    if in_python:
        folding = "UPDATE item SET name = ? || ? WHERE id = ?"
        project.revise(by_row("SELECT name, extra, id FROM item", folding) + DROP_EXTRA)
    else:
        project.revise('op.execute("UPDATE item SET name = name || extra")')
        project.revise(DROP_EXTRA)
    a = project.upgrade(a)
    edit(b, v1.Item, id, extra="new")
    a.sync(b.path)
    b = project.upgrade(b)
    settle(a, b)
    assert values(a, NAMES) == values(b, NAMES) == ["name new"]


def test_converting_a_lost_devices_work_does_not_bring_back_a_deleted_seed_row(project):
    v1 = project.release(ITEM)
    a, lost = project.group(v1, "a", "lost")
    v2 = project.release(
        ITEM + SLUG,
        ADD_SLUG + "op.execute(\"INSERT INTO item VALUES (stable_id('hi'), 'Welcome', '')\")\n"
        'op.execute("UPDATE item SET slug = lower(name)")',
    )
    a = project.upgrade(a, v2)
    remove(a, v2.Item, uuid.UUID(*values(a, "SELECT id FROM item")))
    settle(a, lost)
    add(lost, v1.Item(name="Blue"))
    settle(a, lost)
    a.evict("lost")
    assert values(project.upgrade(a, v2), SLUGS) == ["blue"]


def test_no_row_is_made_from_a_stand_in(project):
    v1 = project.release(ITEM + EXTRA)
    a, lost = project.group(v1, "a", "lost")
    add(a, v1.Item(name="A", extra="red"))
    v2 = project.release(
        ITEM + "class Tag(Base):\n    name: Mapped[str]\n",
        """
        op.create_model("tag", sa.Column("name", sa.String(), nullable=False))
        op.execute("INSERT INTO tag (id, name) SELECT DISTINCT stable_id(extra), extra FROM item")
        op.drop_column("item", "extra")
        """,
    )
    a = project.upgrade(a, v2)
    add(a, v2.Item(name="without an extra"))
    add(lost, v1.Item(name="B", extra="blue"))
    lost.sync(a)
    a.evict("lost")
    assert values(project.upgrade(a, v2), "SELECT name FROM tag") == ["blue", "red"]


def test_a_backfill_leaves_alone_what_a_newer_creation_of_the_same_id_gave(project):
    v1 = project.release(ITEM)
    old, new = project.group(v1, "old", "new")
    v2 = project.release(ITEM + SLUG, ADD_SLUG + 'op.execute("UPDATE item SET slug = lower(name)")')
    new = project.upgrade(new, v2)
    in_order(old, new)
    add(old, v1.Item(id=TODAY, name="First"))
    add(new, v2.Item(id=TODAY, name="Second", slug="chosen"))
    old.apply(new.changes(old.summary()))
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert values(new, SLUGS) == ["chosen"]


def test_a_newcomer_converts_a_late_object_through_every_revision(project):
    v1 = project.release(ITEM)
    a, b = project.group(v1, "a", "b")
    for mark in "12":
        project.revise(f'op.execute("UPDATE item SET name = name || {mark}")')
    a = project.upgrade(a, v1)
    add(b, v1.Item(name="late "))
    sync_until_told(b, a, "r3")
    v2 = project.release(ITEM + "    note: Mapped[str | None]\n")
    assert values(project.join(a, "newcomer", v2), NAMES) == ["late 12"]


def test_a_late_object_is_filled_from_the_first_revision_that_it_missed(project):
    v1 = project.release(ITEM)
    a, b = project.group(v1, "a", "b")
    project.revise(ADD_SLUG + 'op.execute("UPDATE item SET slug = lower(name)")')
    project.revise('op.execute("UPDATE item SET slug = slug || 1")')
    a = project.upgrade(a)
    add(b, v1.Item(name="Late"))
    a.apply(b.changes(a.summary()))
    project.revise('op.execute("UPDATE item SET slug = slug || 2")')
    assert values(project.upgrade(a), SLUGS) == ["late12"]


def test_a_file_that_passed_for_a_hub_says_otherwise_before_its_first_write(project):
    v1 = project.release(ITEM + EXTRA)
    a, b = project.group(v1, "a", "b")
    v2 = project.release(
        ITEM + SLUG, ADD_SLUG + 'op.execute("UPDATE item SET slug = extra")\n' + DROP_EXTRA
    )
    a = project.upgrade(a, v2)
    a.sync(b.path)
    add(b, v1.Item(name="late", extra="kept"))
    a.apply(b.changes(a.summary()))
    project.revise('op.add_column("item", sa.Column("x", sa.Integer()))')
    project.revise('op.execute("UPDATE item SET slug = slug || 1")')
    project.keep(a.clone(project.root / "c.db")).sync(a)
    assert values(project.upgrade(a), SLUGS) == ["kept1"]
