"""Objects are named by one letter, so that a list reads as a word."""

from contextlib import contextmanager

from sqlalchemy import select

from tests.helpers import add, query
from tests.lists.models import Card, Lane


def fill(replica, **lanes):
    add(replica, *(Lane(name=name, cards=cards(word)) for name, word in lanes.items()))


def cards(word):
    return [Card(name=letter) for letter in word]


def named(session, name, model=Card):
    return session.scalars(select(model).filter_by(name=name)).unique().one()


def lane(session, name="todo"):
    return named(session, name, Lane)


def word(members):
    return "".join(one.name for one in members)


def shown(replica, name="todo"):
    with replica.session() as session:
        return word(lane(session, name).cards)


def keys(replica):
    return dict(query(replica, "SELECT name, lane_position FROM card"))


@contextmanager
def writing(replica, count):
    """The block gives exactly so many cards another place."""
    places = "SELECT id, lane_id, lane_position FROM card"
    before = query(replica, places)
    yield
    changed = set(query(replica, places)) - set(before)
    assert len(changed) == count, changed
