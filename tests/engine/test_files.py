import pytest

from refobjects import Replica, StorageError
from tests.helpers import add, column
from tests.music import Artist, Base


@pytest.mark.parametrize("suffix", ["-journal", "-wal", "-shm"])
def test_no_new_file_makes_a_journal_of_a_database(group, tmp_path, suffix):
    (a,) = group("a")
    add(a, Artist(name="Joni"))
    a.backup(travel := tmp_path / f"travel{suffix}")
    a.backup(tmp_path / "home")
    for make in (a.backup, a.clone, lambda path: Replica.create(path, Base)):
        for name in ("travel", f"home{suffix}"):
            with pytest.raises(StorageError, match="for the journal of"):
                make(tmp_path / name)
    with Replica.open(travel, Base) as kept:
        assert column(kept, Artist.name) == ["Joni"]
    assert len(a.status().members) == 1
