"""The guide to the code draws the real layers, and names only files and functions that exist."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

from tests.docs import pages
from tests.test_layers import LAYERS

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs" / "contributing.md").read_text("utf-8")


def test_the_diagram_is_the_order_that_imports_are_held_to():
    (diagram,) = pages.blocks(GUIDE)
    arrows = re.findall(r"(\w+) --> (.*)", diagram.text)
    assert {name: set(below.split(" & ")) for name, below in arrows} == {
        name: below for name, below in LAYERS.items() if below
    }


def test_the_files_exist():
    cited = set(re.findall(r"`([\w/]+(?:/|\.py|\.sql))`", GUIDE))
    assert len(cited) > 30
    assert {
        p for p in cited if not any((top / p).exists() for top in (ROOT, ROOT / "refobjects"))
    } == set()


def test_the_functions_are_in_their_files():
    cited = re.findall(r"`([\w.]+)`\s+in\s+`([\w/]+)\.py`", GUIDE)
    assert len(cited) > 10
    for name, path in cited:
        module = import_module(f"refobjects.{path.replace('/', '.')}")
        assert reduce(getattr, name.split("."), module).__module__ == module.__name__
