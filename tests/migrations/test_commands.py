"""`refobjects init`, Alembic's commands, and `Replica.upgrade`."""

import subprocess
import sys
from argparse import Namespace

import pytest
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from click.testing import CliRunner

from refobjects import Replica, SchemaMismatch
from refobjects.cli import main
from tests.helpers import add, assert_agree, contents, settle
from tests.migrations.project import MUSIC, values

YEAR = MUSIC + "    year: Mapped[int | None]\n"


def named(project, path):
    """What `alembic -x db=PATH` gives its commands, without the command line's logging."""
    config = Config(str(project.ini), cmd_opts=Namespace(x=[f"db={path}"]))
    config.file_config.remove_section("loggers")
    return config


def test_init_is_all_it_takes_for_new_replicas_to_be_stamped(project, monkeypatch):
    models = project.models(MUSIC, history=False)
    monkeypatch.chdir(project.root)
    arguments = ["init", "100% mine.db", "--models", f"{models.__name__}.py"]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0, done.output
    (first,) = (project.root / "alembic" / "versions").glob("*.py")
    replica = project.keep(Replica.create("100% mine.db", models.Base))
    assert first.name.startswith(replica.status().revision)

    project.revisions.append(first)
    project.revise('op.add_column("album", sa.Column("year", sa.Integer()))')
    second = project.revisions[-1]
    second.write_text(second.read_text().replace("'r1'", repr(replica.status().revision)))
    command.upgrade(project.config, "head")
    assert replica.status().revision == "r2"

    again = CliRunner().invoke(main, arguments)
    assert (again.exit_code, "already exists" in again.output) == (1, True)


@pytest.mark.parametrize(
    ("models", "reason"),
    [("nowhere.py", "no module 'nowhere'"), ("json", "no classes"), ("../up.py", "outside")],
)
def test_init_with_wrong_models_writes_nothing(project, monkeypatch, models, reason):
    monkeypatch.chdir(project.root)
    done = CliRunner().invoke(main, ["init", "--models", models])
    assert (done.exit_code, reason in " ".join(done.output.split())) == (1, True), done.output
    assert list(project.root.iterdir()) == []


def test_models_that_do_not_fit_are_told_the_difference_and_the_command(project):
    v1 = project.release(MUSIC)
    (a,) = project.group(v1, "a")
    v2 = project.release(YEAR)
    with pytest.raises(SchemaMismatch, match=r"album\.year is in the models.*alembic.*upgrade"):
        Replica.open(a.path, v2.Base)
    command.upgrade(named(project, a.path), "head")
    with pytest.raises(SchemaMismatch, match=r"album\.year is in the file"):
        add(a, v1.Artist(name="Joni"))
    add(project.reopen(a, v2), v2.Artist(name="Joni"))


def test_an_open_replica_stays_usable_while_its_models_fit(project):
    v1 = project.release(MUSIC)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Artist(name="Joni"))
    project.revise(
        """
        with op.batch_alter_table("artist", recreate="always") as batch:
            batch.create_index("by_name", ["name"])
        """
    )
    a.upgrade(project.config)
    a.upgrade(project.root / "alembic")
    add(a, v1.Artist(name="Neil"))
    settle(a, b)
    assert_agree(a, b)
    assert values(b, "SELECT name FROM artist") == ["Joni", "Neil"]


def test_what_would_break_the_bookkeeping_is_refused(project):
    project.release(MUSIC)
    (a,) = project.group(project.release(YEAR), "a")
    before = contents(a)
    with pytest.raises(CommandError, match="cannot be downgraded"):
        command.downgrade(named(project, a.path), "-1")
    with pytest.raises(CommandError, match="cannot be stamped"):
        command.stamp(named(project, a.path), "r1")
    with pytest.raises(CommandError, match="--sql"):
        command.upgrade(project.config, "head", sql=True)
    with pytest.raises(CommandError, match="-x db="):
        command.upgrade(project.config, "head")
    with pytest.raises(CommandError, match=r"no replica at.*starts no new group"):
        command.upgrade(named(project, project.root / "typo.db"), "head")
    with pytest.raises(SchemaMismatch, match="r9"):
        a.upgrade(project.ini, "r9")
    with pytest.raises(SchemaMismatch, match="no migrations at"):
        a.upgrade(project.root / "typo.ini")
    project.revisions.pop().unlink()
    with pytest.raises(SchemaMismatch, match="no older than the file"):
        a.upgrade(project.ini)
    assert (contents(a), values(a, "SELECT * FROM alembic_version")) == (before, ["r2"])


def test_an_upgrade_to_an_earlier_revision_says_that_it_does_nothing(project, caplog):
    project.release(MUSIC)
    (a,) = project.group(project.release(YEAR), "a")
    for revision in ("head", "r2"):
        a.upgrade(project.ini, revision)
    assert "stays" not in caplog.text
    a.upgrade(project.ini, "r1")
    command.upgrade(named(project, a.path), "r1")
    assert caplog.text.count("stays at revision r2, which is beyond r1") == 2


def test_f61_a_revision_that_needs_a_row_is_told_of_the_empty_database(project):
    v0 = project.models(MUSIC, history=False)
    (a,) = project.group(v0, "a")
    add(a, v0.Artist(name="Joni"))
    v1 = project.release(MUSIC)
    reading = """
        first = op.get_bind().scalar(sa.text("SELECT min(name) FROM artist")){}
        op.execute(f"UPDATE artist SET name = '{{first.upper()}}'")
    """
    project.revise(reading.format(""))
    told = r"r2 fails on an empty database, at line 10 of .*r2\.py \(AttributeError.*finding none"
    with pytest.raises(SchemaMismatch, match=told):
        a.upgrade(project.ini)
    with pytest.raises(SchemaMismatch, match=told):
        Replica.create(project.root / "new.db", v1.Base)
    project.revisions.pop()
    project.revise(reading.format(' or ""'))
    assert values(project.upgrade(a, v1), "SELECT name FROM artist") == ["JONI"]


def test_f61_a_local_table_that_sqlite_refuses_is_named(project):
    strict = 'sa.Table("own", Base.metadata, sa.Column("a", sa.String), sqlite_strict=True)'
    with pytest.raises(CommandError, match=r"SQLite refuses.*unknown datatype for own\.a"):
        project.release(MUSIC + strict)


def test_branches_merge_in_either_order(project):
    v1 = project.release(MUSIC)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    settle(a, b)
    for column in ("year", "stars"):
        project.revise(
            f"""
            op.add_column("album", sa.Column("{column}", sa.Integer()))
            op.execute("UPDATE album SET {column} = 5")
            """
        )
    third = project.revisions[-1]
    third.write_text(third.read_text().replace("'r2'", "'r1'"))
    command.merge(project.config, "heads", "Merge", rev_id="r4")
    a, b = project.upgrade(a, None, "r2"), project.upgrade(b, None, "r3")
    settle(a, b)
    a, b = project.upgrade(a), project.upgrade(b)
    settle(a, b)
    assert_agree(a, b)
    assert (a.status().revision, values(a, "SELECT year, stars FROM album")) == ("r4", [(5, 5)])


def test_importing_the_library_does_not_import_alembic():
    code = "import sys, refobjects.cli; sys.exit('alembic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
