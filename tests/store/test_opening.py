"""Creating, opening, cloning and closing, and files that are not what they should be."""

import os
import sqlite3
import threading
from contextlib import closing

import pytest

from refobjects import RefObjectsError, Replica, SchemaMismatch, StorageError
from tests.files import dump, execute, leftovers, members
from tests.helpers import add, assert_agree, column, query, remove
from tests.music import Artist, Base


def test_a_new_replica_is_one_file_that_keeps_its_name_and_work(tmp_path):
    path = tmp_path / "laptop.db"
    with Replica.create(path, Base) as laptop:
        add(laptop, Artist(name="Joni"))
    assert list(tmp_path.iterdir()) == [path]
    with Replica.open(str(path), Base) as laptop:
        assert (laptop.name, laptop.path, members(laptop)) == ("laptop", path, ["laptop"])
        assert column(laptop, Artist.name) == ["Joni"]
        assert laptop.check() == []


@pytest.mark.parametrize("name", ["a b.db", "100%?#x=1&.db", 'émilie\'s "file"', "file:x", "[a]*"])
def test_any_file_name_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with Replica.create(name, Base, name="a") as a, a.clone(f"{name}2", name="b") as b:
        add(b, Artist(name="Joni"))
        a.sync(b.path)
        assert column(a, Artist.name) == ["Joni"]
    assert sorted(os.listdir()) == [name, f"{name}2"]


def test_create_and_clone_never_overwrite(group, tmp_path):
    (a,) = group("a")
    precious, before = tmp_path / "precious.db", dump(a)
    precious.write_bytes(b"mine")
    with pytest.raises(StorageError, match="already exists"):
        Replica.create(precious, Base)
    with pytest.raises(StorageError, match="already exists"):
        a.clone(precious)
    assert precious.read_bytes() == b"mine"
    assert dump(a) == before


def test_of_several_racing_creators_exactly_one_wins(tmp_path):
    barrier, made, refused = threading.Barrier(4), [], []

    def create():
        barrier.wait()
        try:
            made.append(Replica.create(tmp_path / "app.db", Base))
        except StorageError as error:
            refused.append(str(error))

    threads = [threading.Thread(target=create) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(made) == 1
    assert ["already exists" in message for message in refused] == [True] * 3
    with made[0] as winner:
        add(winner, Artist(name="Joni"))
    assert leftovers(tmp_path) == []


def test_a_missing_folder_is_named(group, tmp_path):
    (a,) = group("a")
    with pytest.raises(StorageError, match="folder exists"):
        Replica.create(tmp_path / "nowhere" / "x.db", Base)
    with pytest.raises(StorageError, match="folder exists"):
        a.clone(tmp_path / "nowhere" / "x.db")
    assert members(a) == ["a"]


@pytest.mark.parametrize("name", ["", "x" * 201, "line\nbreak", "\x1b[31m", 7, "b"])
def test_a_bad_or_taken_name_admits_nobody(group, tmp_path, name):
    a, _ = group("a", "b")
    before = dump(a)
    with pytest.raises(RefObjectsError, match=r"name is 1 to 200|already has a member"):
        a.clone(tmp_path / "new.db", name=name)
    assert dump(a) == before
    assert not (tmp_path / "new.db").exists()
    assert leftovers(tmp_path) == []


def test_the_journal_of_a_deleted_file_is_not_played_into_a_new_one(group, tmp_path):
    (a,) = group("a")
    add(a, Artist(name="from the old file"))
    (tmp_path / "new.db-wal").write_bytes((tmp_path / "a.db-wal").read_bytes())
    with Replica.create(tmp_path / "new.db", Base) as new:
        assert (new.name, column(new, Artist.name), new.check()) == ("new", [], [])


def test_opening_a_missing_file_or_a_folder_creates_nothing(tmp_path):
    for path in (tmp_path / "typo.db", tmp_path):
        with pytest.raises(StorageError, match="no replica at"):
            Replica.open(path, Base)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("kind", ["empty", "text", "sqlite"])
def test_a_file_that_is_no_replica_is_refused_and_left_alone(group, tmp_path, kind):
    (a,) = group("a")
    path = tmp_path / "other.db"
    path.write_bytes(b"Dear diary, " * 500 if kind == "text" else b"")
    if kind == "sqlite":
        execute(path, "CREATE TABLE t (x); INSERT INTO t VALUES (1)")
    before = (path.read_bytes(), dump(a))
    for attempt in (Replica.open, a.sync, a.rejoin):
        with pytest.raises(StorageError, match="not a refobjects replica"):
            attempt(path)
    assert (path.read_bytes(), dump(a)) == before
    assert [file.name for file in tmp_path.glob("other*")] == ["other.db"]


@pytest.mark.parametrize(
    ("version", "error", "remedy"),
    [(3, SchemaMismatch, "Upgrade refobjects"), (0, StorageError, "user_version = 1")],
)
def test_another_file_format_is_refused_and_left_alone(group, version, error, remedy):
    a, b = group("a", "b")
    b.close()
    execute(b, f"PRAGMA user_version = {version}")
    before = (b.path.read_bytes(), dump(a))
    for attempt in (Replica.open, a.sync):
        with pytest.raises(error, match=remedy):
            attempt(b.path)
    assert (b.path.read_bytes(), dump(a)) == before


def test_a_cut_file_is_called_damaged(group):
    (a,) = group("a")
    a.close()
    os.truncate(a.path, a.path.stat().st_size // 2)
    with pytest.raises(StorageError, match="is damaged"):
        Replica.open(a.path, Base)


@pytest.mark.parametrize(
    "script",
    [
        "DROP TRIGGER _ro_guard_delete_artist",
        "ALTER TABLE artist ADD COLUMN extra",
        "CREATE UNIQUE INDEX strict ON artist (name)",
        "CREATE TABLE fan (artist_id REFERENCES artist (id))",
        "DROP TABLE playlist",
    ],
)
def test_tables_changed_by_another_program_are_refused(group, script):
    (a,) = group("a")
    execute(a, script)
    with pytest.raises(SchemaMismatch, match="changed by another program"):
        Replica.open(a.path, Base)


def test_a_replica_without_models_syncs_clones_and_checks(group, tmp_path):
    a, b = group("a", "b")
    remove(a, Artist, add(a, Artist(name="gone")))
    add(a, Artist(name="Joni"))
    with Replica.open(b.path) as bare:
        bare.sync(a)
        assert (bare.check(), bare.status().objects) == ([], 1)
        bare.clone(tmp_path / "c.db").close()
        with pytest.raises(RefObjectsError, match="needs the models"):
            bare.session()
    with Replica.open(tmp_path / "c.db", Base) as c:
        assert_agree(a, b, c)


def test_a_closed_replica_says_so(group):
    a, b = group("a", "b")
    a.close()
    a.close()
    for call in (a.status, a.summary, a.check, lambda: b.sync(a), lambda: add(a, Artist(name=""))):
        with pytest.raises(StorageError, match="closed"):
            call()


def test_a_lock_held_too_long_is_explained(group):
    (a,) = group("a")
    with closing(sqlite3.connect(a.path)) as other, Replica.open(a.path, Base, timeout=0) as hasty:
        other.execute("BEGIN IMMEDIATE")
        assert column(hasty, Artist.name) == []
        with pytest.raises(StorageError, match="locked by another writer"):
            add(hasty, Artist(name="Joni"))
        other.rollback()
        add(hasty, Artist(name="Joni"))


def test_a_copy_in_another_journal_mode_goes_back_to_wal(group, tmp_path):
    (a,) = group("a")
    query(a, "VACUUM INTO ?", str(tmp_path / "copy.db"))
    with Replica.open(tmp_path / "copy.db", Base) as copy:
        assert query(copy, "PRAGMA journal_mode") == [("wal",)]
