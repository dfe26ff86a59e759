import re
from pathlib import Path

import click
import pytest

from refobjects.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## ([a-z-]+)\n(.*?)(?=^## |\Z)", PAGE, re.MULTILINE | re.DOTALL))


def test_the_page_has_a_section_and_a_link_for_each_command_and_no_other():
    assert set(SECTIONS) == set(main.commands) == set(re.findall(r"\]\(#([a-z-]+)\)", PAGE))


@pytest.mark.parametrize("name", sorted(main.commands))
def test_each_option_and_argument_is_documented_and_no_other(name):
    command, section = main.commands[name], SECTIONS[name]
    options = [one for one in command.params if isinstance(one, click.Option)]
    assert command.help and all(option.help for option in options)
    listed = re.findall(r"^\| `(--[a-z-]+)", section, re.MULTILINE)
    assert set(listed) == {max(option.opts, key=len) for option in options}
    usage = re.search(rf"`refobjects {name} ([^`]*?)( --.*?)?`", section)[1]
    arguments = [one for one in command.params if isinstance(one, click.Argument)]
    assert usage.split() == [
        a.metavar or (a.name.upper() if a.required else f"[{a.name.upper()}]") for a in arguments
    ]
