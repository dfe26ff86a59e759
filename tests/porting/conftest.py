import pytest

from refobjects.testing import settle
from refobjects.testing.fixtures import replica_group  # noqa: F401
from tests.orm.conftest import base  # noqa: F401
from tests.porting.patterns import Device


@pytest.fixture
def devices(replica_group):  # noqa: F811
    """Makes a laptop and a phone, which must agree when the test ends."""
    pairs = []

    def make(models):
        laptop, phone = replica_group(models, "laptop", "phone")
        pairs.append((laptop, phone))
        return Device(laptop, phone), Device(phone, laptop)

    yield make
    for pair in pairs:
        settle(*pair)
