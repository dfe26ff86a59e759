"""200 real `kill -9`s lose no acknowledged commit, and leave sound files.

A child counts its calls into SQLite and the file system. At a seeded one it either dies on the
spot, or runs on and is killed from outside a moment later, which can land inside a write. A kill
counts only if the operation had begun and was not yet over.
"""

import random
import signal
from itertools import count

import pytest

from refobjects.engine import files
from tests.engine.scenarios import WRITING
from tests.files import leftovers

KILLS_EACH = 200 // len(WRITING)
DECISIVE = ("commit", "link", "backup")


@pytest.mark.parametrize("name", WRITING)
def test_a_kill_at_any_moment_loses_nothing(stage, name):
    stage, rng = stage(name), random.Random(name)
    [(calls,)] = stage.play(moment=-1).all("end")
    decisive = [at for at, call in enumerate(calls) if call in DECISIVE]
    planned = [*decisive, *(at + 1 for at in decisive)]
    kills, reached = 0, set()
    for attempt in count():
        assert attempt < 10 * KILLS_EACH, "the kills are not landing inside the operation"
        if planned:
            misfortune = {"moment": planned.pop()}
        elif attempt % 2:
            misfortune = {"moment": rng.choice(decisive), "delay": rng.uniform(0, 0.0005)}
        else:
            misfortune = {"moment": rng.randrange(len(calls))}
        stage.reset()
        fate = stage.play(**misfortune)
        print(misfortune, fate.exit, fate.events[:5])
        assert fate.all("error") == []
        progress = stage.recover(fate)
        if fate.exit == -signal.SIGKILL and fate.all("begin") and not fate.all("end"):
            kills += 1
            reached.add(progress)
        if kills >= KILLS_EACH and not planned:
            break
    assert len(reached) >= {"commit": 4, "sync": 3, "clone": 3, "purge": 2, "rejoin": 3}[name]


@pytest.mark.parametrize("name", ["clone", "rejoin"])
def test_the_leftovers_of_killed_attempts_do_not_pile_up(stage, name):
    stage = stage(name)
    [(calls,)] = stage.play(moment=-1).all("end")
    stage.reset()
    for _ in range(4):
        fate = stage.play(moment=calls.index("fsync") - 20)
        attempts = {leftover.split(".partial")[0] for leftover in leftovers(stage.folder)}
        assert fate.exit == -signal.SIGKILL
        assert 1 <= len(attempts) <= 3
    stage.recover(fate)
    assert leftovers(stage.folder) == []


def test_a_file_that_is_still_being_written_is_not_swept(group, tmp_path):
    (a,) = group("a")
    bystander = tmp_path / "download.0123abcd.partial"
    bystander.touch()
    with files.new_file(tmp_path / "slow.db") as partial:
        a.clone(tmp_path / "b.db").close()
        assert partial.exists()
    assert leftovers(tmp_path) == [bystander.name]
