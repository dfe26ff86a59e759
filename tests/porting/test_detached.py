"""Objects that leave their session, and come back."""

import pickle

import pytest
from sqlalchemy.orm import (
    Mapped,
    MappedAsDataclass,
    attribute_keyed_dict,
)

from refobjects import Backrefs, Model, Ref, RefSet, backrefs, ref
from tests.porting.patterns import as_is, names, one


class Base(MappedAsDataclass, Model):
    pass


class Board(Base):
    lanes: Backrefs["Lane"] = backrefs("board", order_by="Lane.name")


class Lane(Base):
    name: Mapped[str]
    cards: Mapped[dict[str, "Card"]] = backrefs(
        "lane", collection_class=attribute_keyed_dict("name"), cascade="all, delete-orphan"
    )
    notes: Backrefs["Note"] = backrefs("lane", cascade="all, delete-orphan")
    board: Ref[Board] = ref()
    starred: RefSet["Note"] = ref(on_delete="set_null")


class Card(Base):
    name: Mapped[str]
    lane: Ref[Lane] = ref(on_delete="cascade")


class Note(Base):
    name: Mapped[str]
    lane: Ref[Lane | None] = ref(on_delete="cascade")
    stars: Mapped[set[Lane]] = backrefs("starred")


@pytest.fixture
def stocked(devices):
    laptop, phone = devices(Base)
    with laptop.online() as session:
        session.add(
            board := Board([Lane(n, {n: Card(n)}, [Note(n, stars=[])], starred=[]) for n in "ab"])
        )
    return laptop, phone, board


def copied(value):
    return pickle.loads(pickle.dumps(value))


def lanes_on(device):
    with device.online() as session:
        return [(sorted(lane.cards), names(lane.notes)) for lane in one(session, Board).lanes]


@as_is("`merge()` of an edited, detached graph")
@pytest.mark.parametrize("step", [1, -1], ids=["to a later parent", "to an earlier one"])
def test_a_merge_moves_children_and_takes_none_for_an_orphan(stocked, step):
    laptop, phone, board = stocked
    old, new = board.lanes[::step]
    old.cards[old.name].lane = old.notes[0].lane = new
    old.cards["c"] = Card("c")
    with phone.online() as session:
        session.merge(copied(board))
    assert lanes_on(laptop) == [(["c"], []), (["a", "b"], ["a", "b"])][::step]


@as_is("`merge()` of an edited, detached graph")
def test_a_merge_deletes_an_orphan_that_it_reaches_in_another_way(stocked):
    laptop, phone, board = stocked
    first, second = board.lanes
    first.starred.add(second.notes.pop())
    with laptop.online() as session:
        session.merge(board)
    assert phone.sees(Note.name) == ["a"]


@as_is("`merge()` of an edited, detached graph")
def test_a_member_of_a_dict_is_moved_by_id_whatever_its_key(stocked):
    laptop, phone, _ = stocked
    with phone.online() as session, session.no_autoflush:
        first, second = one(session, Board).lanes
        card, _ = first.cards["a"], second.cards
        card.name, card.lane_id = "renamed", second.id
        assert (sorted(first.cards), sorted(second.cards)) == ([], ["b", "renamed"])
        session.add(new := Card(""))
        del new.name
        new.lane_id, new.name = first.id, "named late"
    assert [cards for cards, _ in lanes_on(laptop)] == [["named late"], ["b", "renamed"]]


@as_is("Pickled objects and tables")
def test_a_copy_of_objects_that_hold_each_other_in_sets(stocked):
    laptop, phone, _ = stocked
    with phone.online() as session:
        lane = one(session, Lane, name="a")
        lane.starred.add(note := lane.notes[0])
        assert note.stars == {lane}
    lane = copied(lane)
    assert lane in lane.notes[0].stars
    lane.notes[0].stars.remove(lane)
    lane.name = "copied"
    with phone.online() as session:
        session.merge(lane)
    with laptop.online() as session:
        assert one(session, Lane, name="copied").starred == set()
    assert copied(Base.metadata).tables.keys() == Base.metadata.tables.keys()
