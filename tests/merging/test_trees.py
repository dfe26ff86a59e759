"""Acyclic references."""

import pytest
from sqlalchemy import update

from refobjects import DeclarationError, Model, Ref, RefSet, StillReferenced, WriteRefused, ref
from tests.helpers import add, column, edit, remove, settle
from tests.merging.models import Folder
from tests.merging.steps import agree, get, leftovers, shared


def parents(replica, *ids):
    return [get(replica, Folder, id, "parent_id") for id in ids]


@pytest.fixture
def crossed(a, b):
    """y was moved into x just after x was moved into y."""
    x, y = shared([a, b], Folder(name="x"), Folder(name="y"))
    edit(a, Folder, x, parent_id=y)
    b._database.context.now = lambda: a._database.context.now() + 5
    edit(b, Folder, y, parent_id=x)
    [conflict] = a.sync(b).conflicts
    assert (conflict.kind, conflict.ids, conflict.candidates) == ("cycle", (y,), (x,))
    return x, y


def test_f71_two_folders_moved_into_each_other_can_both_be_reached(a, b, crossed, tmp_path):
    x, y = crossed
    with a.clone(tmp_path / "c.db") as c:
        agree(a, b, c)
        assert (parents(c, x, y), len(c.conflicts())) == ([y, None], 1)
    assert get(a, Folder, y, "parent") is None


def test_assigning_none_settles_a_cycle(a, b, crossed):
    x, y = crossed
    edit(a, Folder, y, parent=None)
    edit(a, Folder, x, parent=None)
    agree(a, b)
    assert (parents(b, x, y), b.conflicts()) == ([None, None], [])


def test_the_hidden_move_shows_once_the_cycle_is_open(a, b, crossed):
    x, y = crossed
    with a.begin() as session:
        upper, lower = session.get_one(Folder, y), session.get_one(Folder, x)
        assert upper.parent is None
        lower.parent = None
        session.flush()
        assert upper.parent is lower
    agree(a, b)
    assert (parents(b, x, y), b.conflicts()) == ([None, x], [])


def test_a_move_within_a_broken_cycle_shows_as_it_was_made(a, b, crossed):
    x, y = crossed
    z = add(a, Folder(parent_id=y))
    edit(a, Folder, x, parent_id=z)
    agree(a, b)
    assert parents(b, x, y, z) == [z, None, y]


def test_the_hidden_value_protects_its_target_and_no_cascade_follows_it(a, b, crossed):
    x, y = crossed
    with pytest.raises(StillReferenced, match="assign it first"):
        remove(a, Folder, x)
    deletion = remove(a, Folder, y)
    settle(a, b)
    assert column(b, Folder.id) == b.conflicts() == []
    deletion.restore()
    agree(a, b)
    assert parents(b, x, y) == [y, None]
    remove(a, Folder, y)
    a.empty_trash()
    agree(a, b)
    assert [row for row in leftovers(b) if len(row) != 9] == []  # But the cancelled deletion.


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
def test_a_local_write_may_turn_a_tree_over_but_not_close_a_cycle(a, b, delivery):
    top = Folder()
    top, low = shared([a, b], top, Folder(parent=top))

    def new_cycle(session):
        one = Folder(parent=Folder())
        one.parent.parent = one
        session.add(one)

    for write in (
        lambda session: setattr(session.get_one(Folder, top), "parent_id", low),
        lambda session: session.execute(update(Folder).values(parent_id=low)),
        lambda session: session.get_one(Folder, top).merge_into(session.get_one(Folder, low)),
        new_cycle,
    ):
        with pytest.raises(WriteRefused, match="under itself"), a.begin(delivery) as session:
            write(session)
    with a.begin(delivery) as session:
        one, other = session.get_one(Folder, top), session.get_one(Folder, low)
        one.parent_id, other.parent_id = low, None
    agree(a, b)
    assert parents(b, top, low) == [low, None]


@pytest.mark.parametrize("annotation", [Ref["Node"], Ref["Other | None"], RefSet["Node"]])
def test_only_an_optional_ref_to_its_own_model_can_be_acyclic(annotation):
    class Base(Model):
        pass

    class Other(Base):
        pass

    with pytest.raises(DeclarationError, match="an optional Ref to its own model"):
        type("Node", (Base,), {"__annotations__": {"up": annotation}, "up": ref(acyclic=True)})
