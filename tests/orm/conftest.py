import pytest

from refobjects import Model
from tests.helpers import assert_agree


@pytest.fixture
def base():
    """A base of the test's own."""

    class Base(Model):
        pass

    yield Base
    Base.registry.dispose()


@pytest.fixture
def mirrored(group):
    """Makes a replica. After the test, all that it holds must reach a second one by sync."""
    pairs = []

    def make(**options):
        pairs.append(group("main", "mirror", **options))
        return pairs[-1][0]

    yield make
    for main, mirror in pairs:
        main.sync(mirror)
        assert_agree(main, mirror)


@pytest.fixture
def replica(mirrored):
    return mirrored()
