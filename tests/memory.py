"""Measuring the memory of a child process."""

import json
import subprocess
import sys
from pathlib import Path


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage() starts from the peak of the parent.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024
    import resource  # Windows has none.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (1 << 20)


def cap_megabytes(more):
    """From now on, asking for more than that fails. Only Linux has the means."""
    status = Path("/proc/self/status")
    if status.exists():
        import resource

        most = (int(status.read_text().split("VmSize:")[1].split()[0]) << 10) + (more << 20)
        resource.setrlimit(resource.RLIMIT_AS, (most, most))


def child(module, *arguments):
    """Runs a module of the tests, and returns the JSON that it prints."""
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "panicked" not in done.stderr, done.stderr[-6000:]
    return json.loads(done.stdout)
