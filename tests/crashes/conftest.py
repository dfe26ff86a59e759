import os
import shutil
from contextlib import ExitStack

import pytest

from tests.crashes.stage import fork_server, staged


@pytest.fixture(scope="session")
def server():
    if not hasattr(os, "fork"):
        pytest.skip("needs fork()")
    with fork_server() as started:
        yield started


@pytest.fixture
def stage(server):
    with ExitStack() as stack:
        yield lambda name: stack.enter_context(staged(server, name))


@pytest.fixture
def strace():
    if not shutil.which("strace"):
        pytest.skip("needs strace")
