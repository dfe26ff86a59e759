"""Starts an app in several processes at once, and prints what each one found.

    python -m tests.opening.starter FOLDER MODULE PROCESSES [FUNCTION]

They are forked once all is imported. With FUNCTION, one goes first, and is killed when it calls it.
"""

import importlib
import json
import multiprocessing
import os
import signal
import sys
from pathlib import Path
from pkgutil import resolve_name

import refobjects.migrations.running.upgrading  # noqa: F401
from refobjects import Replica


def start(path, models, name, barrier, results):
    barrier.wait()
    try:
        with Replica.open(path, models.Base, create=True, upgrade=True, name=name) as replica:
            with replica.begin() as session:
                session.add(models.Artist(name=name))
            results.put([str(replica.status().group), replica.status().revision])
    except Exception as error:
        results.put([repr(error), None])


def die_in(function, path, models):
    owner, _, name = function.rpartition(".")
    setattr(resolve_name(owner), name, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    Replica.open(path, models.Base, create=True, upgrade=True)


def main(folder, module, processes, function=None):
    sys.path.insert(0, folder)
    path, models = Path(folder, "app.db"), importlib.import_module(module)
    context = multiprocessing.get_context("fork")
    if function:
        victim = context.Process(target=die_in, args=(function, path, models))
        victim.start()
        victim.join()
        assert victim.exitcode == -signal.SIGKILL
    barrier, results = context.Barrier(int(processes)), context.SimpleQueue()
    for number in range(int(processes)):
        context.Process(target=start, args=(path, models, f"p{number}", barrier, results)).start()
    print(json.dumps([results.get() for _ in range(int(processes))]))


if __name__ == "__main__":
    main(*sys.argv[1:])
