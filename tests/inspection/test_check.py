"""`check()` finds damage to each kind of row, and reports it without ever raising."""

import random
import re
import sqlite3
from contextlib import closing

import pytest

from refobjects import Replica, StorageError
from refobjects.store.file_format import format_sql
from tests.files import dump
from tests.helpers import add, edit, remove, settle
from tests.music import Album, Artist, Base, Cover, Genre, Playlist, Track

OUR_TABLES = re.findall(r"CREATE TABLE (\w+)", format_sql(1))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A file with rows in every one of our tables."""
    folder = tmp_path_factory.mktemp("sound")
    a = Replica.create(folder / "a.db", Base)
    b, c, lost = (a.clone(folder / f"{name}.db") for name in ("b", "c", "lost"))
    add(lost, Artist(name="replayed"))
    a.evict("lost")
    lost.rejoin(a)
    saved, x, y, doomed = (add(a, Artist(name=name)) for name in ("saved", "x", "y", "doomed"))
    blue = Album(title="Blue", artist=Artist(name="Joni"), cover=Cover(), genre=Genre(name="Folk"))
    add(a, Playlist(tracks=[Track(name="River", album=blue)]))
    child = add(a, Album(title="child", artist_id=doomed))
    settle(a, b, c, lost)
    a.subscribe(lambda change: None)
    remove(a, Artist, saved)
    add(b, Album(title="saves it", artist_id=saved))
    edit(a, Album, blue.id, artist_id=x, title="Bluer")
    edit(b, Album, blue.id, artist_id=y)
    remove(a, Album, child)
    remove(a, Artist, doomed)
    a.sync(b)
    for name in ("never arrives", "early"):
        lost.sync(c)
        add(c, Artist(name=name))
    a.apply(c.changes(since=lost.summary()))
    assert a.check() == []
    for replica in (a, b, c, lost):
        replica.close()
    return a.path


def artist(name):
    id = f"(SELECT id FROM artist WHERE name = '{name}')"
    return f"(SELECT number FROM _ro_object WHERE lower(hex(id)) = {id})"


ME = "(SELECT member FROM _ro_identity)"
FIRST = "(SELECT min(position) FROM _ro_log)"
DAMAGE = {
    "DELETE FROM _ro_state": "state or identity cannot be read",
    "UPDATE _ro_state SET writing = 1": "guards are open",
    "UPDATE _ro_state SET next_object = 2": "would be given again",
    "UPDATE _ro_state SET clock = 5": "clock is behind",
    "UPDATE _ro_state SET commits = 1": "commit that has not happened",
    "UPDATE _ro_state SET sole_peer = 5": "no member",
    "DELETE FROM _ro_identity": "state or identity cannot be read",
    "INSERT INTO _ro_identity SELECT * FROM _ro_identity": "state or identity cannot be read",
    "UPDATE _ro_identity SET schema = '{'": "state or identity cannot be read",
    "UPDATE _ro_identity SET member = 5": "not among the members",
    "UPDATE _ro_identity SET member = (SELECT id FROM _ro_member WHERE name = 'b')": "secret",
    "UPDATE _ro_identity SET group_id = x'01'": "group's id",
    "DELETE FROM _ro_local": "secret is missing",
    "INSERT INTO _ro_local VALUES ('unconfirmed:5', x'c1')": "admission cannot be read",
    "DELETE FROM _ro_member WHERE name = 'b'": "never applied",
    f"UPDATE _ro_member SET counter = counter + 1 WHERE id = {ME}": "exactly the unstable entries",
    f"UPDATE _ro_member SET stable = counter WHERE id = {ME}": "stable but was not purged",
    f"UPDATE _ro_member SET hash = hash + 1 WHERE id = {ME}": "hash chain",
    "UPDATE _ro_member SET stable_hash = stable_hash + 1": "hash chain",
    "UPDATE _ro_member SET report = x'810505' WHERE name = 'c'": "entries that are not here",
    "UPDATE _ro_member SET past = x'80' WHERE name = 'b'": "latest entry",
    "UPDATE _ro_member SET early = x'c1'": "a member cannot be read",
    "UPDATE _ro_member SET admitted = 999 WHERE name = 'c'": "entry that admitted 'c'",
    "UPDATE _ro_member SET sponsor = 0, admitted = 0": "one founder",
    "UPDATE _ro_member SET evicting = 0": "evicted, but by no entry",
    "UPDATE _ro_member SET cut = 99 WHERE cut NOT NULL": "saw entries that are not here",
    f"UPDATE _ro_member SET cut = 0 WHERE id = {ME}": "eviction of its sponsor",
    "UPDATE _ro_note SET member = 5": "note belongs to no member",
    f"DELETE FROM _ro_log WHERE position = {FIRST}": "exactly the unstable entries",
    "UPDATE _ro_log SET data = CAST(replace(data, 'Bluer', 'Redder') AS BLOB)": "hash chain",
    f"UPDATE _ro_log SET hash = hash + 1 WHERE position = {FIRST}": "hash chain",
    f"UPDATE _ro_log SET position = 9999 WHERE position = {FIRST}": "out of order",
    f"UPDATE _ro_log SET pieces = 0 WHERE position = {FIRST}": "cut wrongly",
    f"INSERT INTO _ro_log VALUES (0, {ME}, 1, 0, 1, 0, x'00')": "entry that is stable",
    "UPDATE _ro_held SET data = x'00'": "held entry 2 of 'c' does not match its hash",
    "UPDATE _ro_held SET piece = 3": "held entry is cut wrongly",
    "DELETE FROM _ro_run": "record of runs",
    f"INSERT INTO _ro_run VALUES ({ME}, 999, 0)": "run starts with an entry that was never",
    "DELETE FROM _ro_key WHERE field = 'title'": "no number in _ro_key",
    "UPDATE _ro_key SET many = NOT many WHERE field = 'tracks'": "wrong kind of field",
    f"DELETE FROM _ro_object WHERE number = {artist('replayed')}": "a row is no visible object",
    f"DELETE FROM _ro_object WHERE number = {artist('x')}": "names a missing object",
    f"UPDATE _ro_object SET shown = 0 WHERE number = {artist('x')}": "refers to a parked object",
    "UPDATE _ro_object SET shown = 1": "a hidden object is shown",
    "UPDATE _ro_object SET model = 999 WHERE shown": "has no model",
    "UPDATE _ro_object SET id = substr(id, 2)": "malformed id",
    "UPDATE _ro_object SET counter = 999": "never applied",
    "DELETE FROM _ro_parked": "has no value for name",
    "UPDATE _ro_parked SET object = object + 999": "belongs to a missing object",
    f"UPDATE _ro_parked SET object = {artist('x')}": "parked value in a known field",
    "UPDATE _ro_stamp SET object = 999": "belongs to a missing object",
    f"UPDATE _ro_stamp SET object = {artist('x')}": "field of another model",
    "UPDATE _ro_stamp SET stamp = 1 << 62": "clock is behind",
    "UPDATE _ro_stamp SET counter = 999": "never applied",
    f"DELETE FROM _ro_outref WHERE target = {artist('saved')}": "a live inref has no outref",
    "UPDATE _ro_outref SET time = -time": "not the latest",
    f"UPDATE _ro_outref SET target = 999 WHERE target = {artist('x')}": "names a missing object",
    f"DELETE FROM _ro_inref WHERE target = {artist('saved')}": "an outref has no live inref",
    "UPDATE _ro_inref SET drop_author = NULL, drop_counter = NULL": "a live inref has no outref",
    "UPDATE _ro_inref SET drop_counter = 1 WHERE drop_author": "outlives its stable drop",
    "UPDATE _ro_inref SET drop_counter = NULL": "half dropped",
    "UPDATE _ro_inref SET loose = 5": "awaits an author who is no member",
    "DELETE FROM _ro_conflict": "conflict in artist is not recorded",
    "INSERT OR IGNORE INTO _ro_conflict SELECT source, field FROM _ro_outref": "there is none",
    "DELETE FROM _ro_deletion WHERE cause IS NULL": "hidden by no pending deletion",
    "UPDATE _ro_deletion SET cause = x'c1' WHERE cause NOT NULL": "cause that cannot be read",
    "UPDATE _ro_deletion SET counter = counter - 1": "does not hold its dot",
    "UPDATE _ro_deletion SET size = 0": "hides more objects than it named",
    "UPDATE _ro_deletion SET model = 'nothing'": "no object of a known model",
    "DELETE FROM _ro_hidden": "parked for no reason",
    f"INSERT INTO _ro_hidden SELECT {artist('x')}, min(deletion) FROM _ro_hidden": "a hidden one",
    "UPDATE _ro_reliance SET relied = 999, deletion = 998": "names a missing deletion",
    "UPDATE _ro_reliance SET relied = (SELECT number FROM _ro_deletion WHERE cause NOT NULL)": (
        "one that is not pending"
    ),
    "UPDATE _ro_feed SET change = x'c1'": "feed cannot be read",
    "UPDATE _ro_feed SET commits = commits + 999": "commit that has not happened",
    "DELETE FROM artist WHERE name = 'replayed'": "a visible object has no row",
    "DELETE FROM artist WHERE name = 'saved'": "dangling foreign key",
    "INSERT INTO artist (id, name) VALUES ('intruder', '')": "a row is no visible object",
    "UPDATE album SET artist_id = (SELECT id FROM artist WHERE name = 'Joni')": "not the latest",
    "UPDATE album SET genre_id = NULL": "genre_id is not the latest outref",
    "DELETE FROM playlist_tracks": "an outref of tracks has no element",
    "UPDATE playlist_tracks SET target_id = 'other'": "an element of tracks has no outref",
    "DROP TRIGGER _ro_guard_update_album": "guard trigger",
    "DROP TABLE playlist_tracks": "playlist_tracks is missing",
    "DROP TABLE _ro_inref": "_ro_inref is missing",
    "DROP TABLE _ro_key": "_ro_key is missing",
    "DROP INDEX _ro_inref_dropped": "_ro_inref_dropped is missing",
    "ALTER TABLE _ro_member DROP COLUMN place": "_ro_member is missing or changed",
    "ALTER TABLE artist ADD COLUMN extra": "altered outside a migration",
    """PRAGMA writable_schema = ON;
    UPDATE sqlite_master SET sql = replace(sql, 'REFERENCES album', 'REFERENCES genre');
    PRAGMA writable_schema = RESET; CREATE TABLE t (x)""": "no foreign key",
}


def test_every_table_has_rows_and_a_case(sound):
    rows = dump(sound)
    assert [table for table in OUR_TABLES if not rows[table]] == []
    targets = {re.search(r"(UPDATE|FROM|INTO|TABLE|INDEX|TRIGGER) (\w+)", s)[2] for s in DAMAGE}
    assert set(OUR_TABLES) <= targets


def test_a_write_that_damages_nothing_is_not_reported(damaged):
    assert damaged("UPDATE _ro_member SET heard_at = heard_at + 1") == []


@pytest.mark.parametrize("statement", DAMAGE, ids=lambda statement: statement[:70])
def test_damage_is_named(damaged, statement):
    assert DAMAGE[statement] in "\n".join(damaged(statement))


@pytest.mark.parametrize("table", OUR_TABLES)
def test_any_value_in_any_column_is_survived_and_a_wrong_type_is_found(damage_each_column, table):
    damage_each_column(table)


def test_overwritten_pages_are_reported(sound, tmp_path):
    rng, content = random.Random(1), sound.read_bytes()
    with closing(sqlite3.connect(sound)) as db:
        roots = [page for (page,) in db.execute("SELECT rootpage FROM sqlite_master") if page]
    for page in rng.sample(roots, 20):
        at = (page - 1) * 4096
        path = tmp_path / f"{page}.db"
        path.write_bytes(content[:at] + rng.randbytes(4096) + content[at + 4096 :])
        with Replica.open(path) as replica:
            assert "SQLite finds the file damaged" in replica.check()[0]


@pytest.mark.parametrize("statement", ["DELETE FROM _ro_identity", "DELETE FROM _ro_key"])
def test_other_calls_on_a_damaged_file_say_that_it_is(damaged, tmp_path, statement):
    damaged(statement)
    with pytest.raises(StorageError, match="is damaged"):
        Replica.open(tmp_path / "copy.db", Base)
