"""Release 1 understands claims and merged creations, and its groups go on after a conversion.

The simulator's oracle judges each history as it heals.
"""

from contextlib import closing

import pytest

from tests.simulator import apps, histories
from tests.simulator.models import chosen_id, object_id
from tests.simulator.stage import Actor, Stage

NOTE = object_id("note", 7)
"""One of those that a group starts with. Its column `a` holds "a7"."""


@pytest.fixture
def cast():
    """A group at rest, in which the named devices run release 1."""
    stages = []

    def make(size, old, *revisions):
        app = apps.scripted(*revisions)
        stages.append(stage := Stage(0, histories.start(size, 0), app, old=old))
        return stage, *(Actor(stage, device) for device in stage.devices)

    yield make
    for stage in stages:
        with closing(stage):
            print("\n".join(stage.story))


def upgrade(*actors, to=1):
    for actor in actors:
        actor.world.upgrade(actor.device, actor.world.app.levels[to])


def test_a_move_cancels_release_1s_deletion_of_the_former_parent(cast):
    stage, old, new = cast(2, "A")
    parent, other = old.create("folder"), old.create("folder")
    child = old.create("note", folder=parent)
    stage.heal()
    old.delete(parent)
    new.assign(child, "folder", other)
    assert stage.heal() == (0, 1)
    assert old.device.old and (child, "folder", other) in old.view.cells


@pytest.mark.parametrize("first", [0, 1])
def test_two_creations_of_one_id_merge_alike_on_both_releases(cast, first):
    stage, *actors = cast(2, "A")
    day = chosen_id("folder", 1)
    for actor in (actors[first], actors[1 - first]):
        actor.create_all([("folder", day, {})])
    for sender, receiver in (actors, actors[::-1]) * 3:
        sender.tells(receiver)
    old, new = actors
    assert old.view.values == new.view.values
    assert stage.devices[1].program.call("check", old.device.path) == []


@pytest.mark.parametrize("kind", ["convert", "convert_by_row", "convert_some"])
def test_a_group_that_converted_on_release_1_goes_on_without_an_upgrade(cast, kind):
    stage, a, b = cast(2, "AB", kind)
    upgrade(a, b)
    stage.heal()
    stage.update_library(b.device)
    newcomer = b.admits()
    for actor in (a, b, newcomer):
        value = actor.edit(NOTE, "a")
        stage.heal()
        assert a.view.values[NOTE, "a/r2"] == newcomer.view.values[NOTE, "a/r2"] == value
    assert a.device.old and not a.device.told_to_upgrade


@pytest.mark.parametrize("heard", [False, True])
@pytest.mark.parametrize("lost", [False, True])
def test_release_1_is_told_to_upgrade_once_a_conversion_has_run_under_a_new_key(cast, heard, lost):
    stage, old, new = cast(2, "A", "convert")
    upgrade(old)
    made = old.create("note", folder=old.create("folder"))
    old.tells(new) if heard else upgrade(new)
    edited = old.edit(made, "a")
    old.tells(new)
    new.tells(old)
    assert old.device.told_to_upgrade
    assert (new.view.values[NOTE, "a/r2"], new.view.values[made, "a/r2"]) == ("r2(a7)", edited)
    if lost:
        old.is_lost()
    stage.heal()


def test_a_later_conversion_follows_one_that_release_1_ran(cast):
    stage, a, b = cast(2, "AB", "convert", "convert")
    upgrade(a, b)
    a.tells(b)
    stage.update_library(b.device)
    upgrade(b, to=2)
    late = a.edit(NOTE, "a")
    stage.heal()
    assert b.view.values[NOTE, "a/r3"] == f"r3({late})"


def test_a_rejoin_through_release_1_spares_what_the_group_has_moved(cast):
    stage, old, mover, evicted = cast(3, "A")
    parent, other = mover.create("folder"), mover.create("folder")
    child = mover.create("note", folder=parent)
    stage.heal()
    mover.evicts(evicted)
    evicted.delete(parent)
    mover.assign(child, "folder", other)
    for sender, receiver in [(mover, old), (old, mover)] * 3:
        sender.tells(receiver)
    (skipped,) = evicted.rejoins(old).skipped
    assert "the group has moved it" in skipped
    stage.heal()
    assert (child, "folder", other) in old.view.cells


def test_a_rejoin_through_release_1_spares_what_a_merge_has_kept(cast):
    stage, old, merger, evicted = cast(3, "A")
    kept, duplicate = merger.create("folder"), merger.create("folder")
    stage.heal()
    merger.evicts(evicted)
    evicted.delete(kept)
    merger.merge(duplicate, kept)
    for sender, receiver in [(merger, old), (old, merger)] * 3:
        sender.tells(receiver)
    (skipped,) = evicted.rejoins(old).skipped
    assert "has kept it" in skipped
    stage.heal()
    assert kept in old.view.text
