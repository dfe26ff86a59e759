"""Turning the order of a Ref on and off, for the lists that are there."""

import pytest

from refobjects import Replica, SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, settle
from tests.migrations.test_autogenerate import shape

BOARD = """
class Lane(Base):
    cards: Backrefs["Card"] = backrefs("lane")

class Card(Base):
    title: Mapped[str]
    lane: Ref[Lane] = ref(ordered={})
"""
UNORDERED, ORDERED = BOARD.format(False), BOARD.format(True)


def titles(replica):
    rows = query(replica, "SELECT title FROM card ORDER BY lane_position, id")
    return "".join(title for (title,) in rows)


def assert_shape(project, replica, source):
    models = project.models(source, history=False)
    with Replica.create(project.root / f"{models.__name__}.db", models.Base) as direct:
        assert shape(replica) == shape(direct)


def test_every_device_begins_with_one_order_and_a_move_wins_over_it(project):
    v1 = project.release(UNORDERED)
    a, b = project.group(v1, "a", "b")
    lane = add(a, v1.Lane())
    add(a, *(v1.Card(title=title, lane_id=lane) for title in "abc"))
    settle(a, b)
    add(b, v1.Card(title="d", lane_id=lane))
    v2 = project.release(ORDERED)
    assert "CHECK: The lists of card.lane begin in the order of card.id" in project.last_revision
    assert "CANNOT BE BRIDGED" not in project.last_revision
    a = project.upgrade(a, v2)
    assert_shape(project, a, ORDERED)
    with a.begin() as session:
        cards = session.get_one(v2.Lane, lane).cards
        cards.insert(0, cards.pop())
    b = project.upgrade(b, v2)
    assert titles(b) == "abcd"
    settle(a, b)
    assert_agree(a, b)
    assert titles(b) == "cabd"

    v3 = project.release(UNORDERED)
    assert "CHECK: This drops card.lane_position, and erases the order" in project.last_revision
    a = project.upgrade(a, v3)
    assert_shape(project, a, UNORDERED)
    settle(a, b)
    assert titles(b) == "cabd"


@pytest.mark.parametrize("column", ["rank", "lane_position"])
def test_the_order_of_a_column_that_goes_is_kept_with_its_late_edits(project, column):
    v1 = project.release(UNORDERED + f"    {column}: Mapped[int | None]\n")
    a, b = project.group(v1, "a", "b")
    lane, ranks = add(a, v1.Lane()), {"e": 10, "b": -3, "d": 2, "a": None, "c": 0}
    last = add(a, *(v1.Card(title=t, lane_id=lane, **{column: n}) for t, n in ranks.items()))
    settle(a, b)
    v2 = project.release(ORDERED)
    a = project.upgrade(a, v2)
    assert titles(a) == "abcde"
    assert_shape(project, a, ORDERED)
    edit(b, v1.Card, last, **{column: 1})
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert titles(a) == "abced"


@pytest.mark.large
def test_the_positions_go_wherever_their_ref_does(project):
    v1 = project.release(ORDERED)
    (a,) = project.group(v1, "a")
    assert_shape(project, a, ORDERED)
    add(a, v1.Lane(cards=[v1.Card(title=title) for title in "ba"]))
    renamed = ORDERED.replace("lane", "pile").replace("Card", "Task")
    project.release(
        renamed, 'op.rename_ref("card", "lane", "pile")\nop.rename_table("card", "task")'
    )
    a = project.upgrade(a)
    assert_shape(project, a, renamed)
    assert query(a, "SELECT title FROM task ORDER BY pile_position") == [("b",), ("a",)]

    project.revise('op.drop_column("task", "pile_position")', "r3", "r2")
    with pytest.raises(SchemaMismatch, match="belongs to the ordered Ref pile"):
        a.upgrade(project.ini)
    project.revisions.pop().unlink()
    bare = "class Lane(Base): ...\nclass Task(Base):\n    title: Mapped[str]\n"
    assert_shape(project, project.upgrade(a, project.release(bare)), bare)
