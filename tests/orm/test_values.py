"""Values arrive unchanged, or are refused."""

import enum
import math
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Any, Literal
from uuid import UUID

import pytest
import sqlalchemy as sa
from sqlalchemy import bindparam, func, insert, select, update
from sqlalchemy.dialects import sqlite
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Ref, WriteRefused
from refobjects.orm.declaring import describe
from tests.helpers import add, column, edit

INDIA = timezone(timedelta(hours=5, minutes=30))


class Colour(enum.Enum):
    RED = 1
    GREEN = 2


class PathType(sa.TypeDecorator):
    impl, cache_ok = sa.String, True

    def process_bind_param(self, value, dialect):
        return value and str(value)

    def process_result_value(self, value, dialect):
        return value and PurePosixPath(value)


class Percent(sa.TypeDecorator):
    impl, cache_ok = sa.Numeric(5, 2), True

    def process_bind_param(self, value, dialect):
        return value and value * 100

    def process_result_value(self, value, dialect):
        return value and value / 100


class Base(Model):
    pass


class Sample(Base):
    text: Mapped[str | None]
    integer: Mapped[int | None]
    real: Mapped[float | None]
    flag: Mapped[bool | None]
    blob: Mapped[bytes | None]
    decimal: Mapped[Decimal | None]
    money: Mapped[Decimal | None] = mapped_column(sa.Numeric(10, 2))
    wide: Mapped[Decimal | None] = mapped_column(sa.Numeric(38, 20))
    day: Mapped[date | None]
    moment: Mapped[datetime | None]
    zoned: Mapped[datetime | None] = mapped_column(sa.TIMESTAMP(timezone=True))
    short: Mapped[datetime | None] = mapped_column(sqlite.DATETIME(truncate_microseconds=True))
    clock: Mapped[time | None]
    span: Mapped[timedelta | None]
    uuid: Mapped[UUID | None]
    colour: Mapped[Colour | None]
    size: Mapped[Literal["s", "m"] | None]
    json: Mapped[Any] = mapped_column(sa.JSON, nullable=True)
    path: Mapped[PurePosixPath | None] = mapped_column(PathType)
    share: Mapped[Decimal | None] = mapped_column(Percent)


class Page(Base):
    title: Mapped[str] = mapped_column(server_default="untitled")
    token: Mapped[bytes] = mapped_column(server_default=func.randomblob(8))
    edits: Mapped[int] = mapped_column(default=0, onupdate=sa.text("edits + 1"))
    tags: Mapped[dict] = mapped_column(MutableDict.as_mutable(sa.JSON), default=dict)


KEPT = {
    "text": ["", "007", "1e5", "nul\0inside", "Ünï 🎸 '\"", "x" * 100_000],
    "integer": [0, -1, 2**63 - 1, -(2**63)],
    "real": [0.1, 3.0, 5e-324, 1.7976931348623157e308, math.inf, -math.inf],
    "flag": [True, False],
    "blob": [b"", b"\0\xff", bytes(range(256))],
    "decimal": [
        *map(Decimal, ["0.1", "1E-30", "123456789.012345", "0.000000000012345", "-Infinity"]),
        Decimal(2**63 - 1),
    ],
    "money": [Decimal("0.10"), Decimal("99999999.99"), Decimal(5)],
    "wide": [Decimal("0.1"), Decimal("1E-20")],
    "day": [date.min, date.max],
    "moment": [datetime.min, datetime(2024, 2, 29, 1, 2, 3, 4), datetime(2024, 1, 1, tzinfo=UTC)],
    "zoned": [datetime(2024, 1, 1, 2, 3, 4, 5, tzinfo=INDIA)],
    "short": [datetime(2024, 1, 1, 2, 3, 4)],
    "clock": [time.max, time(1, 2, tzinfo=INDIA)],
    "span": [timedelta(days=-3, microseconds=1)],
    "uuid": [UUID(int=0), UUID("12345678-1234-1234-1234-12345678e123")],
    "colour": [Colour.GREEN],
    "size": ["m"],
    "json": [{"a": [1, 2.5, None, 2**70], "é": {}}, [], "5", 5, 0.25, True],
    "path": [PurePosixPath("/a/b")],
    "share": [Decimal("0.1234")],
}
REFUSED = [
    ("integer", 2**63, "64 bits"),
    ("integer", math.nan, "NaN"),
    ("real", math.nan, "NaN"),
    ("real", 2**53 + 1, "15 significant digits"),
    ("decimal", Decimal("NaN"), "NaN"),
    ("decimal", Decimal("0.12345678901234567890"), "15 significant digits"),
    ("decimal", Decimal("1E+400"), "15 significant digits"),
    ("money", Decimal("1.005"), "2 places"),
    ("share", Decimal("0.12345"), "2 places"),
    ("day", datetime(2024, 1, 1, 12), r"\.date\(\)"),
    ("short", datetime(2024, 1, 1, tzinfo=UTC), "time zone would be lost"),
    ("colour", "BLUE", "Use one of 'RED', 'GREEN'"),
    ("size", "xl", "Use one of 's', 'm'"),
    ("json", 2**70, "bare number"),
]


def test_every_type_arrives_unchanged_in_creations_and_edits(group):
    a, b = group("a", "b", base=Base)
    cases = [(name, value) for name, values in KEPT.items() for value in values]
    with a.begin() as session:
        created = [Sample(**{name: value}) for name, value in cases]
        edited = [Sample() for _ in cases]
        session.add_all(created + edited)
        session.flush()
        for sample, (name, value) in zip(edited, cases, strict=True):
            setattr(sample, name, value)
    a.sync(b)

    def verify(replica):
        with replica.session() as session:
            for sample, (name, value) in zip(created + edited, cases * 2, strict=True):
                found = getattr(session.get(Sample, sample.id), name)
                assert (name, found, type(found)) == (name, value, type(value))

    verify(a)
    verify(b)


def test_every_type_comes_back_from_a_cancelled_deletion(base, group):
    columns = {name: mapped_column(Sample.__table__.c[name].type) for name in KEPT}
    copy = type("Copy", (base,), columns)

    class Pin(base):
        target: Ref[copy]

    a, b = group("a", "b", base=base)
    cases = [(name, value) for name, values in KEPT.items() for value in values]
    samples = [copy(**{name: value}) for name, value in cases]
    add(a, *samples)
    a.sync(b)
    with a.begin() as session:
        session.execute(sa.delete(copy))
    add(b, Pin(target_id=samples[0].id))
    a.sync(b)
    with a.session() as session:
        for sample, (name, value) in zip(samples, cases, strict=True):
            assert getattr(session.get(copy, sample.id), name) == value


def test_a_value_that_would_change_is_refused_however_it_is_written(mirrored):
    replica = mirrored(base=Base)
    id = add(replica, Sample())
    for name, value, reason in REFUSED:
        with pytest.raises(WriteRefused, match=f"sample.{name} cannot hold .*{reason}"):
            add(replica, Sample(**{name: value}))
        with pytest.raises(WriteRefused, match=reason):
            edit(replica, Sample, id, **{name: value})
        upsert = sqlite.insert(Sample).values(id=id)
        for statement in [
            (insert(Sample), [{}, {name: value}]),
            (insert(Sample).values([{name: None}, {name: value}]),),
            (update(Sample).values({name: value}),),
            (update(Sample), [{"id": id, name: value}]),
            (update(Sample.__table__).values({name: bindparam("v")}), {"v": value}),
            (upsert.on_conflict_do_update(["id"], set_={name: value}),),
        ]:
            with replica.begin() as session, pytest.raises(WriteRefused, match=reason):
                session.execute(*statement)
    assert column(replica, Sample.id) == [id]


def test_comparisons_may_use_values_that_could_not_be_stored(mirrored):
    replica = mirrored(base=Base)
    add(replica, Sample(money=Decimal("1.01")), Sample(money=Decimal("1.00")))
    with replica.begin() as session:
        raised = update(Sample).where(Sample.money > Decimal("1.005")).values(integer=1)
        assert session.execute(raised).rowcount == 1


def test_aware_datetimes_sort_and_compare_as_instants(mirrored):
    replica, noon = mirrored(base=Base), datetime(2024, 1, 1, 12, tzinfo=UTC)
    earlier = datetime(2024, 1, 1, 17, tzinfo=INDIA)
    add(replica, Sample(moment=noon), Sample(moment=earlier))
    with replica.session() as session:
        moments = select(Sample.moment)
        assert session.scalars(moments.order_by(Sample.moment)).all() == [earlier, noon]
        assert session.scalar(moments.where(Sample.moment == noon.astimezone(INDIA))) == noon


def test_sums_of_decimals_show_no_binary_noise(mirrored):
    replica = mirrored(base=Base)
    add(replica, Sample(decimal=Decimal("0.1")), Sample(decimal=Decimal("0.2")))
    assert column(replica, func.sum(Sample.decimal)) == [Decimal("0.3")]


def test_defaults_expressions_and_mutations_are_evaluated_once_and_replicate(group):
    a, b = group("a", "b", base=Base)
    id = add(a, Page())
    with a.begin() as session:
        session.get(Page, id).title = Page.title + "!"
    with a.begin() as session:
        page = session.get(Page, id)
        page.tags["k"] = 1
    a.sync(b)
    with b.session() as session:
        there = session.get(Page, id)
        assert (there.title, there.edits, there.tags) == ("untitled!", 2, {"k": 1})
        assert there.token == page.token


def test_a_file_has_the_same_types_under_each_version_of_sqlalchemy(base):
    class Word(base):
        weight: Mapped[float]
        text: Mapped[str] = mapped_column(sa.String(collation="nocase"))
        loud: Mapped[str] = mapped_column(sa.String(collation="NOCASE"))

    (table,) = describe.schema(base.__family__).tables
    types = ["DOUBLE", "VARCHAR COLLATE nocase", 'VARCHAR COLLATE "NOCASE"']
    assert [field.type for field in table.fields] == types
