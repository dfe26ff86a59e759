"""What is too large to sync is refused at commit, and whatever commits can be read by a peer."""

import enum

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from sqlalchemy.orm import Mapped, mapped_column
from sqlalchemy.types import UserDefinedType

from refobjects import Model, WriteRefused
from refobjects.protocol import entries, limits
from refobjects.protocol.effectors import Note, Update
from tests.helpers import add, assert_agree, column, edit, query
from tests.music import Artist, Cover


class Anything(UserDefinedType):
    """Hands SQLite whatever it is given."""

    cache_ok = True

    def get_col_spec(self):
        return "BLOB"


class Loose(Model):
    pass


class Box(Loose):
    value: Mapped[object] = mapped_column(Anything, nullable=True)


class Level(enum.IntEnum):
    HIGH = 3


class Markup(str):
    pass


def test_a_row_over_the_limit_is_refused_and_one_just_under_it_syncs(group):
    laptop, phone = group("laptop", "phone")
    with pytest.raises(WriteRefused, match="One row"):
        add(laptop, Cover(png=bytes(limits.EFFECTOR)))
    assert query(laptop, "SELECT * FROM _ro_object") == []
    add(laptop, Cover(png=bytes(limits.EFFECTOR - 100)))
    laptop.sync(phone)
    assert query(phone, "SELECT length(png) FROM cover") == [(limits.EFFECTOR - 100,)]


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
def test_a_transaction_over_the_limit_is_refused_whole(group, monkeypatch, delivery):
    laptop, phone = group("laptop", "phone")
    monkeypatch.setattr(limits, "ENTRY", 2 * limits.MiB)
    with pytest.raises(WriteRefused, match="several parts"), laptop.begin(delivery) as session:
        for _ in range(3):
            session.add(Artist(name="x" * 800_000))
            session.flush()
    assert column(laptop, Artist.id) == []
    add(laptop, Artist(name="x" * 800_000), Artist(name="y" * 800_000))
    laptop.sync(phone)
    assert len(column(phone, Artist.id)) == 2


def test_a_large_value_among_many_small_rows_syncs(group):
    laptop, phone = group("laptop", "phone")
    artists = [Artist(name="") for _ in range(limits.ROWS_PER_EFFECTOR + 10)]
    artists[2000].name = "é" * limits.DENSE_EFFECTOR
    add(laptop, *artists)
    laptop.sync(phone)
    assert column(phone, Artist.name) == column(laptop, Artist.name)


def test_whatever_commits_reaches_a_peer_unchanged(group):
    laptop, phone = group("laptop", "phone", base=Loose)
    box = add(laptop, Box())
    values = st.one_of(
        st.integers(-(2**63), 2**63 - 1),
        st.floats(),
        st.text(),
        st.binary().flatmap(lambda b: st.sampled_from([b, bytearray(b), memoryview(b)])),
        st.sampled_from([None, True, False, Level.HIGH, Markup("<b>"), "a\0b", -0.0]),
    )

    @seed(1)
    @settings(max_examples=40, database=None, deadline=None, suppress_health_check=HealthCheck)
    @given(st.lists(values, min_size=1, max_size=6))
    def commit(batch):
        add(laptop, *(Box(value=value) for value in batch))
        edit(laptop, Box, box, value=batch[0])

    commit()
    laptop.sync(phone)
    assert_agree(laptop, phone)


@pytest.mark.parametrize(
    "value",
    [
        *(Update("box", "value", bytes(16), [v]) for v in (2**63, 2**64, "\ud800", [1], object())),
        Note("x" * (limits.KEY + 1), b""),
        entries.Head(0, {}, "x" * (limits.REVISION + 1), "", True),
    ],
)
def test_what_no_peer_could_decode_is_never_encoded(value):
    with pytest.raises(WriteRefused, match="cannot be synced"):
        entries.block(value)
