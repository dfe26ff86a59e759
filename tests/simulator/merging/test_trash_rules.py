"""Each of the trash's first four rules is needed, and it is the oracle that misses it."""

import pytest

from tests.simulator import histories
from tests.simulator.merging import mutants
from tests.simulator.view import Violation

_SEARCHED = 400


def test_a_trashed_deletion_waits_to_be_emptied(stage):
    _, note, a, b = stage.furnished(2)
    deletion = a.delete(note)
    a.tells(b)
    b.tells(a)
    b.restores(deletion)
    assert stage.heal() == (0, 1)


def test_an_emptying_waits_for_every_member(stage):
    folder, note, a, b = stage.furnished(2)
    deletion = a.delete(note)
    a.tells(b)
    a.empties(deletion)
    b.edit(folder)
    b.tells(a)
    b.restores(deletion)
    assert stage.heal() == (0, 1)


def test_a_trashed_child_keeps_its_deleted_parent(stage):
    folder, note, a, b = stage.furnished(2)
    deletion = a.delete(note)
    a.erase(folder)
    a.tells(b)
    b.tells(a)
    b.restores(deletion)
    assert stage.heal() == (0, 2)


def test_nobody_restores_what_they_have_seen_emptied(stage):
    _, note, a, b, c = stage.furnished(3)
    deletion = a.delete(note)
    a.empties(deletion)
    a.tells(b)
    b.tells(a, c)
    a.tells(c)
    assert note not in c.view.model
    b.restores(deletion)
    assert stage.heal() == (1, 0)


def test_a_restore_beats_a_concurrent_emptying(stage):
    _, note, a, b = stage.furnished(2)
    deletion = a.delete(note)
    a.tells(b)
    a.empties(deletion)
    b.restores(deletion)
    assert stage.heal() == (0, 1)


NEEDED = {
    mutants.a_trashed_deletion_is_done_unemptied: (
        test_a_trashed_deletion_waits_to_be_emptied,
        "a trashed deletion waits until it is emptied, or expires",
    ),
    mutants.an_emptying_need_not_be_stable: (
        test_an_emptying_waits_for_every_member,
        "nothing is purged while a member can restore it",
    ),
    mutants.a_deletion_is_done_before_those_it_relies_on: (
        test_a_trashed_child_keeps_its_deleted_parent,
        "no dangling reference",
    ),
    mutants.what_was_seen_emptied_may_be_restored: (
        test_nobody_restores_what_they_have_seen_emptied,
        "what was seen emptied is not restored",
    ),
    mutants.a_concurrent_emptying_wins: (
        test_a_restore_beats_a_concurrent_emptying,
        "a restore cancels its deletion",
    ),
}
each_mutant = pytest.mark.parametrize("mutant", NEEDED, ids=lambda mutant: mutant.__name__)


@each_mutant
def test_without_its_rule_a_history_fails(mutant, stage, monkeypatch):
    history, rule = NEEDED[mutant]
    mutant(monkeypatch)
    with pytest.raises(Violation, match=rule):
        history(stage)


@pytest.mark.long
@each_mutant
def test_random_histories_find_a_missing_rule(mutant, monkeypatch):
    merging = [h for h in map(histories.generate, range(_SEARCHED)) if "merging" in h.themes]
    mutant(monkeypatch)
    count, history = next(
        (count, one)
        for count, one in enumerate(merging, 1)
        if histories.play(one).rule == NEEDED[mutant][1]
    )
    print(f"Seed {history.seed} shows it, after {count} merging histories.")
    monkeypatch.undo()
    assert not histories.play(history).rule


def test_every_mutant_has_a_history():
    assert set(NEEDED) == {
        function
        for name, function in vars(mutants).items()
        if getattr(function, "__module__", None) == mutants.__name__ and name[0] != "_"
    }
