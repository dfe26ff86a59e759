import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.engine.scenarios import SCENARIOS


@dataclass
class Fate:
    """What a child process got done."""

    exit: int
    events: list

    def all(self, kind):
        return [event[1:] for event in self.events if event[0] == kind]

    @property
    def acknowledged(self):
        return [value for (value,) in self.all("acknowledged")]


@pytest.fixture(scope="session")
def fork_server(pytestconfig):
    if not hasattr(os, "fork"):
        pytest.skip("needs fork()")
    command = [sys.executable, "-m", "tests.engine.victim"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, **pipes) as server:
        yield server


class Stage:
    """A folder in which one scenario is played again and again, from the same files."""

    def __init__(self, server, name, folder):
        self.server, self.name, self.folder = server, name, folder
        SCENARIOS[name].prepare(folder)
        self.files = {path: path.read_bytes() for path in folder.iterdir()}

    def reset(self):
        for path in self.folder.iterdir():
            path.unlink()
        for path, content in self.files.items():
            path.write_bytes(content)

    def play(self, **misfortune):
        job = {"scenario": self.name, "folder": str(self.folder), **misfortune}
        print(json.dumps(job), file=self.server.stdin, flush=True)
        return Fate(**json.loads(self.server.stdout.readline()))

    def recover(self, fate):
        return SCENARIOS[self.name].recover(self.folder, fate.acknowledged)


@pytest.fixture
def stage(fork_server):
    # Not under tmp_path, which a child without privileges cannot enter.
    with tempfile.TemporaryDirectory() as folder:
        yield lambda name: Stage(fork_server, name, Path(folder))
