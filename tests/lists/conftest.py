import pytest

from refobjects.testing.fixtures import replica_group  # noqa: F401
from tests.lists.models import Base
from tests.lists.steps import fill


@pytest.fixture
def a(replica_group):  # noqa: F811
    [replica] = replica_group(Base, "a")
    fill(replica, todo="abcde", done="xy")
    return replica


@pytest.fixture
def b(a):
    with a.clone("b") as replica:
        yield replica
