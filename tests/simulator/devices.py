"""A device: a file, a clock, and a release of the app on a release of the library."""

import atexit
import pickle
import sqlite3
import subprocess
from functools import cache, partial
from pathlib import Path

import refobjects
from tests.releases import installing
from tests.simulator import apps, program
from tests.simulator.program import Outside

_idle = []


@cache
def release_1():
    return installing.from_history(installing.RELEASE_1, apps.scratch_folder())


class Remote:
    """`Program` under release 1, in a process of its own. It ends when this one does."""

    def __init__(self):
        command = [release_1().python, "-I", program.__file__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        atexit.register(self._process.communicate)

    def __getattr__(self, method):
        return partial(self._ask, method)

    def _ask(self, method, /, *arguments, **options):
        call = (Outside.time, Outside.rng.getrandbits(64), method, arguments, options)
        pickle.dump(call, self._process.stdin)
        self._process.stdin.flush()
        error, answer = pickle.load(self._process.stdout)
        if error:
            raise getattr(refobjects, error, RuntimeError)(f"Release 1: {answer}")
        return answer


class Device:
    """A rejoin changes which member it is."""

    def __init__(self, world, name, level, hub=False, old=False):
        self.name = name
        self.path = world.folder / f"{name}.db"
        self.level = level
        self.hub = hub
        """It is opened without models, and never upgraded."""
        self.old = old
        """It runs release 1 of the library."""
        self.told_to_upgrade = False
        self.held = None
        self.passive = False
        """Its file was synced without its models, and so may hold more than they can show."""
        self._world = world
        self._program = (_idle.pop() if _idle else Remote()) if old else world.Program()
        self.db = None
        self.forget()

    def __str__(self):
        return self.name

    @property
    def program(self):
        Outside.time = self._world.clock(self)
        return self._program

    @property
    def models(self):
        return None if self.hub else self._world.app.folder / self.level.name / "models.py"

    def open(self, with_models=True):
        self.close()
        self.program.open(self.path, self.models if with_models else None)
        if not self.old:  # Two replicas take part in a sync, each with its own clock.
            self._program.replica._database.context.now = partial(self._world.clock, self)
        self.db, self._version = sqlite3.connect(self.path, isolation_level=None), None
        return self

    def close(self):
        self.held = None
        self.program.close()
        if self.db:
            self.db.close()
        self.db = None

    def update_library(self):
        self.release()
        self.old, self._program = False, self._world.Program()

    def load(self, content):
        """Replaces the file, as restoring a backup does."""
        self.close()
        for suffix in ("-wal", "-shm"):
            Path(f"{self.path}{suffix}").unlink(missing_ok=True)
        self.path.write_bytes(content)
        self.forget()
        return self

    def content(self):
        copy = self.path.with_suffix(".backup")
        self.program.call("backup", copy)
        content = copy.read_bytes()
        copy.unlink()
        return content

    def forget(self):
        """Starts the checks afresh, for a file that has been replaced."""
        self.view = self.branch = self._version = None

    def query(self, statements):
        return [self.db.execute(statement).fetchall() for statement in statements]

    def peek(self, before=None):
        """Reads the replica, and holds it against nothing that the ledger has yet to learn."""
        found, branches = self._world.read(self.query, self.level, before), self._world.branches
        for device in self._world.devices:
            if device.branch and device.db:
                branches.note(device.branch, device.db)
        found.seen = branches.seen(found)
        if self.branch:
            found.author = self.branch.author
        return found

    def look(self):
        """Reads the replica, if it has changed, and checks it against how it was."""
        (version,) = self.db.execute("PRAGMA data_version").fetchone()
        if version != self._version:
            before, self.view, self._version = self.view, self.peek(self.view), version
            self._world.inspect(self, before)
        return self.view

    def release(self):
        self.close()
        if self.old:
            _idle.append(self._program)
