"""Histories that once went wrong, and corners that random ones seldom reach."""

import pytest

from refobjects import NotAMember, StillReferenced
from refobjects.engine import revisions


def test_an_evicted_replica_answers_a_summary_without_a_fork_alarm(stage):
    a, b = stage.cast(2)
    a.evicts(b)
    a.tells(a.admits())
    message = stage.post(b.device, a.device)
    with pytest.raises(NotAMember, match="was evicted"):
        a.device.program.call("apply", stage.in_flight[message][1])


def test_the_recruit_of_an_evicted_member_is_refused_every_sync(stage):
    a, _, c = stage.cast(3)
    a.evicts(c)
    recruit = c.admits()
    a.tells(recruit)
    assert not stage.sync(recruit.device, a.device)
    stage.heal()


def note_and_folder(actor):
    """Creates a note and its folder, which refer to each other, in a pure causal transaction."""
    with actor.world.write(actor.device, "causal") as transaction:
        note, folder = transaction.new_id("note"), transaction.new_id("folder")
        transaction.create_all(
            [("note", note, {"folder": folder}), ("folder", folder, {"cover": note})]
        )
    return note, folder


@pytest.mark.parametrize("entries", range(2, 7))
def test_an_object_that_shows_after_a_prefix_stays_in_sight(stage, entries):
    a, b = stage.cast(2)
    _, folder = note_and_folder(a)
    a.tells_in_part(b, entries)
    desk = b.create("desk", open=folder)
    a.tells_in_part(b, 6)
    stage.heal()
    assert (desk, "open", folder) in a.view.cells


@pytest.mark.parametrize("entries", range(1, 7))
@pytest.mark.parametrize("collected", ["never", "before", "meanwhile"])
def test_a_rejoin_completes_a_transaction_that_was_cut_anywhere(stage, entries, collected):
    a, b, c = stage.cast(3)
    note_and_folder(a)
    a.tells_in_part(b, entries)
    b.evicts(a)
    for _ in range(2):
        b.tells(c)
        c.tells(b)
    if collected != "never":
        c.collect()
    if collected == "before":
        c.tells(b)
    a.rejoins(b)
    stage.heal()
    by_model = {model: id for id, model in b.view.model.items()}
    note, folder = by_model["note"], by_model["folder"]
    assert len(b.view.model) == 2
    assert b.view.cells == {(note, "folder", folder), (folder, "cover", note)}


def test_collect_frees_what_a_cut_transaction_protects(stage):
    a, b = stage.cast(2)
    folder = b.create("folder")
    stage.heal()
    a.causally.create("note", folder=folder)
    a.tells_in_part(b, 2)
    with pytest.raises(StillReferenced, match="partly arrived"):
        b.delete(folder)
    a.is_lost()
    stage.heal()
    b.delete(folder)
    assert not b.view.model


def test_collect_takes_a_cut_transaction_that_another_replayed(stage):
    a, b, c = stage.cast(3)
    note_and_folder(c)
    c.tells_in_part(b, 2)
    a.evicts(b)
    a.evicts(c)
    c.is_lost()
    b.rejoins(a)
    assert b.view.hidden
    stage.heal()
    assert list(a.view.model.values()) == ["folder"]


def test_reusing_an_id_spares_another_deletion_of_it_that_is_still_open(stage):
    (a,) = stage.cast(1)
    reused, other = a.create("folder"), a.create("folder")
    a, b, c = stage.cast(3)
    a.delete(reused)
    b.delete(reused, other)
    a.tells(b, c)
    b.tells(a)
    c.tells(a)
    note = c.create("note", folder=other)
    a.create_all([("folder", reused, {})])
    a.tells(b)
    c.tells(b)
    assert b.view.text.keys() == {reused, other, note}
    a.tells(c)
    for one, another in [(b, a), (a, b), (b, c), (c, b)] * 2:
        one.tells(another)
    for actor in (a, b, c):
        assert actor.view.shared() == b.view.shared()
        assert actor.device.program.call("check") == []


def test_a_rejoin_keeps_its_edits_to_an_object_whose_deletion_is_then_cancelled(stage):
    (a,) = stage.cast(1)
    folder = a.create("folder")
    a, b, c = stage.cast(3)
    text = c.edit(folder)
    a.evicts(c)
    a.delete(folder)
    b.create("note", folder=folder)
    c.rejoins(a)
    stage.heal()
    assert a.view.text[folder] == text


def test_a_rejoin_deletes_what_another_rejoin_brought(stage):
    a, b, c = stage.cast(3)
    a.evicts(b)
    a.evicts(c)
    folder = b.create("folder")
    b.tells(c)
    c.evicts(a)
    c.evicts(b)
    c.delete(folder)
    assert folder not in c.view.model
    b.rejoins(a)
    b.tells(a)
    assert c.rejoins(a).deleted == 1
    stage.heal()
    assert not a.view.model


def test_a_rejoin_spares_the_copies_that_another_rejoin_made(stage):
    (a,) = stage.cast(1)
    folder = a.create("folder")
    a, b, c = stage.cast(3)
    a.evicts(b)
    a.evicts(c)
    a.delete(folder)
    note = b.create("note", folder=folder)
    b.tells(c)
    c.edit(note)
    (copy,) = b.rejoins(a).recreated.values()
    b.tells(a)
    c.rejoins(a)
    stage.heal()
    assert a.view.cells == {(note, "folder", copy.bytes)}


@pytest.mark.parametrize("contested", [False, True])
def test_a_rejoin_keeps_the_new_children_of_an_object_that_it_cannot_delete(stage, contested):
    (a,) = stage.cast(1)
    folder, other = a.create("folder"), a.create("folder")
    target = a.create("note", folder=other)
    a, b = stage.cast(2)
    note = b.create("note", folder=folder, see=target)
    b.delete(folder)
    a.evicts(b)
    a.delete(target)
    if contested:
        a.assign(other, "parent", folder)
    outcome = b.rejoins(a)
    stage.heal()
    assert (len(outcome.skipped), len(outcome.recreated)) == (contested, contested)
    kept = {folder, note, *(id.bytes for id in outcome.recreated.values())} if contested else set()
    assert a.view.model.keys() == {other} | kept


def test_replayed_references_are_not_taken_for_a_backfill_of_the_former_member(stage):
    a, b = stage.cast(2)
    with b.database.write() as writer:
        writer.emit(revisions.note(revisions.Record(backfills=[1])))
    stage.heal()
    b.create("note", folder=b.create("folder"))
    a.evicts(b)
    b.rejoins(a)
    with b.database.read() as store:
        assert revisions.own(store).backfills == []


def test_a_rejoin_does_not_repeat_a_deletion_that_the_group_cancelled(stage):
    (a,) = stage.cast(1)
    folder = a.create("folder")
    a, b = stage.cast(2)
    b.delete(folder)
    a.assign(a.create("folder", parent=folder), "parent", None)
    b.tells(a)
    text = a.edit(folder)
    b.evicts(a)
    assert folder not in b.view.model
    b.rejoins(a)
    stage.heal()
    assert a.view.text[folder] == text


def test_a_rejoin_drops_a_reference_that_another_rejoin_pointed_at_a_copy(stage):
    (a,) = stage.cast(1)
    parent, child = a.create("folder"), a.create("folder")
    a, b, c = stage.cast(3)
    a.evicts(b)
    a.evicts(c)
    a.delete(parent)
    b.assign(child, "parent", parent)
    b.tells(c)
    c.assign(child, "parent", None)
    assert b.rejoins(a).recreated
    b.tells(a)
    c.rejoins(a)
    stage.heal()
    assert a.view.refs[child, "parent"] == {None}


def test_purged_deletions_are_replayed_together_only_if_a_reference_joined_them(stage):
    a, b, c = stage.cast(3)
    folder = a.create("folder")
    wanted, apart = a.create("note", folder=folder), a.create("note", folder=folder)
    referrer = a.create("note", folder=folder, see=wanted)
    stage.heal()
    b.evicts(a)
    b.evicts(c)
    for note in (referrer, wanted, apart):
        b.delete(note)
    a.evicts(b)
    c.create("note", folder=folder, see=wanted)
    b.rejoins(a)
    stage.heal()
    assert {wanted, referrer} <= a.view.text.keys()
    assert apart not in a.view.model
