"""Merging histories that once went wrong."""

import pytest

from tests.simulator.merging import apps, fields
from tests.simulator.models import chosen_id


def test_a_record_of_cleared_references_lets_go_of_a_purged_source(stage):
    _, note, a, _ = stage.furnished(2)
    a.assign(note, "tag", tag := a.create("tag"))
    deletion = a.delete(tag)
    a.delete(note)
    a.restores(deletion)
    a.empties()
    assert stage.heal() == (1, 1)


def test_a_reference_that_a_merge_of_duplicates_moved_is_no_lost_edit(stage):
    _, note, a, b = stage.furnished(2)
    a.create("tag", code="same")
    b.assign(note, "tag", b.create("tag", code="same"))
    b.tells(a)
    b.erase(note)
    b.tells(a)
    assert a.device.program.discarded == []
    stage.heal()


@pytest.mark.parametrize("edit_first", [True, False])
def test_an_older_apps_edit_of_keys_beats_a_second_creation(staged, edit_first):
    stage = staged(apps.NONE, apps.ALL)
    folder, _, a, b, c = stage.furnished(3)
    note = chosen_id("note", 1)
    b.create("note", note, folder=folder)
    c.create("note", note, folder=folder)
    stage.upgrade(a.device, stage.app.levels[1])
    if not edit_first:
        b.tells(a)
        c.tells(a)
    b.edit(note, "settings", {"a": "edited"})
    b.tells(a)
    stage.heal()
    assert fields.shown(c.view, note, "settings") == {"a": "edited"}


def test_a_revision_that_runs_again_makes_nothing_of_a_value_that_was_let_go(staged):
    stage = staged(apps.ALL, apps.ALL - {"sum"})
    _, note, a, b = stage.furnished(2)
    draft, plain = chosen_id("draft", 1), stage.app.levels[1]
    a.edit(note, "views")
    b.evicts(a)
    b.create("draft", draft)
    stage.upgrade(a.device, plain)
    a.create("draft", draft)
    hours = a.view.values[draft, "hours"]
    stage.upgrade(b.device, plain)
    a.rejoins(b)
    stage.heal()
    assert b.view.values[draft, "hours"] == hours


def test_a_rejoin_keeps_an_increment_before_the_plain_edit_that_followed_it(staged):
    stage = staged(apps.ALL, apps.ALL - {"sum"})
    _, note, a, b = stage.furnished(2)
    stage.upgrade(a.device, stage.app.levels[1])
    b.edit(note, "views")
    stage.upgrade(b.device, stage.app.levels[1])
    a.evicts(b)
    b.edit(note, "views", 77)
    stage.heal()
    assert a.view.values[note, "views"] == 77


def test_increments_from_before_a_sum_stopped_merging_all_count(staged):
    stage = staged(apps.ALL, apps.ALL - {"sum"})
    _, note, a, b = stage.furnished(2)
    views = a.view.values[note, "views"]
    a.edit(note, "views", views + 10)
    b.edit(note, "views", views + 100)
    stage.heal()
    assert a.view.values[note, "views"] == views + 110


def test_a_reference_that_is_put_back_replaces_an_earlier_one_that_was(stage):
    _, note, a, b = stage.furnished(2)
    a.assign(note, "tag", earlier := a.create("tag", code="earlier"))
    first = a.delete(earlier)
    a.tells(b)
    b.restores(first)
    a.assign(note, "tag", later := a.create("tag", code="later"))
    second = a.delete(later)
    b.tells(a)
    a.restores(second)
    stage.heal()
    assert b.view.refs[note, "tag"] == {later}


@pytest.mark.parametrize("column", ["views", "settings", "body"])
def test_a_rejoin_brings_an_older_apps_edit_that_lies_under_a_merged_one(staged, column):
    stage = staged(apps.NONE, apps.ALL)
    _, note, a, b = stage.furnished(2)
    stage.upgrade(b.device, stage.app.levels[1])
    a.edit(note, column)
    b.edit(note, column)
    b.tells(a)
    both = fields.shown(a.view, note, column)
    assert both != fields.shown(b.view, note, column)
    b.evicts(a)
    stage.heal()
    assert fields.shown(b.view, note, column) == both
