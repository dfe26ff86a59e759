"""The shapes that an ordered Ref and its Backrefs can have."""

import re
from typing import ClassVar

import pytest
import sqlalchemy as sa
from sqlalchemy import orm, select
from sqlalchemy.ext.orderinglist import ordering_list
from sqlalchemy.orm import DynamicMapped, Mapped, WriteOnlyMapped, mapped_column

import refobjects
from refobjects import Backrefs, DeclarationError, Model, Ref, RefTypeError, backrefs, ref
from tests.helpers import add
from tests.lists.steps import named, word
from tests.orm.conftest import base  # noqa: F401

ORDERED = "lane: Ref['Lane'] = ref(ordered=True)"
REFUSED = [
    ("lanes: RefSet['Lane'] = ref(ordered=True)", "", "a RefSet cannot be ordered"),
    ("lane: Ref['Lane'] = ref(ordered=True, unique=True)", "", "Remove unique=True or ordered"),
    ("lanes: Mapped[list['Lane']] = ref()", "", "ref(ordered=True)"),
    ("lanes: RefSet['Lane'] = ref(collection_class=list)", "", "ref(ordered=True)"),
    (f"{ORDERED}; lane_position = mapped_column(sa.Integer)", "", "made by the ordered Ref lane"),
    (f"{ORDERED}; lane_position: Mapped[int]", "", "Mapped[str | None]"),
    (f"{ORDERED}; lane_position: Ref['Lane']", "", "Rename yours"),
    (f"{ORDERED}; lane_position = property(id)", "", "Rename yours"),
    (f"{ORDERED}; n = mapped_column('lane_position', sa.Text)", "", "Rename yours"),
    (ORDERED, "cards: Mapped[set['Card']] = backrefs('lane')", "Write Backrefs[Card]"),
    (ORDERED, "cards: Mapped['Card'] = backrefs('lane')", "Write Backrefs[Card]"),
    (ORDERED, "cards: Backrefs['Card'] = backrefs('lane', collection_class=keyed)", "plain list"),
    (ORDERED, "cards: Backrefs['Card'] = backrefs('lane', collection_class=counted)", "plain list"),
]


@pytest.mark.parametrize(("card", "lane", "remedy"), REFUSED)
def test_a_wrong_declaration_names_the_remedy(base, card, lane, remedy):  # noqa: F811
    names = {**vars(refobjects), **vars(orm), "sa": sa, "Base": base, "__name__": __name__}
    names |= {"keyed": orm.attribute_keyed_dict("id"), "counted": ordering_list("n")}
    with pytest.raises(DeclarationError, match=re.escape(remedy)):
        exec(f"class Lane(Base): {lane or 'pass'}\nclass Card(Base): {card}", names)


@pytest.fixture
def opened(replica_group):
    return lambda models: replica_group(models, "one")[0]


def test_every_backrefs_without_an_order_of_its_own_has_this_one(base, opened):  # noqa: F811
    class Card(base):
        name: Mapped[str]
        lane: Ref["Lane"] = ref(ordered=True)

    class Lane(base):
        cards: Backrefs[Card] = backrefs("lane")
        joined: Backrefs[Card] = backrefs("lane", lazy="joined")
        by_name: Backrefs[Card] = backrefs("lane", order_by=Card.name)
        dynamic: DynamicMapped[Card] = backrefs("lane")
        written: WriteOnlyMapped[Card] = backrefs("lane")

    replica = opened(base)
    id = add(replica, Lane(written=[Card(name=name) for name in "edc"]))
    with replica.begin() as session:
        lane = session.get_one(Lane, id)
        lane.cards.insert(1, Card(name="b"))
        session.flush()
        lane.by_name.insert(0, Card(name="z"))
        lane.written.add_all([Card(name="y"), Card(name="a")])
        lane.dynamic.append(Card(name="x"))
        session.flush()
        lane.joined.insert(0, lane.joined.pop())
        session.flush()
        session.expire(lane, ["by_name"])
        found = [lane.cards, lane.joined, lane.dynamic, session.scalars(lane.written.select())]
        assert set(map(word, found)) == {"xebdczya"}
        assert word(lane.by_name) == "abcdexyz"


def test_subclasses_share_an_order(base, opened):  # noqa: F811
    class Lane(base):
        items: Backrefs["Item"] = backrefs("lane")
        bugs: Backrefs["Bug"] = backrefs("lane")
        fixes: Backrefs["Bug"] = backrefs("sprint")

    class Item(base):
        name: Mapped[str]
        kind: Mapped[str]
        lane: Ref[Lane] = ref(ordered=True)
        __mapper_args__: ClassVar = {"polymorphic_on": "kind", "polymorphic_identity": "item"}

    class Bug(Item):
        sprint: Ref[Lane | None] = ref(ordered=True)
        __mapper_args__: ClassVar = {"polymorphic_identity": "bug"}

    class Task(Item):
        sprint: Ref[Lane | None] = ref(ordered=True)
        __mapper_args__: ClassVar = {"polymorphic_identity": "task"}

    with pytest.raises(DeclarationError, match="unique and ordered"):

        class Chore(Item):
            sprint: Ref[Lane | None]

    replica, made = opened(base), [Bug(name="a"), Item(name="b"), Task(name="c"), Bug(name="d")]
    id = add(replica, Lane(items=made, fixes=[made[0], made[3]]))
    with replica.begin() as session:
        lane, task = session.get_one(Lane, id), named(session, "c", Task)
        lane.bugs.insert(0, lane.bugs[1])
        with pytest.raises(RefTypeError, match="field="):
            task.move_after(lane.fixes[0])
        task.move_after(lane.fixes[0], field="sprint")
    with replica.session() as session:
        sprint = select(Item).where(Item.__table__.c.sprint_id == id)
        assert word(session.scalars(sprint.order_by(Item.__table__.c.sprint_position))) == "acd"
        assert word(session.get_one(Lane, id).items) == "dabc"
        assert session.scalar(select(Item.__table__.c.sprint_position).filter_by(name="b")) is None


@pytest.mark.parametrize("annotated", [False, True])
def test_dataclasses_and_mixins(opened, annotated):
    class Base(orm.MappedAsDataclass, Model):
        pass

    class Lane(Base):
        cards: Backrefs["Card"] = backrefs("lane")

    class Listed(Base):
        __abstract__ = True
        lane: Ref[Lane] = ref(ordered=True)

    class Card(Listed):
        name: Mapped[str]
        if annotated:
            lane_position: Mapped[str | None] = mapped_column(default=None)

    replica = opened(Base)
    id = add(replica, Lane([Card(name="c", lane_position="m"), Card(name="a"), Card(name="b")]))
    with replica.begin() as session:
        members = session.get_one(Lane, id).cards
        assert (word(members), members[0].lane_position) == ("cab", "m")
        members.remove(last := members[2])
        members.insert(1, last)
    with replica.session() as session:
        assert word(session.get_one(Lane, id).cards) == "cba"


def test_a_move_is_an_edit_like_any_other(base, opened):  # noqa: F811
    class Lane(base):
        cards: Backrefs["Card"] = backrefs("lane")

    class Card(base):
        edits: Mapped[int] = mapped_column(default=0, onupdate=sa.text("edits + 1"))
        lane: Ref[Lane] = ref(ordered=True)

    replica = opened(base)
    id = add(replica, Lane(cards=[Card(), Card(), Card()]))
    with replica.begin() as session:
        lane = session.get_one(Lane, id)

        @sa.event.listens_for(session, "before_flush", once=True)
        def move(*_):
            lane.cards.insert(1, lane.cards[2])

        session.add(Lane())
    with replica.session() as session:
        assert [card.edits for card in session.get_one(Lane, id).cards] == [0, 1, 0]
