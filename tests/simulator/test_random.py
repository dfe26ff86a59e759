"""The quick share of the soak, and the proof that random histories can fail."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulator import histories, mutants

_SHARE = 50
_SEARCHED = 400


@pytest.mark.parametrize(
    "first",
    [
        pytest.param(n * _SHARE, marks=pytest.mark.long if n > 1 else pytest.mark.large)
        for n in range(8)
    ],
)
def test_random_histories_keep_the_promises(first):
    done = cancelled = 0
    for seed in range(first, first + _SHARE):
        result = histories.play(histories.generate(seed))
        if result.rule:
            pytest.fail(histories.explain(seed), pytrace=False)
        if result.deletions:
            done, cancelled = done + result.deletions[0], cancelled + result.deletions[1]
    assert min(done, cancelled) > _SHARE // 2, "too few deletions race"


def test_histories_are_long_and_varied():
    generated = [histories.generate(seed) for seed in range(8 * _SHARE)]
    assert min(len(history.events) for history in generated) >= 20
    assert {history.size for history in generated} == {2, 3, 4, 5, 6}
    assert {event.kind for history in generated for event in history.events} == {
        name for name in dir(histories.MergingPlayer) if name[0] != "_"
    } - {"play", "operations"}


def simulate(*arguments, **environment):
    return subprocess.run(
        [sys.executable, "-m", "tests.simulator", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def test_a_seed_replays_the_same_in_any_process():
    seed, story = next(
        (seed, story)
        for seed in range(_SEARCHED)
        if "rejoins" in (story := "\n".join(histories.play(histories.generate(seed)).story))
    )
    assert simulate("--replay", str(seed), PYTHONHASHSEED="1") == story + "\n"


def test_the_soak_command_counts_the_deletions():
    results = [histories.play(histories.generate(seed)).deletions or (0, 0) for seed in range(5, 9)]
    done, cancelled = map(sum, zip(*results, strict=True))
    output = simulate("--first", "5", "--count", "4", "--jobs", "2")
    assert "4 executions, 0 failed" in output
    assert f"Deletions: {done} done, {cancelled} cancelled." in output


def first_failure():
    for seed in range(_SEARCHED):
        if rule := histories.play(histories.generate(seed)).rule:
            return seed, rule
    pytest.fail(f"{_SEARCHED} random histories pass without the rule")


@pytest.mark.parametrize(
    "mutant",
    [
        mutants.dropped_inrefs_go_at_once,
        mutants.cancelling_does_not_spread,
        mutants.reports_count_at_once,
    ],
)
def test_random_histories_find_a_missing_rule(mutant, monkeypatch):
    mutant(monkeypatch)
    seed, _ = first_failure()
    monkeypatch.undo()
    assert not histories.play(histories.generate(seed)).rule


def test_a_failure_is_told_with_its_seed_and_a_shortened_history(monkeypatch):
    mutants.a_later_reference_does_not_cancel(monkeypatch)
    seed, rule = first_failure()
    short = histories.shorten(histories.generate(seed), rule)
    assert len(short.events) <= 4
    told = histories.explain(seed)
    assert f"--replay {seed}\n" in told
    assert all(line in told for line in histories.play(short).story)
    assert "delete" in told
