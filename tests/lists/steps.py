"""Objects are named by one letter, so that a list reads as a word."""

from contextlib import contextmanager

from sqlalchemy import select

from tests.helpers import add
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


def rows(replica, *columns):
    with replica.session() as session:
        return set(map(tuple, session.execute(select(*columns))))


def keys(replica):
    return dict(rows(replica, Card.name, Card.lane_position))


@contextmanager
def writing(replica, count):
    """The block gives exactly so many cards another place."""
    places = Card.id, Card.lane_id, Card.lane_position
    before = rows(replica, *places)
    yield
    changed = rows(replica, *places) - before
    assert len(changed) == count, changed
