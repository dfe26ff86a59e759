"""What a type checker, with no plugin, makes of users' code."""

import re
import subprocess
import sys
from pathlib import Path

SAMPLE = Path(__file__).with_name("typed_sample.py")


def test_mypy_flags_exactly_the_wrong_lines():
    root = SAMPLE.parents[2]
    command = [sys.executable, "-m", "mypy", "--strict", SAMPLE]
    output = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"typed_sample\.py:(\d+): error", output)}
    lines = enumerate(SAMPLE.read_text().splitlines(), 1)
    assert flagged == {number for number, line in lines if line.endswith("# wrong")}, output
