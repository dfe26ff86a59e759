"""The pages on the protocol and the paper cite only tests and files that exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def test_the_cited_tests_exist():
    files = [ROOT / "tests/generators/test_paper.py", *Path(__file__).parent.glob("test_*.py")]
    source = "".join(file.read_text("utf-8") for file in files)
    cited = set(re.findall(r"`(test_\w+)`", page("paper")))
    assert len(cited) > 20
    assert cited - set(re.findall(r"^def (test_\w+)", source, re.M)) == set()


@pytest.mark.parametrize("name", ["paper", "protocol"])
def test_the_cited_files_exist(name):
    cited = re.findall(r"`(tests/[^`]*)`", page(name))
    assert cited
    assert [path for path in cited if not (ROOT / path).exists()] == []
