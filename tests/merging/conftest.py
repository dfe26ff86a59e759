from contextlib import ExitStack

import pytest

from refobjects import Replica
from tests.merging.models import Base


@pytest.fixture
def opened():
    """Closes the replicas that it is given, when the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def a(tmp_path, opened):
    return opened(Replica.create(tmp_path / "a.db", Base))


@pytest.fixture
def b(a, tmp_path, opened):
    return opened(a.clone(tmp_path / "b.db"))


@pytest.fixture
def c(a, b, tmp_path, opened):
    third = opened(a.clone(tmp_path / "c.db"))
    a.sync(b)
    return third
