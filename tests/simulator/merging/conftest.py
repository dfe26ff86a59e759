from contextlib import ExitStack, closing
from unittest.mock import patch

import pytest

from tests.simulator.merging import apps
from tests.simulator.merging.world import MergingWorld
from tests.simulator.stage import Stage


class MergingStage(Stage, MergingWorld):
    def cast(self, size):
        """Every device stays at the app's first release."""
        with patch.object(self.app, "levels", self.app.levels[:1]):
            return super().cast(size)

    def furnished(self, size):
        """A note in a folder, and a group of this size at rest."""
        (first,) = self.cast(1)
        folder = first.create("folder")
        return folder, first.create("note", folder=folder), *self.cast(size)


@pytest.fixture
def staged():
    """Makes a stage, for an app whose releases have the features given."""
    with ExitStack() as stack:

        def make(*releases):
            world = stack.enter_context(closing(MergingStage(app=apps.scripted(*releases))))
            stack.callback(lambda: print("\n".join(world.story)))
            return world

        yield make


@pytest.fixture
def stage(staged):
    return staged(apps.ALL)
