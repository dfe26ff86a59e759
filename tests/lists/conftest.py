import pytest

from refobjects import Replica
from tests.lists.models import Base
from tests.lists.steps import fill


@pytest.fixture
def a(tmp_path):
    with Replica.create(tmp_path / "a.db", Base) as replica:
        fill(replica, todo="abcde", done="xy")
        yield replica


@pytest.fixture
def b(a, tmp_path):
    with a.clone(tmp_path / "b.db") as replica:
        yield replica
