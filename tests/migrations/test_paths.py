"""Where a project may lie."""

import sys
from contextlib import closing

from alembic import command

from tests.migrations.project import MUSIC, Project


def test_the_models_are_found_in_a_folder_with_a_space_in_its_name(tmp_path):
    (root := tmp_path / "My Projects").mkdir()
    with closing(Project(root)) as project:
        models = project.release(MUSIC)
        sys.path[:] = [entry for entry in sys.path if entry != str(root)]
        del sys.modules[models.__name__]
        command.check(project.config)
