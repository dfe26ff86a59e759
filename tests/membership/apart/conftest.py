import pytest

from refobjects import Replica
from tests.helpers import settle
from tests.merging.models import Base
from tests.migrations.conftest import project
from tests.sync.conftest import stack

__all__ = ["project", "stack"]


@pytest.fixture
def install(tmp_path, stack):
    """Starts a group with the given names. Returns its replicas, or the only one."""

    def make(first, *others, base=Base):
        (path := tmp_path / f"{first}.db").parent.mkdir(exist_ok=True)
        made = [stack.enter_context(Replica.create(path, base))]
        made += [stack.enter_context(made[0].clone(tmp_path / f"{name}.db")) for name in others]
        settle(*made)
        return made if others else made[0]

    return make
