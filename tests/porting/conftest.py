import pytest

from refobjects import Model
from refobjects.testing import settle
from refobjects.testing.fixtures import replica_group  # noqa: F401
from tests.porting.patterns import Device


@pytest.fixture
def base():
    class Base(Model):
        pass

    yield Base
    Base.registry.dispose()


@pytest.fixture
def devices(replica_group):  # noqa: F811
    """Makes a laptop and a phone, which must agree when the test ends."""
    pairs = []

    def make(base):
        laptop, phone = replica_group(base, "laptop", "phone")
        pairs.append((laptop, phone))
        return Device(laptop, phone), Device(phone, laptop)

    yield make
    for pair in pairs:
        settle(*pair)
