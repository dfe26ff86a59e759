"""F68: release 1 leaves a clone's full-text index empty, and adds only what comes later."""

from refobjects import Replica
from tests.helpers import add
from tests.search.conftest import cast, project
from tests.search.indexes import EVERY_KIND, NOTE, assert_searchable

__all__ = ["cast", "project"]


def test_f68_the_app_fills_the_index_of_a_clone_that_release_1_made(release_1, project, cast):
    m, a = cast(NOTE + EVERY_KIND, "a")
    add(a, m.Note(title="apple", body="birch"))
    release_1.run("refobjects", "clone", a.path, "b.db", cwd=project.root)
    add(a, m.Note(title="cedar", body="birch"))
    release_1.run("refobjects", "sync", "b.db", a.path, cwd=project.root)
    with Replica.open(project.root / "b.db", m.Base) as b:
        assert_searchable(b)
