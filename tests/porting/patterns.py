"""The names by which docs/porting.md and these tests know SQLAlchemy's patterns."""

from contextlib import contextmanager

import pytest
from sqlalchemy import select

from refobjects import DeclarationError


def pattern(name, verdict):
    """Ties a test to its row of the page. `verdict` is the heading that the row is under."""

    def tie(test):
        test.row = (verdict, name)
        return test

    return tie


def as_is(name):
    return pattern(name, "Works as it is")


def changed(name):
    return pattern(name, "Works with a change")


def refused(name):
    return pattern(name, "Refused")


def unsound(name):
    return pattern(name, "Unsound between devices")


def refusal(remedy):
    return pytest.raises(DeclarationError, match=remedy)


class Device:
    """One of two replicas."""

    def __init__(self, replica, other):
        self.replica, self._other = replica, other
        self.offline = replica.begin

    @contextmanager
    def online(self):
        """A transaction that begins with all the other's work, and reaches the other."""
        self.sync()
        with self.replica.begin() as session:
            yield session
        self.sync()

    def sync(self):
        self.replica.sync(self._other)

    def sees(self, *columns):
        """The rows, or the values of one column, in order."""
        self.sync()
        with self.replica.session() as session:
            rows = session.execute(select(*columns).order_by(*columns))
            return [tuple(row) if len(columns) > 1 else row[0] for row in rows]


def one(session, model, **values):
    return session.scalars(select(model).filter_by(**values)).unique().one()


def names(objects):
    return sorted(each.name for each in objects)
