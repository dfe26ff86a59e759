"""F58: an app that has an Alembic environment of its own."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from click.testing import CliRunner

from refobjects import Replica
from refobjects.cli import main
from tests.migrations.project import MUSIC, REVISION, values

HARM = 'op.drop_table("_ro_stamp")'


def stock(folder, url, *edits):
    """What `alembic init` writes, without the logging that would replace the tests' own."""
    config = Config(str(folder / "alembic.ini"))
    command.init(config, str(folder / "alembic"))
    for file, old, new in [
        ("alembic.ini", "driver://user:pass@localhost/dbname", f"sqlite:///{url}"),
        ("alembic/env.py", "fileConfig(config.config_file_name)", "pass"),
        *(("alembic/env.py", *edit) for edit in edits),
    ]:
        (folder / file).write_text((folder / file).read_text().replace(old, new))
    return Config(config.config_file_name)


def revise(folder, name, previous, line):
    text = REVISION.format(revision=name, previous=previous, body=f"    {line}")
    (folder / "alembic" / "versions" / f"{name}.py").write_text(text)


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return list(db.iterdump())


def python(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    return done.stdout + done.stderr


def test_f58_the_way_over_that_init_gives_works(project, monkeypatch):
    monkeypatch.chdir(root := project.root)
    config = stock(root, "old.db")
    revise(root, "old1", None, 'op.create_table("note", sa.Column("body", sa.Text))')
    command.upgrade(config, "head")
    revise(root, "old2", "old1", "op.execute(\"INSERT INTO note VALUES ('x')\")")

    def run(line):
        return " ".join(CliRunner().invoke(main, line.split()).output.split())

    advice = run("init a.db")
    assert "rename alembic.ini to legacy.ini" in advice and "--directory revisions" in advice
    assert "go on using" not in advice.lower()
    Path("alembic.ini").rename("legacy.ini")
    command.upgrade(Config("legacy.ini"), "head")
    run("adopt old.db a.db --models f58_models.py")
    monkeypatch.delitem(sys.modules, "f58_models", raising=False)
    assert "Wrote" in run("init a.db --models f58_models.py --directory revisions")
    models = Path("f58_models.py")
    models.write_text(models.read_text() + "    year: Mapped[int | None]\n")
    del sys.modules["f58_models"]
    command.revision(project.config, "Year", autogenerate=True)
    command.upgrade(project.config, "head")
    replica = project.keep(Replica.open("a.db", sys.modules.pop("f58_models").Base))
    assert (values(replica, "SELECT body, year FROM note"), replica.check()) == ([("x", None)], [])


COMMANDS = """
import sys
from alembic import command, config
for call in (command.upgrade, command.stamp, lambda *all: command.stamp(*all, purge=True)):
    try:
        call(config.Config("alembic.ini"), "head")
    except Exception as error:
        print("refused:", str(error).splitlines()[0])
print("refobjects" in sys.modules)
"""


def test_f58_the_file_alone_stops_an_environment_with_another_history(project):
    (a,) = project.group(project.models(MUSIC, history=False), "a")
    stock(project.root, "a.db")
    revise(project.root, "old", None, HARM)
    before, (*refusals, imported) = dump(a.path), python(COMMANDS, project.root).splitlines()
    assert (dump(a.path), imported) == (before, "False")
    assert ["refobjects init" in line for line in refusals] == [True] * 3


def test_f58_an_env_py_that_imports_the_models_is_stopped_with_any_history(project):
    v1 = project.release(MUSIC)
    (a,) = project.group(v1, "a")
    project.revise(HARM)
    (other := project.root / "other").mkdir()
    stock(other, "unused.db", ("target_metadata = None", f"from {v1.__name__} import Base"))
    env = (other / "alembic" / "env.py").read_text().replace("=target_metadata", "=Base.metadata")
    (project.root / "alembic" / "env.py").write_text(env)
    project.ini.write_text(project.ini.read_text().replace("# sqlalchemy.url", "sqlalchemy.url"))
    project.ini.write_text(project.ini.read_text().replace("app.db", "a.db"))
    before, told = dump(a.path), python(COMMANDS, project.root)
    assert (dump(a.path), told.count("would destroy its bookkeeping")) == (before, 3)


@pytest.mark.parametrize(
    "harm",
    [
        HARM,
        'op.drop_index("_ro_inref_loose")',
        'op.drop_table("album")',
        'op.add_column("album", sa.Column("year", sa.Integer))',
        'op.execute("DROP TRIGGER _ro_guard_insert_album")',
    ],
)
def test_an_environment_with_its_own_version_table_keeps_to_local_tables(project, caplog, harm):
    from refobjects.migrations import guarding  # noqa: F401

    (a,) = project.group(project.models(MUSIC, history=False), "a")
    own = ("connection=connection,", 'connection=connection, version_table="local_version",')
    config = stock(project.root, a.path, own)
    revise(project.root, "l1", None, 'op.create_table("prefs", sa.Column("key", sa.Text))')
    command.upgrade(config, "head")
    revise(project.root, "l2", "l1", harm)
    with pytest.raises(sa.exc.DatabaseError, match="not authorized"):
        command.upgrade(config, "head")
    assert "refobjects init" in caplog.text
    assert (values(a, "SELECT * FROM prefs"), a.check()) == ([], [])
