"""The top-level Alembic environment, and the board's revisions."""

import subprocess
import sys
from pathlib import Path

import pytest
from sqlalchemy import select

from demo_app.device import open_upgraded
from demo_app.models import Base, Comment, Status, Task
from refobjects import Replica, SchemaMismatch
from tests.demo import first_models as first
from tests.helpers import add, assert_agree, edit, settle

ROOT = Path(__file__).parents[2]


def run(program, *arguments, cwd=ROOT):
    command = [Path(sys.executable).with_name(program), *arguments]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def old(tmp_path):
    """A replica made by the first version of the app."""
    with Replica.create(tmp_path / "old.db", first.Base) as replica:
        project = first.Project(name="Launch", team=first.Team(name="Team"))
        person, label = first.Person(name="Sample Writer"), first.Label(name="docs")
        add(
            replica,
            first.Task(name="Open", notes="Soon", project=project, assignee=person, labels={label}),
            first.Task(name="Shipped", done=True, project=project),
        )
        assert replica.status().revision == "0001"
        yield replica


def statuses(replica):
    with replica.session() as session:
        return {task.title: task.status for task in session.scalars(select(Task))}


def test_the_environment_is_the_one_that_init_writes(tmp_path):
    (tmp_path / "demo_app").symlink_to(ROOT / "demo_app")
    models = ["--models", "demo_app.models:Base"]
    run("refobjects", "init", ".demo/hub.db", *models, "--empty", cwd=tmp_path)
    for name in ("alembic.ini", "alembic/env.py", "alembic/script.py.mako"):
        assert (ROOT / name).read_text() == (tmp_path / name).read_text()


def test_a_replica_of_the_first_revision_upgrades_whole_and_leaves_nothing_to_do(old, tmp_path):
    old.close()
    with pytest.raises(SchemaMismatch, match="upgrade"):
        Replica.open(old.path, Base)
    run("alembic", "-x", f"db={old.path}", "upgrade", "head")
    assert "No new upgrade operations" in run("alembic", "-x", f"db={old.path}", "check")

    with Replica.open(old.path, Base) as replica, Replica.create(tmp_path / "new.db", Base) as new:
        assert replica.status().revision == new.status().revision == "0005"
        assert statuses(replica) == {"Open": Status.todo, "Shipped": Status.done}
        with replica.begin() as session:
            task, shipped = session.scalars(select(Task).order_by(Task.title))
            assert (task.notes, task.created.year, task.project.name) == ("Soon", 2020, "Launch")
            assert task.assignee.name == "Sample Writer"
            assert [label.name for label in task.labels] == ["docs"]
            task.blocked_by = shipped
            session.add(Comment(task=task, text="New models work too"))
        assert replica.check() == []


def test_devices_upgrade_one_at_a_time(old, tmp_path):
    old.clone(tmp_path / "new.db").close()
    with open_upgraded(tmp_path / "new.db") as new:
        with new.session() as session:
            task = session.scalars(select(Task).filter_by(title="Open")).one()
        edit(new, Task, task.id, status=Status.doing, title="Begun")
        add(new, Comment(task_id=task.id, text="From the new version"))
        add(old, first.Task(name="Late", done=True, project_id=task.project_id))
        settle(old, new)
        with old.session() as session:
            assert session.get_one(first.Task, task.id).name == "Begun"
        assert "Late" in statuses(new)

        old.close()
        with open_upgraded(old.path) as upgraded:
            settle(upgraded, new)
            assert statuses(new) == {"Begun": "doing", "Shipped": "done", "Late": "done"}
            assert_agree(upgraded, new)
