"""`Replica.open(path, Base, create=True, upgrade=True)`."""

import os
import sqlite3
import sys
from contextlib import closing, contextmanager

import pytest

from refobjects import Replica, SchemaMismatch, StorageError
from refobjects.engine import files
from refobjects.membership.identities import Identity
from refobjects.migrations.running import rehearsal
from refobjects.sync.attempt import Attempt
from tests.helpers import add, column, query
from tests.memory import child
from tests.migrations.project import MUSIC
from tests.music import Artist, Base

LATER = MUSIC + "    year: Mapped[int | None]\n"
COUNTING = """
op.add_column("album", sa.Column("year", sa.Integer()))
op.execute("UPDATE artist SET name = name || '!'")
"""
forks = pytest.mark.skipif(sys.platform != "linux", reason="the processes are forked")


def start(path, base=Base, **options):
    return Replica.open(path, base, create=True, upgrade=True, **options)


def listing(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_it_creates_once_and_then_opens(tmp_path):
    with start(tmp_path / "app.db", name="laptop") as first:
        add(first, Artist(name="Joni"))
    with start(tmp_path / "app.db", name="other") as second:
        assert (second.name, column(second, Artist.name)) == ("laptop", ["Joni"])


def test_options_that_could_do_nothing_are_refused(tmp_path):
    for options in ({"create": True}, {"upgrade": True}):
        with pytest.raises(TypeError, match="need the models"):
            Replica.open(tmp_path / "app.db", **options)
    with pytest.raises(TypeError, match="Pass create=True"):
        Replica.open(tmp_path / "app.db", Base, name="laptop")
    with pytest.raises(StorageError, match="no replica at"):
        Replica.open(tmp_path / "app.db", Base, upgrade=True)


def foreign(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE mine (n)")


def beside(ending):
    return lambda path: path.with_name(path.name + ending).write_bytes(b"work")


def begun_join(path):
    Attempt(path, "phone", lambda: Identity(1, b"secret"), "token").save()


@pytest.mark.parametrize(
    ("leave", "told"),
    [
        (lambda path: path.touch(), "it is empty"),
        (lambda path: (path.touch(), beside("-wal")(path)), "it is empty"),
        (lambda path: path.write_text("A letter. " * 99), "nor a SQLite database"),
        (foreign, "refobjects adopt"),
        (lambda path: path.mkdir(), "no replica at"),
        (lambda path: path.symlink_to("unmounted/app.db"), "no replica at"),
        (beside("-wal"), "app.db-wal is still there"),
        (beside("-journal"), "app.db-journal is still there"),
        (begun_join, r"Call Replica.join\(\) again"),
    ],
)
def test_it_never_creates_over_what_is_there(tmp_path, leave, told):
    leave(tmp_path / "app.db")
    before = listing(tmp_path)
    with pytest.raises(StorageError, match=told):
        start(tmp_path / "app.db")
    assert listing(tmp_path) == before


def test_it_waits_for_a_file_that_is_on_its_way(tmp_path):
    with files.scratch_file(tmp_path / "app.db"), pytest.raises(StorageError, match="being made"):
        start(tmp_path / "app.db", timeout=0.02)
    assert listing(tmp_path) == {}


@pytest.mark.parametrize("links", [True, False])
def test_the_loser_of_a_race_opens_the_winners_file(tmp_path, monkeypatch, links):
    def refuse(*paths):
        raise PermissionError

    @contextmanager
    def overtaken(path, usual=files.scratch_file):
        monkeypatch.setattr(files, "scratch_file", usual)
        with usual(path) as partial, Replica.create(path, Base, name="winner") as winner:
            add(winner, Artist(name="Joni"))
            yield partial

    monkeypatch.setattr(files, "scratch_file", overtaken)
    monkeypatch.setattr(os, "link", os.link if links else refuse)
    with start(tmp_path / "app.db") as loser:
        assert (loser.name, column(loser, Artist.name)) == ("winner", ["Joni"])


@forks
@pytest.mark.parametrize(
    ("old", "killed_in"),
    [
        (False, "refobjects.engine.files._publish"),
        pytest.param(True, "refobjects.engine.writer.Writer.commit", marks=pytest.mark.large),
        pytest.param(False, None, marks=pytest.mark.large),
        pytest.param(True, None, marks=pytest.mark.large),
        pytest.param(False, "refobjects.engine.files._discard", marks=pytest.mark.large),
        pytest.param(
            True, "refobjects.migrations.running.upgrading._catch_up", marks=pytest.mark.large
        ),
    ],
)
def test_eight_processes_start_together_even_after_one_was_killed(project, old, killed_in):
    path, first = project.root / "app.db", project.release(MUSIC)
    if old:
        with start(path, first.Base) as replica:
            add(replica, first.Artist(name="Joni"))
    m = project.release(LATER, COUNTING)
    killing = [killed_in] if killed_in else []
    found = child("tests.opening.starter", project.root, m.__name__, 8, *killing)
    with Replica.open(path, m.Base) as replica:
        assert found == [[str(replica.status().group), "r2"]] * 8
        assert column(replica, m.Artist.name) == ["Joni!"] * old + [f"p{n}" for n in range(8)]
        assert replica.check() == []


@pytest.fixture
def old(project):
    first = project.release(MUSIC)
    with start(project.root / "app.db", first.Base) as replica:
        add(replica, first.Artist(name="Joni"))
    return replica.path


@pytest.mark.parametrize("named", [True, False], ids=["by Base", "by alembic.ini"])
def test_it_upgrades_and_then_needs_no_alembic(project, old, monkeypatch, named):
    m = project.release(LATER, COUNTING)
    if named:
        project.ini.unlink()
    else:
        former, m = m, project.models(LATER, history=False)
        project.ini.write_text(project.ini.read_text().replace(former.__name__, m.__name__))
    start(old, m.Base).close()
    project.revise("op.execute(\"UPDATE artist SET name = name || '?'\")")
    start(old, m.Base).close()
    monkeypatch.setattr(rehearsal, "script_at", None)
    with start(old, m.Base) as replica:
        assert column(replica, m.Artist.name) == ["Joni!?"]


def test_a_revision_whose_id_is_computed_is_not_missed(project, old):
    m = project.models(MUSIC)
    project.revise("op.execute(\"UPDATE artist SET name = 'Nina'\")")
    file = project.revisions[-1]
    file.write_text(file.read_text().replace("revision = 'r2'", "revision = 'r1' + 'b'"))
    with start(old, m.Base) as replica:
        assert column(replica, m.Artist.name) == ["Nina"]


def test_it_goes_no_further_than_the_models(project, old):
    m = project.release(LATER)
    project.release(LATER + "    label: Mapped[str | None]\n")
    with start(old, m.Base) as replica:
        assert replica.status().revision == "r2"


def test_a_file_from_before_the_first_revision_is_upgraded(project):
    start(project.root / "app.db", project.models(MUSIC, history=False).Base).close()
    project.release(MUSIC)
    with start(project.root / "app.db", project.release(LATER).Base) as replica:
        assert query(replica, "SELECT * FROM alembic_version") == [("r2",)]


def test_it_converts_what_a_lost_member_left(project, old):
    first = project.models(MUSIC)
    m = project.release(LATER, COUNTING)
    with start(old, first.Base) as a, a.clone(project.root / "lost.db") as lost:
        add(lost, first.Artist(name="Nina"))
    with start(old, m.Base) as a:
        a.sync(lost.path)
        a.evict("lost")
        assert "Nina!" not in column(a, m.Artist.name)
    with start(old, m.Base) as a:
        assert column(a, m.Artist.name) == ["Joni!", "Nina!"]


def test_what_cannot_be_upgraded_is_explained_and_left_alone(project, old):
    def refused(models, told):
        before = old.read_bytes()
        with pytest.raises(SchemaMismatch, match=told):
            start(old, models.Base)
        assert old.read_bytes() == before

    refused(project.models(LATER, history=False), r"have no migrations.*album.year")
    project.revise("op.execute(\"UPDATE artist SET name = 'Nina'\")")
    refused(project.models(LATER), r"changed since their last revision.*album.year")
    start(old, project.release(LATER).Base).close()
    refused(project.models(MUSIC), "newer than this app: it has run revision r3")
    project.revisions[-1].unlink()
    refused(project.models(MUSIC), "newer than this app: it has run revision r3")
