import os
import sqlite3
import subprocess
import sys
import tracemalloc
from contextlib import closing, suppress

import pytest

from refobjects import RefObjectsError
from refobjects.adopt import adopt as adopt_database
from refobjects.adopt import kinds
from tests.cli.running import data, failure, run

SIMPLE = "CREATE TABLE t (v INT); INSERT INTO t VALUES (1);"
WRITER = """
import os, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.executescript(sys.argv[2])
print(flush=True)
sys.stdin.read()
os._exit(0)
"""
DYING = """
import os, pathlib, sys
from refobjects.adopt import adopt
adopt(*map(pathlib.Path, sys.argv[1:]), progress=lambda stage, done, _: (
    (stage, done) == ("Copying", 1) and os._exit(9)
))
"""
UNFINISHED = """PRAGMA cache_size = 1; BEGIN; UPDATE t SET v = 0;
    INSERT INTO t VALUES (zeroblob(500000));"""


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def arguments(source):
    return ["adopt", source, source.with_name("app.db"), "--models", source.with_name("models.py")]


@pytest.mark.parametrize(
    ("mode", "state"),
    [
        ("WAL", "open"),
        ("WAL", "crashed"),
        ("WAL", "copied"),
        ("WAL", "closed"),
        ("DELETE", "crashed"),
        ("DELETE", "closed"),
    ],
)
def test_all_commits_are_read_and_no_file_of_the_source_changes(
    adopt, make_source, tmp_path, mode, state
):
    source = make_source(f"PRAGMA journal_mode = {mode}; {SIMPLE}")
    command = [sys.executable, "-c", WRITER, source, f"INSERT INTO t VALUES (2); {UNFINISHED}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as app:
        app.stdout.readline()
        if state != "open":
            app.communicate()
        if state == "copied":
            os.remove(f"{source}-shm")
        elif state == "closed":
            with closing(sqlite3.connect(source)) as db:
                db.execute("SELECT * FROM t").fetchall()
        before = files(tmp_path)
        assert (len(before) == 1) == (state == "closed")
        assert adopt(source).values("T", "v") == [1, 2]
        assert files(tmp_path) == before


def test_a_locked_source(make_source, monkeypatch):
    monkeypatch.setattr("refobjects.adopt.copying.TIMEOUT", 0.05)
    source = make_source(SIMPLE)
    command = [sys.executable, "-c", WRITER, source, "BEGIN EXCLUSIVE"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as app:
        app.stdout.readline()
        assert "is locked" in failure(*arguments(source))


def test_a_path_that_looks_like_an_address(adopt, make_source, tmp_path):
    source = make_source(SIMPLE).rename(tmp_path / "my é 100%#.db")
    assert adopt(source).values("T", "v") == [1]


def test_nothing_is_overwritten(make_source, tmp_path):
    source = make_source(SIMPLE)
    for name in ("app.db", "models.py"):
        (tmp_path / name).write_text("mine")
        before = files(tmp_path)
        assert f"{name} already exists" in failure(*arguments(source))
        assert files(tmp_path) == before
        (tmp_path / name).unlink()
    new = tmp_path / "new"
    for replica, models in ((source, new), (new, source), (new, new), (f"{source}-wal", new)):
        assert "separate paths" in failure("adopt", source, replica, "--models", models)
    assert "folder is missing" in failure("adopt", source, new, "--models", tmp_path / "no/m.py")
    assert list(tmp_path.iterdir()) == [source]


def test_what_cannot_be_adopted_gets_one_clear_line(make_source, group, tmp_path):
    path = tmp_path / "given.db"
    assert "no database" in failure(*arguments(path))
    whole = make_source(f"{SIMPLE} INSERT INTO t VALUES (zeroblob(20000))").read_bytes()
    for content, message in (
        (b"", "not a SQLite database"),
        (SIMPLE.encode(), "SQL dump"),
        (whole[:10_000], "is damaged"),
        (whole[:8192] + b"\xff" * (len(whole) - 8192), "is damaged"),
        (make_source("CREATE VIEW v AS SELECT 1").read_bytes(), "no ordinary table"),
    ):
        path.write_bytes(content)
        assert message in failure(*arguments(path))
    assert "a replica already" in failure(*arguments(group("laptop")[0].path))
    assert not [*tmp_path.glob("app.db*"), *tmp_path.glob("models.py*")]


def test_an_interruption_at_any_step_leaves_nothing(make_source, tmp_path):
    source = make_source(f"{SIMPLE} CREATE TABLE u (v); INSERT INTO u VALUES (1);")
    outputs = tmp_path / "app.db", tmp_path / "models.py"
    for last in range(1, 100):
        steps = []

        def interrupt(*step, steps=steps, last=last):
            steps.append(step)
            if len(steps) == last:
                raise KeyboardInterrupt

        try:
            adopt_database(source, *outputs, progress=interrupt)
            break
        except KeyboardInterrupt:
            assert list(tmp_path.iterdir()) == [source]
    assert steps[-1] == ("Copying", 2, 2)
    assert set(tmp_path.iterdir()) == {source, *outputs}


def test_the_next_run_removes_what_a_killed_one_left(make_source, tmp_path):
    paths = make_source(SIMPLE), tmp_path / "app.db", tmp_path / "models.py"
    assert subprocess.run([sys.executable, "-c", DYING, *paths], check=False).returncode == 9
    assert len(list(tmp_path.glob("*.partial"))) == 2
    adopt_database(*paths)
    assert set(tmp_path.iterdir()) == set(paths)


def test_a_file_that_appears_meanwhile_is_kept_and_the_other_is_not_written(make_source, tmp_path):
    source, replica = make_source(SIMPLE), tmp_path / "app.db"

    def intrude(stage, done, total):
        if (stage, done) == ("Copying", 1):
            replica.write_text("mine")

    with pytest.raises(RefObjectsError, match="already exists"):
        adopt_database(source, replica, tmp_path / "models.py", progress=intrude)
    assert set(tmp_path.iterdir()) == {source, replica} and replica.read_text() == "mine"


def test_a_type_that_would_change_a_value_is_caught(make_source, monkeypatch):
    monkeypatch.setattr(kinds, "_by_values", lambda *_: kinds.Kind("int", int))
    source = make_source("CREATE TABLE t (v); INSERT INTO t VALUES ('007')")
    assert "t.v turned '007' into 7" in failure(*arguments(source))


def test_a_row_too_large_to_sync_names_its_table(make_source, monkeypatch):
    monkeypatch.setattr("refobjects.protocol.limits.EFFECTOR", 10_000)
    source = make_source("CREATE TABLE film (v); INSERT INTO film VALUES (zeroblob(20000))")
    assert "Table film cannot be adopted" in failure(*arguments(source))


def test_a_dry_run_reports_and_writes_nothing(make_source, tmp_path):
    source = make_source('CREATE TABLE "t\x1b" (class BOOL); CREATE VIEW "[b]v" AS SELECT 1')
    text = run(*arguments(source), "--dry-run")
    assert r"t\x1b.class is T.class_" in text and "view [b]v" in text and "Would write" in text
    planned = data(*arguments(source), "--dry-run")
    assert list(tmp_path.iterdir()) == [source]
    assert data(*arguments(source), "--name", "office") == planned
    assert data("status", tmp_path / "app.db")["name"] == "office"


def test_memory_does_not_grow_with_the_data(make_source, tmp_path, monkeypatch):
    monkeypatch.setattr("refobjects.adopt.filling._BATCH_BYTES", 1 << 20)
    rows = ((bytes(100_000),) for _ in range(400))
    source = make_source("CREATE TABLE t (v BLOB)", ("INSERT INTO t VALUES (?)", rows))
    tracemalloc.start()
    try:
        adopt_database(source, tmp_path / "app.db", tmp_path / "models.py")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < source.stat().st_size / 4


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_a_progress_bar(make_source):
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "refobjects", *arguments(make_source(SIMPLE))]
    shown = b""
    with subprocess.Popen(command, stderr=terminal, stdout=terminal, env={"TERM": "xterm"}) as app:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as reader, suppress(OSError):
            while chunk := reader.read(4096):
                shown += chunk
    assert app.returncode == 0 and b"Copying" in shown and b"1/1" in shown
