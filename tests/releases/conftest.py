from contextlib import ExitStack

import pytest

from tests.releases import installing
from tests.releases.device import Device


@pytest.fixture(scope="session")
def release_1(tmp_path_factory):
    return installing.from_history(installing.RELEASE_1, tmp_path_factory.mktemp("release_1"))


@pytest.fixture(autouse=True, scope="module")
def _tolerate_deprecations():
    """Release 1 cannot be mended, and passes `timeout` to sqlite3 in a way that 3.13 deprecates."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONWARNINGS")
        yield


@pytest.fixture
def start():
    """Starts the app under a release, until the test ends."""
    with ExitStack() as stack:

        def start_it(release):
            device = Device(release)
            stack.callback(device.quit)
            return device

        yield start_it
