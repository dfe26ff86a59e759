"""Backfills that release 1 ran, and what this release then makes of their results."""

import pytest

from refobjects import Replica, SchemaMismatch
from tests.helpers import add, assert_agree, edit, settle
from tests.histories.test_ids import TODAY
from tests.histories.test_stand_ins import ADD_SLUG, ITEM, NAMES, SLUG, SLUGS
from tests.migrations.conftest import project
from tests.migrations.project import values
from tests.releases.installing import run

__all__ = ["project"]

UPGRADE = """
import sys, refobjects
with refobjects.Replica.open(sys.argv[1]) as replica:
    replica.upgrade(sys.argv[2])
"""
CREATE = """
import importlib, sys, uuid, refobjects
path, models, id = sys.argv[1:]
models = importlib.import_module(models)
with refobjects.Replica.open(path, models.Base) as replica, replica.begin() as session:
    session.add(models.Item(id=uuid.UUID(id), name="Later!"))
"""
JOIN = """
import importlib, sys, refobjects
sponsor, path, models, token = sys.argv[1:]
refobjects.Replica.join(sponsor, path, importlib.import_module(models).Base, token=token).close()
"""
SYNC = """
import importlib, sys, refobjects
path, models, peer = sys.argv[1:]
with refobjects.Replica.open(path, importlib.import_module(models).Base) as replica:
    replica.sync(peer)
"""
EXCLAIM = "op.execute(\"UPDATE item SET name = name || '!'\")"


@pytest.fixture
def upgrade_on_release_1(project, release_1):
    def upgrade(replica, models):
        replica.close()
        run(release_1.python, "-P", "-c", UPGRADE, replica.path, project.ini, cwd=project.root)
        return project.reopen(replica, models)

    return upgrade


@pytest.fixture
def pair(project):
    v1 = project.release(ITEM)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Item(name="Red"))
    settle(a, b)
    return v1, a, b


@pytest.mark.parametrize("rejoins", [False, True])
def test_a_late_object_gets_the_value_that_release_1_gave_the_others(
    project, pair, upgrade_on_release_1, rejoins
):
    v1, a, b = pair
    v2 = project.release(ITEM + SLUG, ADD_SLUG + 'op.execute("UPDATE item SET slug = lower(name)")')
    a = upgrade_on_release_1(a, v2)
    add(b, v1.Item(name="Blue"))
    settle(a, b)
    a.evict("b")
    if rejoins:
        b.rejoin(a)
        settle(a, project.upgrade(b, v2))
    else:
        a = project.upgrade(a, v2)
    assert values(a, SLUGS) == ["blue", "red"]


def test_a_default_that_release_1s_backfill_left_alone_is_a_true_value(
    project, pair, upgrade_on_release_1
):
    v1, a, b = pair
    id = add(b, v1.Item(name="Blue"))
    some = "op.execute(\"UPDATE item SET slug = '*' WHERE name = 'Red'\")"
    v2 = project.release(ITEM + SLUG, ADD_SLUG + some)
    a, b = project.upgrade(a, v2), upgrade_on_release_1(b, v2)
    settle(a, b)
    edit(a, v2.Item, id, name="Green")
    project.revise('op.execute("UPDATE item SET name = name || slug || 1")')
    assert values(project.upgrade(a, v2), NAMES) == ["Green1", "Red*1"]


@pytest.mark.parametrize("rejoins", [False, True])
def test_a_conversion_follows_one_that_changed_nothing_on_release_1(
    project, pair, upgrade_on_release_1, rejoins
):
    v1, a, b = pair
    add(b, v1.Item(name="Blue"))
    settle(a, b)
    a.evict("b")
    if rejoins:
        b.rejoin(a)
    project.revise('op.execute("UPDATE item SET name = trim(name)")')
    a = upgrade_on_release_1(a, v1)
    if rejoins:
        settle(a, upgrade_on_release_1(b, v1))
    project.revise(EXCLAIM)
    assert values(project.upgrade(a, v1), NAMES) == ["Blue!", "Red!"]


@pytest.mark.parametrize("revisions", [1, 2])
def test_a_lost_devices_value_that_release_1_left_unconverted_gets_each_revision_once(
    project, pair, upgrade_on_release_1, revisions
):
    v1, a, b = pair
    converted = [name + "!" * revisions for name in ("Blue", "Red")]
    for _ in range(revisions):
        project.revise(EXCLAIM)
    a = upgrade_on_release_1(a, v1)
    add(b, v1.Item(name="Blue"))
    settle(a, b)
    a.evict("b")
    a = project.upgrade(a, v1)
    assert values(a, NAMES) == converted
    with pytest.raises(SchemaMismatch, match="upgrade to revision r"):
        b.rejoin(a)
    b = project.upgrade(b, v1)
    b.rejoin(a)
    settle(a, b)
    assert values(a, NAMES) == values(b, NAMES) == converted


@pytest.mark.parametrize("released", [False, True])
def test_an_old_app_that_joins_and_converts_on_release_1_blanks_nothing(
    project, pair, release_1, upgrade_on_release_1, released
):
    v1, a, b = pair
    v2 = project.release(ITEM + SLUG, ADD_SLUG + EXCLAIM)
    a = project.upgrade(a, v2)
    if released:
        settle(a, b := project.upgrade(b, v2))
    add(a, v2.Item(name="New!", slug=""))
    path = project.root / "joined.db"
    run(release_1.python, "-c", JOIN, a.path, path, v1.__name__, a.invite(), cwd=project.root)
    joined = project.keep(Replica.open(path, v1.Base))
    joined = project.upgrade(upgrade_on_release_1(joined, v2), v2)
    settle(a, b := project.upgrade(b, v2), joined)
    assert_agree(a, b, joined)
    assert values(a, NAMES) == ["New!", "Red!"]


@pytest.mark.parametrize("heard", [False, True])
def test_one_id_that_both_releases_create_has_the_later_value_in_the_new_shape(
    project, pair, release_1, upgrade_on_release_1, heard
):
    v1, a, b = pair
    add(b, v1.Item(id=TODAY, name="Earlier"))
    project.revise(EXCLAIM)
    a, b = upgrade_on_release_1(a, v1), project.upgrade(b, v1)
    run(release_1.python, "-c", CREATE, a.path, v1.__name__, str(TODAY), cwd=project.root)
    if heard:
        b.apply(a.changes(b.summary()))
    settle(a, b)
    assert values(a, NAMES) == values(b, NAMES) == ["Later!", "Red!"]


@pytest.mark.parametrize("name", ["name (after tax)", "name (backfilled)", "(kept) 1"])
def test_a_columns_name_is_not_taken_for_a_key_that_the_library_made(project, release_1, name):
    v1 = project.release(ITEM + f"    other: Mapped[int] = mapped_column({name!r})\n")
    a, b, c = project.group(v1, "a", "b", "c")
    edit(a, v1.Item, add(a, v1.Item(name="Red", other=6)), other=7)
    run(release_1.python, "-c", SYNC, b.path, v1.__name__, a.path, cwd=project.root)
    settle(a, b, c)
    assert_agree(a, b, c)
    assert values(c, f'SELECT "{name}" FROM item') == [7]
