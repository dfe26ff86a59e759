"""A migration that is killed leaves the old revision whole."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from refobjects import Replica
from tests.helpers import add, assert_agree, remove, settle
from tests.migrations.project import MUSIC, values

SECOND = """
op.rename_table("artist", "band")
op.add_column("album", sa.Column("slug", sa.String(), nullable=False))
op.execute("UPDATE album SET slug = lower(title)")
"""
THIRD = """
op.add_ref("album", "producer", "band", required=True)
op.execute("UPDATE album SET producer_id = artist_id")
op.drop_ref("album", "artist")
op.drop_column("album", "title")
"""
# Each copy is upgraded by a process of its own, which kills itself just before a given statement.
# With a cache of a few pages, SQLite has written much of the transaction to disk by then.
VICTIMS = """
import os, signal, sys
from refobjects import Replica
from refobjects.migrations.running import upgrading

def upgrade(path, fatal):
    statements = []
    def trace(statement):
        statements.append(statement)
        if len(statements) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
    with Replica.open(path) as replica:
        with replica._database.borrow() as store:
            store.db.execute("PRAGMA cache_size = 4")
            store.db.set_trace_callback(trace)
        replica.upgrade("alembic.ini")
    return statements.index("COMMIT") + 1

whole, *copies = sys.argv[1:]
commit = upgrade(whole, 0)
for number, copy in enumerate(copies, 1):
    if not (child := os.fork()):
        upgrade(copy, commit * number // len(copies))
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return list(db.iterdump())


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")
def test_a_kill_at_any_point_up_to_the_commit_leaves_the_old_revision(project):
    v1 = project.release(MUSIC)
    a, b = project.group(v1, "a", "b")
    id = add(a, *(v1.Album(title=f"T{n}", artist=v1.Artist(name="x")) for n in range(20)))
    remove(a, v1.Album, id)
    a.close()
    project.revise(SECOND)
    project.revise(THIRD)
    before = dump(a.path)
    whole, *copies = (shutil.copy(a.path, project.root / f"{n}.db") for n in range(12))
    done = subprocess.run(
        [sys.executable, "-c", VICTIMS, whole, *copies, a.path],
        cwd=project.root,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [str(-signal.SIGKILL)] * 12, done.stderr
    assert (project.root / "a.db-wal").stat().st_size > 0
    assert dump(whole) != before
    for path in (*copies, a.path):
        assert dump(path) == before

    a = project.keep(Replica.open(a.path, v1.Base))
    assert a.check() == []
    add(a, v1.Album(title="After", artist=v1.Artist(name="y")))
    a, b = project.upgrade(a), project.upgrade(b)
    settle(a, b)
    assert_agree(a, b)
    assert len(values(b, "SELECT slug FROM album")) == 20


def test_an_exception_in_a_later_revision_takes_back_the_earlier(project):
    v1 = project.release(MUSIC)
    (a,) = project.group(v1, "a")
    add(a, v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    project.revise(SECOND)
    project.revise("op.execute(\"UPDATE band SET name = 'x'\")\nraise KeyboardInterrupt")
    before = dump(a.path)
    with pytest.raises(KeyboardInterrupt):
        a.upgrade(project.ini)
    assert dump(a.path) == before
    add(a, v1.Artist(name="Neil"))
    assert a.check() == []


def test_two_processes_may_upgrade_one_file_at_once(project):
    v1 = project.release(MUSIC)
    (a,) = project.group(v1, "a")
    add(a, v1.Artist(name="Joni"))
    project.revise("op.execute(\"UPDATE artist SET name = name || '!'\")")
    line = [sys.executable, "-m", "alembic", "-x", "db=a.db", "upgrade", "head"]
    both = [subprocess.Popen(line, cwd=project.root) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert values(a, "SELECT name FROM artist") == ["Joni!"]
