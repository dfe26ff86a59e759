from contextlib import closing

import pytest

from tests.simulator.stage import Stage


@pytest.fixture
def stage():
    with closing(Stage()) as world:
        yield world
        print("\n".join(world.story))
