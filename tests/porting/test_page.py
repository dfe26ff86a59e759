"""docs/porting.md lists each pattern that is tested here, under its verdict, and no other."""

import re
from importlib import import_module
from pathlib import Path

HERE = Path(__file__)


def test_the_page_and_the_tests_have_the_same_patterns():
    files = set(HERE.parent.glob("test_*.py")) - {HERE}
    modules = [import_module(f"tests.porting.{file.stem}") for file in files]
    tests = [one for m in modules for name, one in vars(m).items() if name.startswith("test_")]
    assert [test.__name__ for test in tests if not hasattr(test, "row")] == []

    page = (HERE.parents[2] / "docs" / "porting.md").read_text("utf-8")
    listed = []
    for verdict, section in re.findall(r"^### (.*)\n([^#]*(?:(?<!\n)#[^#]*)*)", page, re.M):
        listed += [(verdict, name) for name in re.findall(r"^\| (.*?) \|", section, re.M)[1:]]
    assert sorted(listed) == sorted({test.row for test in tests})
