"""`backup()` copies a replica that is in use."""

import stat

import pytest

from refobjects import StorageError
from tests.files import dump, execute, leftovers
from tests.helpers import add, column
from tests.music import Artist


def test_a_backup_is_one_file_with_every_commit_and_the_users_own_tables(group, reopen, tmp_path):
    a, _ = group("a", "b")
    execute(a, "CREATE TABLE setting (value); INSERT INTO setting VALUES (1)")
    add(a, Artist(name="committed"))
    before = dump(a)
    with a.session() as session:
        session.add(Artist(name="not committed"))
        session.flush()
        a.backup(tmp_path / "copy.db")
    assert [path.name for path in tmp_path.glob("copy*")] == ["copy.db"]
    assert dump(tmp_path / "copy.db") == dump(a) == before
    copy = reopen(tmp_path / "copy.db")
    assert (copy.name, column(copy, Artist.name), copy.check()) == ("a", ["committed"], [])


def test_a_backup_is_as_private_as_its_original(group, tmp_path):
    (a,) = group("a")
    a.path.chmod(0o600)
    a.backup(tmp_path / "copy.db")
    assert stat.S_IMODE((tmp_path / "copy.db").stat().st_mode) == 0o600


def test_a_backup_overwrites_nothing(group, tmp_path):
    a, b = group("a", "b")
    for path in (a.path, b.path):
        with pytest.raises(StorageError, match="already exists"):
            a.backup(path)
    assert (b.name, leftovers(tmp_path)) == ("b", [])
