"""An ordered list that several devices change."""

import asyncio
from itertools import count

import pytest
from sqlalchemy import select, update
from sqlalchemy.orm import selectinload

from refobjects import Replica
from refobjects.asyncio import AsyncReplica
from refobjects.testing import settle
from tests.helpers import add
from tests.lists.models import Base, Card, Lane, Note
from tests.lists.steps import cards, fill, keys, lane, named, shown, word, writing


def agreed(a, b, name="todo"):
    settle(a, b)
    return shown(b, name)


@pytest.fixture
def files(tmp_path):
    with Replica.create(tmp_path / "a.db", Base) as a:
        fill(a, todo="abcde", done="xy")
        with a.clone(tmp_path / "b.db") as b:
            yield a, b


@pytest.mark.parametrize(
    ("at", "backwards", "nulls"), [(0, True, False), (5, False, False), (2, True, True)]
)
def test_runs_made_over_several_openings_do_not_interleave(files, at, backwards, nulls):
    a, b = files
    if nulls:
        with a.begin() as session:
            session.execute(update(Card).values(lane_position=None))
        a.sync(b)
    before = shown(a)
    for step in range(3):
        for replica, run in ((a, "123"), (b, "456")):
            with Replica.open(replica.path, Base) as again, again.begin() as session:
                index, name = (at, run[-1 - step]) if backwards else (at + step, run[step])
                lane(session).cards.insert(index, Card(name=name))
    assert agreed(a, b) in [before[:at] + runs + before[at:] for runs in ("123456", "456123")]


def test_concurrent_moves_leave_an_item_once_and_other_moves_stay(a, b):
    with a.begin() as session:
        named(session, "c").move_after(None)
        named(session, "a").move_after(named(session, "b"))
    with b.begin() as session:
        lane(session).cards.append(named(session, "c"))
    assert agreed(a, b) in ("cbade", "badec")
    assert a.conflicts() == []


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
@pytest.mark.parametrize("lead", [-2, 2])
def test_the_position_that_shows_is_for_the_parent_that_shows(a, b, delivery, lead, monkeypatch):
    """The clocks are so close that the steps of the two transactions could alternate."""
    fill(a, empty="")
    a.sync(b)
    for replica, start in ((a, 0), (b, lead)):
        ticks = count(start)
        monkeypatch.setattr(
            replica._database.context, "now", lambda ticks=ticks: 4e9 + next(ticks) / 100
        )
    with a.begin(delivery) as session:  # Its key is the same there as here.
        lane(session, "empty").cards.extend([named(session, name) for name in "abc"])
    with b.begin(delivery) as session:
        lane(session, "done").cards.append(named(session, "a"))
    assert (agreed(a, b, "empty"), shown(a, "done")) in [("abc", "xy"), ("bc", "xya")]


def test_a_move_to_another_parent_writes_the_position_even_if_it_is_the_same(a, b, monkeypatch):
    fill(a, empty="")
    a.sync(b)
    before = keys(a)["a"]
    with b.begin() as session:
        lane(session, "done").cards.append(named(session, "a"))
    monkeypatch.setattr(a._database.context, "now", lambda: 4e9)
    with a.begin() as session:
        lane(session, "empty").cards.append(named(session, "a"))
    assert (agreed(a, b, "empty"), keys(b)["a"]) == ("a", before)


STALE = [
    ("l.insert(3, a)", "ecdanb", 1),
    ("l.insert(1, l.pop(3))", "eadcnb", 1),
    ("l.insert(2, l.pop(3))", "eadcnb", 1),
    ("l.append(a)", "ecdnba", 1),
    ("l.insert(0, d)", "deacnb", 1),
    ("l.sort(key=lambda card: card is a)", "ecdnba", 1),
    ("todo.cards = list(l)", "eacdnb", 0),
]


@pytest.mark.parametrize(("code", "expected", "writes"), STALE, ids=[one[0] for one in STALE])
def test_a_stale_list_undoes_nobodys_move(a, b, code, expected, writes):
    with a.session() as session:
        todo = lane(session)
        names = {card.name: card for card in todo.cards}
        with b.begin() as other:
            members = lane(other).cards
            members[:] = [members[4], members[0], *members[2:4], *cards("n"), members[1]]
        a.sync(b)
        with writing(a, writes):
            exec(code, {**names, "todo": todo, "l": todo.cards})
            session.commit()
    assert agreed(a, b) == expected


def test_a_stale_list_leaves_alone_what_has_gone_from_it(a, b):
    with a.session() as session:
        members = lane(session).cards
        with b.begin() as other:
            lane(other, "done").cards.insert(1, named(other, "b"))
            named(other, "d").delete()
        a.sync(b)
        members.insert(0, members.pop(1))
        members.reverse()
        members.insert(2, Card(name="n"))
        session.commit()
    assert (agreed(a, b), shown(b, "done")) == ("enca", "xby")


def test_a_reorder_settles_no_conflict(a, b):
    fill(a, empty="")
    add(a, Note(name="m", lane=Lane(name="notes")))
    a.sync(b)
    for replica, name in ((a, "done"), (b, "empty")):
        with replica.begin() as session:
            lane(session, name).notes += [named(session, "m", Note), Note(name="n")]
    a.sync(b)
    with a.begin() as session:
        notes = session.get_one(Lane, named(session, "m", Note).lane_id).notes
        notes[0], notes[1] = notes[1], notes[0]
    assert (word(notes), len(a.conflicts())) == ("nm", 1)


def test_a_card_comes_back_from_the_trash_between_its_old_neighbours(a, b):
    with a.begin() as session:
        deletions = [named(session, name).delete() for name in "ce"]
        lane(session).cards.extend(cards("n"))
        lane(session).cards.insert(2, Card(name="m"))
    for deletion in deletions:
        deletion.restore()
    assert agreed(a, b) == "abcmden"
    with b.begin() as session:  # They share their keys with those that took their places.
        lane(session).cards.insert(3, Card(name="1"))
        lane(session).cards.insert(7, Card(name="2"))
    assert agreed(a, b) == "abc1mde2n"


def test_a_watch_and_an_async_session(a, b):
    query = select(Lane).filter_by(name="todo").options(selectinload(Lane.cards))

    async def main():
        replica = AsyncReplica(a)
        watch = aiter(replica.watch(query))
        assert word((await anext(watch))[0].cards) == "abcde"
        async with replica.begin() as session:
            x = await session.scalar(select(Card).filter_by(name="x"))
            todo = await session.scalar(query)
            todo.cards.reverse()
            x.move_after(todo.cards[0])
        assert word(todo.cards) == word((await anext(watch))[0].cards) == "exdcba"
        await watch.aclose()

    asyncio.run(asyncio.wait_for(main(), 60))
    assert agreed(a, b) == "exdcba"
