"""`make demo`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from demo_app import figure_one
from refobjects import Replica


def test_it_tells_the_story_and_leaves_nothing_behind(tmp_path):
    output = subprocess.run(
        [sys.executable, "-m", "demo_app.figure_one"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    steps = [" ".join(step.split()) for step in re.split(r"\n\d\. ", output)[1:]]

    assert steps[0].count("A -> X B -> nobody people: X") == 3
    assert "laptop.db A -> nobody B -> nobody people: none" in steps[1]
    assert "pending: it waits for phone and tablet" in steps[1]
    assert "phone.db A -> X B -> X people: X" in steps[2]
    assert steps[3].count("A -> nobody B -> X people: X") == 3
    assert "cancelled: phone pointed a task's assignee at X" in steps[3]
    assert "Refused: X is still referred to by B.assignee" in steps[4]
    assert steps[5].count("A -> nobody B -> nobody people: none") == 3
    assert "The deletion is done" in steps[5]
    assert max(map(len, output.splitlines())) <= 80
    assert list(tmp_path.iterdir()) == []


def test_it_stops_at_an_unsound_file(monkeypatch):
    monkeypatch.setattr(Replica, "check", lambda replica: ["an inref is missing"])
    with pytest.raises(SystemExit, match=r"laptop\.db is unsound"):
        figure_one.main()
