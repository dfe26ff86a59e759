import asyncio
import inspect

import pytest

from refobjects import Replica
from refobjects.asyncio import AsyncReplica
from tests.live.steps import PATIENCE
from tests.music import Base


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs each async test on a loop of its own."""
    if not inspect.iscoroutinefunction(test := pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    asyncio.run(asyncio.wait_for(test(**arguments), PATIENCE))
    return True


@pytest.fixture
def a(tmp_path):
    """Its writes wait for longer than a test may take."""
    with Replica.create(tmp_path / "only.db", Base, timeout=4 * PATIENCE) as replica:
        yield replica


@pytest.fixture
def replica(a):
    return AsyncReplica(a)
