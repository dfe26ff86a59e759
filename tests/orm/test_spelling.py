"""F59: a query finds a date or a time, whichever SQL wrote it."""

from datetime import UTC, datetime, time

import pytest
import sqlalchemy as sa
from sqlalchemy import func
from sqlalchemy.dialects import sqlite
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import DuplicateValue, Model, Replica
from tests.helpers import add, assert_agree, edit, query, settle


class Wrapped(sa.TypeDecorator):
    impl = sa.DateTime
    cache_ok = True


class Base(Model):
    pass


class Note(Base):
    body: Mapped[str | None]
    made: Mapped[datetime] = mapped_column(server_default=func.now())
    changed: Mapped[datetime] = mapped_column(Wrapped, default=func.now(), onupdate=func.now())
    hour: Mapped[time] = mapped_column(server_default=func.current_time())
    zoned: Mapped[datetime] = mapped_column(server_default="2024-01-02T03:04+05:30")
    short: Mapped[datetime] = mapped_column(
        sqlite.DATETIME(truncate_microseconds=True), server_default=func.now()
    )
    due: Mapped[datetime | None] = mapped_column(unique=True)


def assert_found(replica, id):
    with replica.session() as session:
        note = session.get_one(Note, id)
        for name in ("made", "changed", "hour", "zoned", "short", "due"):
            assert session.query(Note).filter_by(id=id, **{name: getattr(note, name)}).count(), name


def test_defaults_edits_and_bulk_statements_are_found_on_every_replica(group):
    a, b = group("a", "b", base=Base)
    created, edited, bulk = (add(a, Note()) for _ in range(3))
    edit(a, Note, edited, body="x", due=func.date("2030-01-01"))
    with a.begin() as session:
        session.execute(sa.update(Note).where(Note.id == bulk).values(due=func.now()))
        inserted = session.scalar(sa.insert(Note).values(body="y").returning(Note.id))
    settle(a, b)
    for id in (created, edited, bulk, inserted):
        assert_found(b, id)
    with b.session() as session:
        assert session.get_one(Note, created).zoned == datetime(2024, 1, 1, 21, 34, tzinfo=UTC)
    assert_agree(a, b)


def test_two_spellings_are_one_unique_value_and_what_is_no_date_is_kept(group):
    [a] = group("a", base=Base)
    id = add(a, Note(due=datetime(2030, 1, 1)))
    with pytest.raises(DuplicateValue):
        add(a, Note(due=func.date("2030-01-01")))
    edit(a, Note, id, due=func.lower("Soon"))
    assert query(a, "SELECT due FROM note") == [("soon",)]


def test_assigning_a_column_to_itself_respells_what_is_there(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("refobjects.orm.driver.spelling.spellings", lambda *_: {})
        with Replica.create(tmp_path / "a.db", Base) as old:
            add(old, Note())
    with Replica.open(old.path, Base) as replica, replica.begin() as session:
        found = session.query(Note).filter_by(made=session.query(Note).one().made)
        assert found.count() == 0
        session.execute(sa.update(Note).values(made=Note.made))
        assert found.count() == 1
