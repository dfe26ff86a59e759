"""A move costs the same in a long list as in a short one. Work is counted, not timed."""

import sys
from collections import Counter

import pytest
from sqlalchemy import insert

from refobjects import Replica
from tests.helpers import add
from tests.lists.models import Base, Card, Lane


def remove_and_insert(members, one, other):
    members.remove(one)
    members.insert(1, one)


def swap(members, one, other):
    members[1], members[-2] = members[-2], members[1]


MOVES = [
    remove_and_insert,
    swap,
    lambda members, one, other: members.insert(members.index(other), one),
    lambda members, one, other: members.append(Card(name="n")),
    lambda members, one, other: one.move_after(other),
]


def cost(session, move, *arguments):
    """The lines of Python, the steps of SQLite, and the rows that it wrote."""
    counts, db = Counter(), session.connection().connection.dbapi_connection

    def line(*_):
        counts["lines"] += 1
        return line

    db.set_progress_handler(lambda: counts.update(["steps"]), 20)
    rows, tracer = db.total_changes, sys.gettrace()
    sys.settrace(line)
    try:
        move(*arguments)
        session.commit()
    finally:
        sys.settrace(tracer)
        db.set_progress_handler(None, 0)
    return {**counts, "rows": db.total_changes - rows}


def costs(folder, length):
    found = []
    with Replica.create(folder / f"{length}.db", Base) as replica:
        id = add(replica, Lane(name="long"))
        with replica.begin() as session:
            session.execute(insert(Card), [{"name": "", "lane_id": id}] * length)
        with (
            replica.clone(folder / f"{length}-peer.db") as peer,
            replica.session(expire_on_commit=False) as session,
        ):
            lane = session.get_one(Lane, id)
            members = lane.cards
            with peer.begin() as other:  # So that the session has seen a sync land.
                other.add(Lane(name="new"))
            for move in [MOVES[0], *MOVES, MOVES[-1]]:
                if len(found) == len(MOVES) + 1:
                    session.expire(lane, ["cards"])
                replica.sync(peer)
                summary = peer.summary()
                found.append(cost(session, move, members, members[-3], members[2 + len(found) % 2]))
                found[-1]["bytes"] = len(replica.changes(summary))
    return found[1:]


@pytest.mark.parametrize("length", [1500, pytest.param(10_000, marks=pytest.mark.large)])
def test_a_move_costs_what_it_does_in_a_list_of_ten(tmp_path, length):
    for short, long in zip(costs(tmp_path, 10), costs(tmp_path, length), strict=True):
        assert long["rows"] == short["rows"]
        assert long["bytes"] < short["bytes"] + 20
        assert long["lines"] < short["lines"] + 1000
        assert long["steps"] < short["steps"] * 1.2
