"""A full disk and a read-only file give a clear error, and leave the database intact."""

import pytest

from refobjects import StorageError
from refobjects.engine import database
from tests.crashes.scenarios import TRACKS
from tests.files import dump, leftovers
from tests.helpers import add, assert_agree, column
from tests.music import Artist

BETWEEN_FILES = ["commit", "sync", "clone", "purge", "rejoin", "migrate"]


def refusal(fate):
    [(kind, message, traceback)] = fate.all("error")
    assert kind == "StorageError", traceback
    return message


@pytest.mark.parametrize("name", BETWEEN_FILES)
def test_a_disk_that_fills_up_at_any_point(stage, name):
    stage, limit, failures = stage(name), 20_000, 0
    while True:
        stage.reset()
        fate = stage.play(file_size=limit)
        assert leftovers(stage.folder) == []
        stage.recover(fate)
        if fate.all("end"):
            break
        assert "full" in refusal(fate)
        limit, failures = limit * 2, failures + bool(fate.all("begin"))
    assert failures


@pytest.fixture
def cramped(reopen, monkeypatch):
    """Opens a replica again, such that SQLite itself finds no room for it to grow much."""

    def configure(db, original=database.configure):
        original(db)
        pages = db.execute("PRAGMA page_count").fetchone()[0]
        db.execute(f"PRAGMA max_page_count = {pages + 10}")

    def cramp(replica):
        replica.close()
        monkeypatch.setattr(database, "configure", configure)
        return reopen(replica.path)

    return cramp


@pytest.mark.parametrize("size", [30_000, 200_000], ids=["in the log", "in the table"])
def test_sqlite_full_in_a_commit_leaves_the_session_usable(group, cramped, size):
    a, b = group("a", "b")
    add(a, Artist(name="earlier"))
    a = cramped(a)
    before = dump(a)
    with a.session() as session:
        session.add(Artist(name="x" * size))
        with pytest.raises(StorageError, match="disk is full"):
            session.commit()
        session.rollback()
        assert dump(a) == before
        session.add(Artist(name="small"))
        session.commit()
    a.sync(b)
    assert column(b, Artist.name) == ["earlier", "small"]
    assert_agree(a, b)


def test_sqlite_full_in_a_sync_applies_nothing_and_resumes(group, cramped, reopen, monkeypatch):
    a, b = group("a", "b")
    add(a, Artist(name="small"))
    add(a, Artist(name="x" * 200_000))
    b = cramped(b)
    for one, other in ((a, b), (b, a)):
        with pytest.raises(StorageError, match=r"b\.db cannot grow"):
            one.sync(other)
    assert (column(b, Artist.name), b.check()) == ([], [])
    monkeypatch.undo()
    b = reopen(b.path)
    assert b.sync(a).received == 2
    assert_agree(a, b)


MODES = {"file": (0o444, 0o777), "folder": (0o666, 0o555), "both": (0o444, 0o555)}


def play_read_only(stage, what):
    file_mode, folder_mode = MODES[what]
    stage.folder.chmod(0o755)
    for path in stage.files:
        path.chmod(folder_mode if path.is_dir() else file_mode)
    fate = stage.play(unprivileged=True)
    for path in stage.files:
        path.chmod(0o755)
    assert stage.contents() == stage.files
    return fate


@pytest.mark.parametrize("what", MODES)
def test_a_read_only_replica_can_be_read(stage, what):
    fate = play_read_only(stage("read"), what)
    assert fate.all("error") == []
    assert fate.acknowledged == [[["first", "unsynced"], 2 * (TRACKS + 2), [], []]]


@pytest.mark.parametrize("what", ["file", "folder"])
@pytest.mark.parametrize("name", BETWEEN_FILES)
def test_a_read_only_replica_refuses_writes_and_no_byte_changes(stage, name, what):
    stage = stage(name)
    fate = play_read_only(stage, what)
    assert "writable" in refusal(fate)
    stage.recover(fate)
