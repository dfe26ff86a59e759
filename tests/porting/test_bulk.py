"""The quick ways of writing and reading many rows."""

import sqlite3
from uuid import uuid4

import pytest
from sqlalchemy import bindparam, delete, func, insert, lambda_stmt, select, update
from sqlalchemy.dialects import sqlite
from sqlalchemy.orm import Bundle, Mapped

from refobjects import Model, WriteRefused
from tests.porting.patterns import as_is, changed, one, refused


class Base(Model):
    pass


class Sample(Base):
    number: Mapped[int]


TABLE = Sample.__table__


@as_is("Bulk inserts, updates and deletes")
def test_bulk_writes(devices):
    laptop, phone = devices(Base)
    numbers = iter(range(100))

    def rows(**more):
        return [{"number": next(numbers), **{k: f() for k, f in more.items()}} for _ in range(2)]

    with laptop.online() as session:
        session.add_all(Sample(**row) for row in rows() + rows(id=uuid4))
        session.execute(insert(Sample), rows())
        session.execute(insert(Sample).values(rows()))
        ordered = insert(Sample).returning(Sample, sort_by_parameter_order=True)
        assert [sample.number for sample in session.scalars(ordered, rows())] == [8, 9]
        session.execute(TABLE.insert(), rows())
        session.bulk_save_objects([Sample(**row) for row in rows()], return_defaults=True)
        session.bulk_insert_mappings(Sample, rows())
    assert phone.sees(Sample.number) == list(range(16))

    with phone.online() as session:
        ids = session.scalars(select(Sample.id).order_by(Sample.number)).all()
        session.execute(update(Sample), [{"id": ids[0], "number": 100}])
        session.bulk_update_mappings(Sample, [{"id": ids[1], "number": 101}])
        by_key = TABLE.update().where(TABLE.c.id == bindparam("key"))
        session.execute(by_key, [{"key": ids[2], "number": 102}, {"key": ids[3], "number": 103}])
        upsert = sqlite.insert(Sample).values(id=ids[4], number=0)
        session.execute(upsert.on_conflict_do_update(["id"], set_={"number": 104}))
        for sample in session.scalars(select(Sample).filter_by(number=5)):
            sample.number += 100
        session.execute(delete(Sample).where(Sample.number < 100))
    assert laptop.sees(Sample.number) == list(range(100, 106))


@changed("`insert().from_select()`")
def test_an_insert_from_a_select(devices):
    laptop, phone = devices(Base)
    with laptop.online() as session:
        session.add_all([Sample(number=1), Sample(number=2)])
    with phone.online() as session:
        values = {"number": Sample.number + 10}
        with pytest.raises(WriteRefused, match="randomblob"):
            session.execute(insert(Sample).from_select(list(values), select(*values.values())))
        values["id"] = func.lower(func.hex(func.randomblob(16)))
        session.execute(insert(Sample).from_select(list(values), select(*values.values())))
    assert laptop.sees(Sample.number) == [1, 2, 11, 12]


@refused("Writing on a bare connection or cursor")
def test_writes_that_go_round_the_session(devices):
    laptop, phone = devices(Base)
    engine = laptop.replica.engine
    with pytest.raises(WriteRefused, match="session"), engine.begin() as connection:
        connection.execute(TABLE.insert(), [{"number": 1}])
    raw = engine.raw_connection()
    with pytest.raises(sqlite3.IntegrityError, match="session"):
        raw.cursor().executemany("INSERT INTO sample VALUES (?, ?)", [(uuid4().hex, 2)])
    raw.close()
    with laptop.online() as session:
        session.execute(TABLE.insert(), [{"number": 3}])
    assert phone.sees(Sample.number) == [3]


@as_is("Large results and short selects")
def test_quick_reads(devices):
    laptop, phone = devices(Base)
    with laptop.online() as session:
        session.execute(insert(Sample), [{"number": number} for number in range(5)])
    numbers, query = list(range(5)), select(TABLE.c.number).order_by(TABLE.c.number)
    with phone.replica.engine.connect() as connection:
        assert [row["number"] for row in connection.execute(query).mappings()] == numbers
        streamed = connection.execution_options(stream_results=True, compiled_cache={})
        assert [len(part) for part in streamed.execute(query).partitions(2)] == [2, 2, 1]
    raw = phone.replica.engine.raw_connection()
    assert [number for (number,) in raw.cursor().execute(str(query))] == numbers
    raw.close()
    with phone.online() as session:
        bundles = session.query(Bundle("sample", Sample.number)).order_by(Sample.number)
        assert [row.sample.number for row in bundles] == numbers
        for number in numbers:
            cached = lambda_stmt(lambda: select(Sample).where(Sample.number == number))  # noqa: B023
            assert session.scalars(cached).one() is one(session, Sample, number=number)
        for sample in session.scalars(select(Sample).execution_options(yield_per=2)):
            sample.number += 10
            session.flush()
    assert laptop.sees(Sample.number) == [10, 11, 12, 13, 14]
