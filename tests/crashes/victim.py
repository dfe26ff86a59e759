"""A fork server: it runs one operation in a child process to which something bad happens.

Importing and warming up happen once, so a child starts in a few milliseconds. A job is one line
of JSON on standard input, and its result one line on standard output.
"""

import ctypes
import json
import logging
import os
import resource
import signal
import sqlite3
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

from refobjects.engine import database
from refobjects.store.connecting import checkpoints
from tests.crashes import tracing
from tests.crashes.scenarios import SCENARIOS

NOBODY = 65534
FILE_CALLS = (os.fsync, os.link, os.rename, os.replace, os.unlink)
PR_SET_PTRACER, ANYONE = 0x59616D61, ctypes.c_ulong(-1)


def child(job, pipe):
    def tell(*event):
        os.writev(
            pipe, [json.dumps(event).encode() + b"\n"]
        )  # No error is injected into this call.

    calls = []

    def watch(frame, event, function):
        """Each call into SQLite or the file system is a moment at which to die."""
        owner = getattr(function, "__self__", None) if event == "c_call" else None
        if owner and (isinstance(owner, sqlite3.Connection) or function in FILE_CALLS):
            if len(calls) == job.get("moment"):
                sys.setprofile(None)
                tell("moment", function.__name__)
                if "delay" not in job:
                    os.kill(os.getpid(), signal.SIGKILL)
            calls.append(function.__name__)

    def begin():
        tell("begin")
        if "moment" in job:
            sys.setprofile(watch)

    if job.get("unprivileged") and os.geteuid() == 0:
        os.setgid(NOBODY)
        os.setuid(NOBODY)
    if "file_size" in job:
        resource.setrlimit(resource.RLIMIT_FSIZE, (job["file_size"],) * 2)
    checkpoints.LIMIT = job.get("wal_limit", checkpoints.LIMIT)
    if "pragma" in job:
        usual = database.configure
        database.configure = lambda db: (usual(db), db.execute(f"PRAGMA {job['pragma']}"))
    try:
        scenario = SCENARIOS[job["scenario"]]
        for acknowledgement in getattr(scenario, job.get("act", "run"))(Path(job["folder"]), begin):
            tell("acknowledged", acknowledgement)
        sys.setprofile(None)
        tell("end", calls)
    except Exception as error:
        tell("error", type(error).__name__, str(error), traceback.format_exc())


def serve(job):
    (reading, writing), (waiting, going) = os.pipe(), os.pipe()
    pid = os.fork()
    if not pid:
        try:
            if "trace" in job:
                ctypes.CDLL(None).prctl(PR_SET_PTRACER, ANYONE, 0, 0, 0)
                os.write(writing, b"\n")
                os.read(waiting, 1)
            child(job, writing)
            for thread in threading.enumerate()[1:]:  # A call that exit cuts short is not traced.
                thread.join()
        finally:
            os._exit(0)
    os.close(writing)
    strace = None
    if "trace" in job:
        os.read(reading, 1)
        strace = tracing.attach(pid, job["trace"], job.get("inject"))
        os.write(going, b"\n")
    os.close(waiting)
    os.close(going)
    events = []
    with open(reading) as lines:
        for line in lines:
            events.append(json.loads(line))
            if events[-1][0] == "moment" and "delay" in job:
                time.sleep(job["delay"])
                os.kill(pid, signal.SIGKILL)
    if strace:
        strace.communicate()
    return {"events": events, "exit": os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])}


def warm_up():
    """Also imports all that is imported late, which a child without privileges may not read."""
    for scenario in SCENARIOS.values():
        with tempfile.TemporaryDirectory() as folder:
            scenario.prepare(Path(folder))
            list(scenario.run(Path(folder), lambda: None))


if __name__ == "__main__":
    logging.disable()  # A hub logs the errors that it is given.
    warm_up()
    for request in sys.stdin:
        print(json.dumps(serve(json.loads(request))), flush=True)
