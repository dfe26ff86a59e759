"""What type checkers, with no plugin, make of users' code."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SAMPLES = sorted((ROOT / "tests" / "typing_samples").glob("[a-z]*.py"))
CHECKERS = {
    "mypy": ["mypy", "--strict"],
    "pyright": ["pyright", "--pythonpath", sys.executable],
}


@pytest.mark.tools
@pytest.mark.parametrize("checker", CHECKERS)
def test_a_checker_flags_exactly_the_wrong_lines(checker, monkeypatch):
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")  # Or it looks for a newer release.
    command = [sys.executable, "-m", *CHECKERS[checker], *SAMPLES]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = set(re.findall(r"(\w+)\.py:(\d+)(?::|:\d+ -) error", output))
    wrong = {
        (sample.stem, str(number))
        for sample in SAMPLES
        for number, line in enumerate(sample.read_text("utf-8").splitlines(), 1)
        if line.endswith("# wrong")
    }
    assert wrong
    assert flagged == wrong, output
