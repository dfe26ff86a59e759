"""A folder in which one scenario is played again and again, from the same files."""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.crashes import tracing
from tests.crashes.scenarios import SCENARIOS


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


@contextmanager
def fork_server():
    command = [sys.executable, "-m", "tests.crashes.victim"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as server:
        yield server


@contextmanager
def staged(server, name):
    # Not under pytest's folders, which a child without privileges cannot enter.
    with tempfile.TemporaryDirectory() as folder:
        yield Stage(server, name, Path(folder).resolve())


class Stage:
    def __init__(self, server, name, folder):
        self.server, self.name, self.folder = server, name, folder
        SCENARIOS[name].prepare(folder)
        self.files = self.contents()

    def contents(self):
        """The bytes of each file, and None for each folder."""
        paths = sorted(self.folder.rglob("*"))
        return {path: path.read_bytes() if path.is_file() else None for path in paths}

    def reset(self, files=None):
        for machine in self.folder.iterdir():
            shutil.rmtree(machine)
        for path, content in sorted((files or self.files).items()):
            path.mkdir() if content is None else path.write_bytes(content)

    def play(self, **misfortune):
        job = {"scenario": self.name, "folder": str(self.folder), **misfortune}
        print(json.dumps(job), file=self.server.stdin, flush=True)
        return Fate(**json.loads(self.server.stdout.readline()))

    def trace(self, **misfortune):
        """Plays under strace. Returns the fate, and the calls that concern this folder."""
        with tempfile.NamedTemporaryFile("r") as record:
            fate = self.play(trace=record.name, **misfortune)
            return fate, list(tracing.calls(record, self.folder))

    def recover(self, fate):
        return SCENARIOS[self.name].recover(self.folder, fate.acknowledged)
