"""The API page names all that is public, with the real arguments."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import refobjects

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
PUBLIC = {name: getattr(refobjects, name) for name in refobjects.__all__}
RESULTS = [c for c in PUBLIC.values() if isinstance(c, type) and dataclasses.is_dataclass(c)]
CALLS = [value for value in PUBLIC.values() if inspect.isfunction(value)] + [
    method
    for cls in (refobjects.Model, refobjects.Replica, refobjects.BackgroundSync)
    for name, method in inspect.getmembers(cls, inspect.isroutine)
    if not name.startswith("_")
]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_name_is_described(name):
    assert re.search(rf"`{name}\b", PAGE)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_each_call_is_shown_with_its_arguments(call):
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    parameters = [p for p in inspect.signature(call).parameters.values() if p.name != "self"]
    assert (
        f"`{call.__name__}({', '.join(stars.get(p.kind, '') + p.name for p in parameters)})`"
        in PAGE
    )


@pytest.mark.parametrize("cls", RESULTS)
def test_each_result_lists_its_attributes(cls):
    (row,) = re.findall(rf"^\| `{cls.__name__}` \|.*", PAGE, re.M)
    assert [field.name for field in dataclasses.fields(cls) if f"`{field.name}`" not in row] == []
