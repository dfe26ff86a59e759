"""The code has not drifted from `schema/`, and what format 1 stored still opens whole."""

import shutil
import sqlite3
from contextlib import closing
from hashlib import blake2b

import pytest
from msgspec.msgpack import encode
from sqlalchemy import select

from refobjects import RefConflict, Replica, StillReferenced
from refobjects.protocol.merging import cells
from refobjects.store import file_format
from tests.files import dump
from tests.formats import outline, sample
from tests.formats.sample import BLUE, BOB, HARVEST, HEJIRA, JONI, MIX, NEIL, NINA, REVIEW
from tests.helpers import column, edit, query, remove
from tests.protocol.changes import item, update

FIRST = outline.SCHEMA / "1"


@pytest.mark.parametrize("name", outline.DESCRIPTIONS)
def test_the_code_matches_its_description(name):
    """If the change is meant, run `python -m tests.formats.outline`."""
    assert outline.DESCRIPTIONS[name]() == (outline.SCHEMA / name).read_text("utf-8")


def records(outlined):
    """The lines of each record, by the first."""
    return {text.partition("\n")[0]: text.splitlines() for text in outlined.split("\n\n")}


def test_the_tables_of_format_1_are_as_frozen_and_format_2_only_creates_more():
    frozen = (FIRST / "database.sql").read_text("utf-8")
    assert file_format.format_sql(1) == frozen
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(frozen)
        first = set(db.execute("SELECT * FROM sqlite_master"))
        file_format.migrate(db, 2)
        assert first < set(db.execute("SELECT * FROM sqlite_master"))


def test_the_records_on_the_wire_in_format_1_are_as_frozen():
    frozen, current = records((FIRST / "wire.txt").read_text("utf-8")), records(outline.wire())
    assert frozen.pop("magic RFOB, version 1") and "magic RFOB, version 2" in current
    assert {head: current.get(head) for head in frozen} == frozen


def test_the_stored_values_only_add_what_release_1_can_do_without():
    """It skips the fields that it does not know, and never reads the other records."""
    current = records(outline.values().strip())
    for head, lines in records((FIRST / "values.txt").read_text("utf-8").strip()).items():
        assert current[head][: len(lines)] == lines
        assert all(" = " in line for line in current[head][len(lines) :])


def test_the_bytes_of_each_kind_of_state_are_as_the_page_says():
    def shown(kind, base, parts):
        change = cells.decode(encode([base and [0, 0, 0, base], parts]))
        return cells.value(kind, cells.join(kind, cells.State(), change))

    assert shown("sum", 10, encode({7: [3, "2.5"], 8: [1, "-1"]})) == 11.5
    writes = {'["a"]': [1, ""], '["b"]': [1, "{}"], '["b", "c"]': [1, "[1]"]}
    assert shown("keys", '{"z": 0, "a": 1}', encode(writes)) == '{"z": 0, "b": {"c": [1]}}'
    assert shown("keys", "{}", encode({"[]": [1, "NULL"]})) is None
    seed = int.from_bytes(blake2b(b"ab", digest_size=8).digest()) >> 11
    typed = item("\x1fc\x1e01f600\x1es\x1ee\x1f", left=(seed, 3))
    both = update([(seed, 0, [item("\x1fab\x1f")]), (1, 0, [typed])])
    assert shown("text", "ab", both) == "ab c😀\x1f\x1e"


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
    assert query(phone, "PRAGMA user_version") == [(1,)]


def test_the_migration_to_format_2_changes_no_row_and_can_be_taken_back(stored):
    def rows():
        return {name: some for name, some in dump(stored).items() if some and name != "_ro_state"}

    before, tables = rows(), dump(stored).keys()
    with Replica.open(stored) as phone:
        with pytest.raises(KeyboardInterrupt), phone._database.write() as writer:
            writer.store.require_format(2)
            raise KeyboardInterrupt
        assert (dump(stored).keys(), query(phone, "PRAGMA user_version")) == (tables, [(1,)])
        with phone._database.write() as writer:
            writer.store.require_format(2)
        assert (rows(), query(phone, "PRAGMA user_version"), phone.check()) == (before, [(2,)], [])


def test_a_migrated_format_1_database_takes_its_message_and_uses_format_2(stored):
    base, _, album, _, _ = sample.models(newer=False, merging=True)
    sample.pour(stored, base)
    with Replica.open(stored, base) as phone:
        assert query(phone, "PRAGMA user_version") == [(2,)]
        assert [one.status for one in phone.deletions()] == ["cancelled", "pending"]
        assert column(phone, album.title) == ["Blue", "Harvest"]
        assert phone.apply((FIRST / "sample.message").read_bytes()).received == 8
        edit(phone, album, BLUE, title="Blue (remastered) again")
        remove(phone, album, HEJIRA).restore()
        assert column(phone, album.title) == ["Blue (remastered) again", "Hejira"]
        assert phone.check() == []
