"""`app.App` under one release, in a process of its own."""

import pickle
import subprocess
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from tests.sync.http.network import address_of

APP = Path(__file__).with_name("app.py")


class Refused(Exception):
    """The library raised one of its errors. The text begins with the name of its public class."""


class Device:
    def __init__(self, release):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([release.python, "-P", APP], **pipes)

    def __getattr__(self, method):
        return partial(self._ask, method)

    def _ask(self, method, /, *arguments, **options):
        pickle.dump((method, arguments, options), self._process.stdin)
        self._process.stdin.flush()
        assert self._process.stdout.peek(), f"The app died in {method}(): see its standard error."
        error, answer = pickle.load(self._process.stdout)
        if error:
            raise Refused(f"{error}: {answer}")
        return answer

    def quit(self):
        if self._process.returncode is None:
            self._process.communicate()

    def kill(self):
        self._process.kill()
        self._process.communicate()


@contextmanager
def hub(release, path):
    """`refobjects serve`. Yields its address."""
    command = release.command("refobjects", "serve", path, "--port", 0)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield address_of(server)
        finally:
            server.terminate()


def assert_in_step(*devices):
    first = devices[0].shown()
    for device in devices:
        assert device.call("check") == []
        assert device.shown() == first
