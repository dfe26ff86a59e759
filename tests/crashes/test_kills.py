"""200 real `kill -9`s lose no acknowledged commit, and leave sound files."""

import random
import signal

import pytest

from refobjects.engine import files
from tests.crashes.misfortunes import kills
from tests.crashes.scenarios import WRITING
from tests.files import leftovers

KILLS_EACH = 200 // len(WRITING)
STATES = {"commit": 4, "sync": 3, "clone": 3, "rejoin": 3, "join": 3, "restore": 3, "folder": 3}


@pytest.mark.large
@pytest.mark.parametrize("name", WRITING)
def test_a_kill_at_any_moment_loses_nothing(stage, name):
    reached = []
    for progress, more_planned in kills(stage(name), random.Random(name)):
        reached.append(progress)
        if len(reached) >= KILLS_EACH and not more_planned:
            break
    assert len(set(reached)) >= STATES.get(name, 2)


@pytest.mark.parametrize("name", ["clone", "rejoin"])
def test_the_leftovers_of_killed_attempts_do_not_pile_up(stage, name):
    stage = stage(name)
    [(calls,)] = stage.play(moment=-1).all("end")
    stage.reset()
    for _ in range(4):
        fate = stage.play(moment=calls.index("link") - 20)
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
