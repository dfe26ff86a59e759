import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from refobjects import Replica
from tests.cli.running import data, failure, invoke, run
from tests.helpers import add, column, edit, query, remove
from tests.music import Album, Artist, Base, Cover

READERS = ["status", "check", "collect", "conflicts", "deletions", "log"]


def test_status_names_who_holds_back_a_deletion(group):
    laptop, _ = group("laptop", "phone")
    deletion = remove(laptop, Artist, add(laptop, Artist(name="Joni")))
    [line] = [line for line in run("status", laptop).splitlines() if line.startswith("phone")]
    assert "2 entries" in line and "1 deletion since" in line
    members = {member["name"]: member for member in data("status", laptop)["members"]}
    assert members["phone"]["holds_back"] == [str(deletion.id)]
    assert members["laptop"]["is_self"]


def test_check_fails_on_a_damaged_file(group):
    [laptop] = group("laptop")
    add(laptop, Album(title="Blue", artist=Artist(name="Joni")))
    assert "is sound" in run("check", laptop)
    assert data("check", laptop) == {"sound": True, "problems": []}
    with closing(sqlite3.connect(laptop.path)) as db, db:
        db.execute("DELETE FROM _ro_inref")
    for flags in ([], ["--json"]):
        result = invoke("check", laptop, *flags)
        assert result.exit_code == 1
        assert laptop.check()[0] in result.stdout


def test_a_clone_made_without_models_syncs_with_them(group, tmp_path):
    [laptop] = group("laptop")
    add(laptop, Artist(name="Joni"))
    assert data("clone", laptop, tmp_path / "new.db", "--name", "phone")["objects"] == 1
    with Replica.open(tmp_path / "new.db", Base) as phone:
        assert phone.name == "phone"
        add(phone, Artist(name="Nina"))
        phone.sync(laptop)
    assert column(laptop, Artist.name) == ["Joni", "Nina"]
    assert "already exists" in failure("clone", laptop, tmp_path / "new.db")
    assert "Admitted tablet" in run("clone", laptop, tmp_path / "tablet.db")


def test_a_backup_holds_the_data_and_admits_nobody(group, tmp_path):
    [laptop] = group("laptop")
    add(laptop, Artist(name="Joni"))
    run("backup", laptop, tmp_path / "copy.db")
    assert data("status", tmp_path / "copy.db") == data("status", laptop)
    assert len(laptop.status().members) == 1
    assert "already exists" in failure("backup", laptop, tmp_path / "copy.db")


def test_evict_finishes_the_deletions_that_waited(group):
    laptop, _ = group("laptop", "phone")
    deletion = remove(laptop, Artist, add(laptop, Artist(name="Joni")))
    assert "'phone'" in failure("evict", laptop, "fone")
    assert "finished 1 deletion" in run("evict", laptop, "phone")
    assert deletion.status == "done"
    assert "evicted or left" in run("status", laptop)


def test_evict_says_whom_to_tell(group):
    laptop, *_ = group("laptop", "phone", "hub")
    assert data("evict", laptop, "phone")["to_tell"] == ["hub"]


def test_collect(group):
    [laptop] = group("laptop")
    album = add(laptop, Album(title="Blue", artist=Artist(name="Joni"), cover=Cover()))
    assert data("collect", laptop) == {"collected": 0}
    edit(laptop, Album, album, cover=None)
    assert run("collect", laptop) == "Collected 1 object.\n"
    assert query(laptop, "SELECT * FROM cover") == []


@pytest.mark.parametrize("command", READERS)
def test_a_file_that_is_no_replica_gets_one_clear_line(command, tmp_path):
    path = tmp_path / "app.db"
    assert "no replica" in failure(command, path)
    assert not path.exists()
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE t (a)")
    assert "replica" in failure(command, path)
    path.write_text("not a database" * 100)
    assert "not a refobjects replica" in failure(command, path)


def test_the_module_runs_as_a_program(tmp_path):
    command = [sys.executable, "-m", "refobjects", "status", tmp_path / "none.db"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: ") and "Traceback" not in done.stderr
