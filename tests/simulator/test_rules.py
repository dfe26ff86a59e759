"""Each rule of the protocol is needed: a history that passes with it fails without it."""

from contextlib import suppress

import pytest

from refobjects import BadMessage, NotYetStable, ReplicaForked
from refobjects.membership import identities, snapshot
from refobjects.store import local_values
from tests.simulator import mutants
from tests.simulator.view import Violation

NEEDED = []


def needs(*rules):
    """Marks a history that breaks under each of these mutants."""

    def mark(history):
        NEEDED.extend((history, rule) for rule in rules)
        return history

    return mark


def folder_and_group(stage, size):
    (first,) = stage.cast(1)
    return first.create("folder"), *stage.cast(size)


def try_to_delete(actor, id):
    with suppress(NotYetStable):
        actor.delete(id)


@needs(mutants.a_later_reference_does_not_cancel, mutants.an_earlier_reference_does_not_cancel)
def test_a_concurrent_reference_cancels_in_either_order(stage):
    folder, a, b = folder_and_group(stage, 2)
    a.delete(folder)
    b.create("note", folder=folder)
    a.tells(b)
    assert stage.heal() == (0, 1)


@needs(mutants.dropped_inrefs_go_at_once)
def test_a_reference_cancels_even_if_dropped_since(stage):
    folder, a, b = folder_and_group(stage, 2)
    a.delete(folder)
    child = b.create("folder", parent=folder)
    b.assign(child, "parent", None)
    a.tells(b)
    assert stage.heal() == (0, 1)


@needs(mutants.cancelling_does_not_spread)
def test_cancelling_spreads_to_the_deletions_that_rely_on_it(stage):
    parent, a = folder_and_group(stage, 1)
    child = a.create("folder", parent=parent)
    note = a.create("note", folder=child)
    a, b = stage.cast(2)
    for id in (note, child, parent):
        a.delete(id)
    b.create("folder", cover=note)
    assert stage.heal() == (0, 3)


def _child_deleted_and_cancelled(stage):
    """B knows that the deletion of a child is cancelled and stable. A does not."""
    parent, a = folder_and_group(stage, 1)
    child = a.create("folder", parent=parent)
    a, b = stage.cast(2)
    a.delete(child)
    b.create("note", folder=child)
    a.tells(b)
    return parent, a, b


@needs(mutants.stable_cancellations_are_forgotten)
def test_a_cancellation_outlives_its_stability(stage):
    parent, a, b = _child_deleted_and_cancelled(stage)
    a.delete(parent)
    a.tells(b)
    assert stage.heal() == (0, 2)


@needs(mutants.snapshots_leave_out_cancellations)
def test_cancellations_travel_in_snapshots(stage):
    parent, a, b = _child_deleted_and_cancelled(stage)
    c = b.admits()
    a.delete(parent)
    a.tells(c)
    assert stage.heal() == (0, 2)


@needs(mutants.purging_does_not_wait)
def test_a_purge_waits_for_every_member(stage):
    folder, a, b, c = folder_and_group(stage, 3)
    a.edit(folder)
    a.tells(b, c)
    a.delete(folder)
    b.tells(a)
    c.tells(a)
    c.create("note", folder=folder)
    assert stage.heal() == (0, 1)


@needs(mutants.nothing_is_purged)
def test_a_stable_deletion_is_purged(stage):
    folder, a, b = folder_and_group(stage, 2)
    a.delete(folder)
    assert stage.heal() == (1, 0)
    assert not a.view.model and not b.view.model


@needs(mutants.a_purge_takes_its_inrefs_at_once)
def test_the_reference_of_a_purged_object_still_cancels(stage):
    target, a = folder_and_group(stage, 1)
    source = a.create("folder")
    a, b, c = stage.cast(3)
    a.delete(source)
    b.assign(source, "parent", target)
    a.tells(b, c)
    b.tells(a)
    c.tells(a)
    assert source not in a.view.model
    c.delete(target)
    c.tells(a, b)
    assert stage.heal() == (1, 1)


@needs(mutants.an_unstable_creation_may_be_collected)
def test_a_referenced_object_waits_for_its_first_reference(stage):
    a, b = stage.cast(2)
    with stage.write(a.device, "causal") as transaction:
        blob = transaction.create("blob")
        transaction.create("desk", blob=blob)
    a.tells_in_part(b, 1)
    try_to_delete(b, blob)
    assert stage.heal() == (0, 0)


@needs(mutants.an_unstable_drop_may_be_collected, mutants.dropped_inrefs_go_at_once)
def test_a_referenced_object_waits_for_a_concurrent_copy(stage):
    (a,) = stage.cast(1)
    with stage.write(a.device) as transaction:
        blob = transaction.create("blob")
        desk = transaction.create("desk", blob=blob)
    a, b = stage.cast(2)
    a.assign(desk, "blob", None)
    b.create("desk", blob=blob)
    try_to_delete(a, blob)
    assert stage.heal() == (0, 0)


@needs(mutants.reports_count_at_once)
def test_a_report_counts_only_with_its_entries(stage):
    folder, a, b = folder_and_group(stage, 2)
    a.delete(folder)
    b.edit(folder)
    b.create("note", folder=folder)
    a.tells(b)
    b.tells_in_part(a, 1)
    assert stage.heal() == (0, 1)


@needs(mutants.a_frontier_is_adopted_at_once)
def test_a_frontier_is_adopted_only_with_its_entries(stage):
    folder, a, b = folder_and_group(stage, 2)
    a.delete(folder)
    b.edit(folder)
    b.create("note", folder=folder)
    a.tells(b)
    assert b.view.frontier[a.view.me] == a.view.vector[a.view.me]
    b.tells_in_part(a, 1)
    assert stage.heal() == (0, 1)


@needs(mutants.the_frontier_does_not_wait_for_evictions, mutants.only_counted_reports_vouch)
def test_an_evicted_members_entry_may_still_come_through_another(stage):
    folder, a, b, c = folder_and_group(stage, 3)
    a.delete(folder)
    a.tells(b)
    b.tells(a)
    c.create("note", folder=folder)
    c.tells(b)
    a.evicts(c)
    c.is_lost()
    d = a.admits()
    d.create("folder")
    d.tells(a)
    assert stage.heal() == (0, 1)


@needs(mutants.a_newcomer_counts_only_once_heard_from)
def test_a_newcomer_is_waited_for_by_all_who_hear_of_its_admission(stage):
    folder, a, b = folder_and_group(stage, 2)
    c = b.admits()
    c.create("note", folder=folder)
    a.delete(folder)
    a.tells(b)
    b.tells(a)
    assert stage.heal() == (0, 1)


@needs(mutants.evicted_entries_are_not_held_back)
def test_an_evicted_members_entry_is_not_taken_from_a_stranger(stage):
    folder, a, b, c = folder_and_group(stage, 3)
    c.create("note", folder=folder)
    stranger = c.admits()
    late = stage.post(stranger.device, b.device)
    a.evicts(c)
    a.delete(folder)
    a.tells(b)
    b.tells(a)
    stage.deliver(late, b.device)
    c.is_lost()
    stranger.is_lost()
    assert stage.heal() == (1, 0)


@needs(mutants.eviction_does_not_spread)
def test_an_evicted_member_cannot_stay_in_through_a_newcomer(stage):
    folder, a, b, c = folder_and_group(stage, 3)
    a.evicts(c)
    recruit = c.admits()
    c.tells(b)
    a.delete(folder)
    for _ in range(2):
        a.tells(b)
        b.tells(a)
    assert folder not in a.view.model
    assert recruit.view.me not in a.view.members | b.view.members
    assert stage.heal() == (1, 0)


@needs(mutants.snapshots_hold_secrets)
def test_a_snapshot_holds_no_secret(stage, tmp_path):
    (a,) = stage.cast(1)
    with a.database.read() as store:
        secret = local_values.get(store, identities.SECRET)
    (path := tmp_path / "snapshot.db").touch()
    snapshot.write(a.database, path)
    assert secret not in path.read_bytes()


@pytest.mark.parametrize(("history", "mutant"), NEEDED, ids=lambda function: function.__name__)
def test_without_its_rule_a_history_fails(history, mutant, stage, tmp_path, monkeypatch):
    mutant(monkeypatch)
    arguments = (stage, tmp_path)[: history.__code__.co_argcount]
    # An honest entry that is refused, as malformed or as a fork, would stop sync for good.
    with pytest.raises((Violation, BadMessage, ReplicaForked, AssertionError)):
        history(*arguments)


def test_every_mutant_has_a_history():
    defined = {
        function
        for name, function in vars(mutants).items()
        if getattr(function, "__module__", None) == mutants.__name__ and name[0] != "_"
    }
    assert defined == {mutant for _, mutant in NEEDED}
