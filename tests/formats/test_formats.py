"""The code has not drifted from `schema/`, and what format 1 stored still opens whole."""

import shutil

import pytest
from sqlalchemy import select

from refobjects import RefConflict, Replica, StillReferenced
from refobjects.store import file_format
from tests.formats import outline, sample
from tests.formats.sample import BLUE, BOB, HARVEST, HEJIRA, JONI, MIX, NEIL, NINA, REVIEW
from tests.helpers import column

FIRST = sample.FOLDER.parent / "1"


@pytest.mark.parametrize(
    ("name", "current"),
    [
        ("database.sql", file_format.format_sql),
        ("wire.txt", outline.wire),
    ],
)
def test_the_code_matches_the_frozen_format(name, current):
    assert current() == (sample.FOLDER / name).read_text("utf-8")


def test_the_stored_values_only_add_what_release_1_can_do_without():
    """It skips the fields that it does not know, and never reads the other records."""
    current = outline.values()
    assert current == (sample.FOLDER.parent / "values.txt").read_text("utf-8")
    records = {text.partition("\n")[0]: text.strip() for text in current.strip().split("\n\n")}
    for frozen in (FIRST / "values.txt").read_text("utf-8").strip().split("\n\n"):
        head, lines = frozen.partition("\n")[0], frozen.splitlines()
        now = records[head].splitlines()
        assert now[: len(lines)] == lines
        assert all(" = " in line for line in now[len(lines) :])


@pytest.fixture
def stored(tmp_path):
    return shutil.copy(FIRST / "sample.sqlite", tmp_path / "phone.db")


def test_a_format_1_database_opens_whole(stored):
    base, artist, album, shelf, _ = sample.models(newer=False)
    with Replica.open(stored, base) as phone, phone.session() as session:
        assert phone.check() == []
        assert column(phone, artist.name) == ["Bob", "Ella", "Joni", "Neil"]
        blue = session.get(album, BLUE)
        assert (blue.price, blue.released, blue.art) == (sample.PRICE, sample.RELEASED, sample.ART)
        assert session.get(shelf, MIX).albums == {blue}

        (conflict,) = phone.conflicts()
        assert (conflict.ids, set(conflict.candidates)) == ((BLUE,), {JONI, BOB})
        with pytest.raises(RefConflict):
            _ = blue.artist

        cancelled, pending = phone.deletions()
        assert (cancelled.object_id, cancelled.status) == (NEIL, "cancelled")
        assert (cancelled.cancelled_by.author, cancelled.cancelled_by.source_id) == (
            "phone",
            HARVEST,
        )
        assert (pending.object_id, pending.status, pending.waiting_for) == (
            NINA,
            "pending",
            ["lost"],
        )

        with pytest.raises(StillReferenced) as refusal:
            blue.delete()
        assert [(r.table, r.id) for r in refusal.value.referrers] == [("review", REVIEW)]


def test_parked_format_1_data_shows_under_the_models_that_know_it(stored):
    base, artist, _, _, review = sample.models(newer=True)
    sample.pour(stored, base)
    with Replica.open(stored, base) as phone, phone.session() as session:
        assert phone.check() == []
        assert session.get(artist, JONI).country == "CA"
        assert session.execute(select(review.text, review.album_id)).all() == [("Très bien", BLUE)]


def test_a_format_1_message_applies(stored):
    base, _, album, _, _ = sample.models(newer=False)
    with Replica.open(stored, base) as phone, phone.session() as session:
        assert phone.apply((FIRST / "sample.message").read_bytes()).received == 8
        assert phone.check() == phone.conflicts() == []
        albums = {a.id: (a.title, a.art, a.artist.name) for a in session.scalars(select(album))}
        assert albums == {
            BLUE: ("Blue (remastered)", sample.ART, "Joni"),
            HEJIRA: ("Hejira", sample.ART, "Joni"),
        }
        members = {member.name: member.active for member in phone.status().members}
        assert members == {"laptop": True, "phone": True, "lost": False, "tablet": False}
