import os
import subprocess
import sys

import pytest

from tests.cli.running import data, failure, run
from tests.helpers import add, remove, settle
from tests.music import Artist, Genre

HOSTILE = "[red]a[/b]\x1b]0;x\x07\x9b2J\u202e:smile:"
SHOWN = r"[red]a[/b]\x1b]0;x\x07\x9b2J\u202e:smile:"


def test_users_text_is_printed_as_text(group):
    laptop, phone = group("laptop", "[bold]phone")
    for replica in (laptop, phone):
        genre = add(replica, Genre(name=HOSTILE))
    settle(laptop, phone)
    remove(laptop, Artist, add(laptop, Artist(name=HOSTILE)))
    for command in (["conflicts"], ["deletions"], ["why", genre]):
        assert SHOWN in run(command[0], laptop, *command[1:])
    for language in ("dot", "mermaid"):
        assert all(map(str.isprintable, run("graph", laptop, genre, "--format", language).split()))
    assert "[bold]phone" in run("status", laptop)
    assert run("why", laptop, genre, "--json").isascii()
    assert data("why", laptop, genre)["object"]["label"] == HOSTILE
    assert r"a\x1b[2J\nb" in failure("status", "a\x1b[2J\nb")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_our_styles_and_none_of_the_users(group):
    [laptop] = group("laptop")
    id = add(laptop, Artist(name=HOSTILE + "é☃"))
    screen, terminal = os.openpty()
    environment = {"TERM": "xterm", "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "refobjects", "why", laptop.path, str(id)]
    try:
        subprocess.run(command, stdout=terminal, env=environment, check=True)
        shown = os.read(screen, 10_000).decode()
    finally:
        os.close(screen)
        os.close(terminal)
    assert rf'artist "{SHOWN}\xe9\u2603"' in shown
    assert shown.startswith("\x1b[1m") and "\x07" not in shown
