"""A merged column that cannot work fails at import, and says what to write instead."""

import enum
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any

import pytest
import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import DeclarationError, Model, merged, testing
from tests.helpers import add
from tests.merging.memory import two
from tests.merging.steps import get


class Colour(enum.Enum):
    RED = 1


@dataclass
class Point:
    x: int
    y: int


class Lowered(sa.TypeDecorator):
    impl = sa.Text
    cache_ok = True

    def bind_expression(self, value):
        return sa.func.lower(value)


class Options(sa.TypeDecorator):
    impl = sa.JSON
    cache_ok = True


NAMES = {**globals(), "orm": orm, "Decimal": Decimal}
TEXT, SUM = "x: Mapped[str] = merged('text')", "x: Mapped[int] = merged('sum')"
REFUSED = {
    "x: Mapped[str] = merged('words')": "Use one of 'text', 'sum', 'keys'",
    "x: Mapped[int] = merged('text')": "Note.x is merged.*, but its type, Integer, is not",
    "x: Mapped[bytes] = merged('text')": "not a string",
    "x: Mapped[str] = merged('text', sa.JSON)": "not a string",
    "x: Mapped[Colour] = merged('text')": "Enum",
    "x: Mapped[str] = merged('text', Lowered)": "in SQL",
    "x: Mapped[float] = merged('sum')": "adds exactly",
    "x: Mapped[Decimal] = merged('sum', sa.Float(asdecimal=True))": "adds exactly",
    "x: Mapped[float] = merged('sum', sa.Numeric(asdecimal=False))": "adds exactly",
    "x: Mapped[bool] = merged('sum')": "adds exactly",
    "x: Mapped[int | None] = merged('sum')": "default=0",
    "x = merged('sum', sa.Integer)": "optional",
    "x: Mapped[str] = merged('keys')": "not JSON",
    "x: Mapped[dict] = merged('keys', Options().with_variant(sa.Text, 'sqlite'))": "not JSON",
    "x: Mapped[str] = merged('text', unique=True)": "unique",
    "x: Mapped[str] = merged('text', unique=True, index=True)": "unique",
    f"{TEXT}; y: Mapped[int]; __table_args__ = (sa.UniqueConstraint('y', 'x'),)": "unique",
    "x: Mapped[int] = merged('sum', sa.CheckConstraint('x >= 0'))": "CHECK",
    f"{SUM}; __table_args__ = (sa.CheckConstraint('x >= 0'),)": "CHECK",
    f"{SUM}; y: Mapped[int]; p = orm.composite(Point, 'x', 'y')": "composite p",
    "p: Mapped[Point] = orm.composite(merged('sum', 'x'), mapped_column('y'))": "composite p",
    "x: Mapped[str] = merged('text', sa.Computed('1'))": "Computed",
    f"{SUM}; __mapper_args__ = {{'version_id_col': x}}": "version_id_col",
    f"{TEXT}; __mapper_args__ = {{'polymorphic_on': 'x'}}": "what class",
}


@pytest.mark.parametrize("body", REFUSED)
def test_it_is_refused_with_a_remedy_and_can_be_corrected(body):
    class Base(Model):
        pass

    names = NAMES | {"Base": Base}
    with pytest.raises(DeclarationError, match=REFUSED[body]):
        exec(f"class Note(Base): {body}", names)
    exec(f"class Note(Base): {TEXT}", names)


def test_a_constraint_that_is_added_later_is_refused_too():
    class Base(Model):
        pass

    class Note(Base):
        body: Mapped[str] = merged("text")

    sa.Index("one_body", Note.body, unique=True)
    with pytest.raises(DeclarationError, match="unique"):
        testing.group(Base, "a")


def test_a_table_that_does_not_replicate_cannot_merge():
    class Base(Model):
        pass

    class Plain(orm.DeclarativeBase):
        pass

    class Columns:
        __tablename__ = "draft"
        key: Mapped[int] = mapped_column(primary_key=True)
        body: Mapped[str] = merged("text")

    with pytest.raises(DeclarationError, match=r"Draft\.body .* stays on its device"):
        Base.registry.mapped(type("Draft", (Columns,), {}))
    with pytest.raises(DeclarationError, match="stays on its device"):
        type("Draft", (Columns, Plain), {})


def test_what_may_merge():
    class Base(Model):
        type_annotation_map = {dict[str, int]: Options}  # noqa: RUF012

    class Shared:
        settings: Mapped[dict[str, Any]] = merged("keys", default=dict)

    class Note(Shared, Base):
        bare: Mapped[dict | None] = merged("keys")
        own: Mapped[dict[str, int]] = merged("keys", default=dict)
        body: Mapped[Annotated[str, mapped_column(sa.String(9), index=True)]] = merged("text")
        paid: Mapped[Decimal] = merged("sum", sa.Numeric(9, 2), server_default="0")
        length: Mapped[int] = mapped_column(sa.Computed("length(body)"))

    @Base.registry.mapped
    class Archived:
        __table__ = Note.__table__.to_metadata(Base.metadata, name="archived")

    types = {column.name: type(column.type) for column in Note.__table__.columns}
    assert (types["settings"], types["bare"], types["own"]) == (sa.JSON, sa.JSON, Options)
    with two(Base) as (a, b):
        id = add(a, Note(body="one"))
        a.sync(b)
        for replica in (a, b):
            with replica.begin() as session:
                note = session.get_one(Note, id)
                note.settings[replica.name] = note.own[replica.name] = 1
                note.bare = {replica.name: 1}
                note.body += f" from {replica.name}"
        a.sync(b)
        for name in ("settings", "own", "bare"):
            assert get(b, Note, id, name) == {"a": 1, "b": 1}
        assert get(b, Note, id, "length") == len("one from a from b")
