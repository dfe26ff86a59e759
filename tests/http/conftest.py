from contextlib import ExitStack, closing

import pytest

from refobjects import Replica
from tests.http.network import Link, served
from tests.music import Base


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def hub(tmp_path, stack):
    return stack.enter_context(Replica.create(tmp_path / "hub.db", Base))


@pytest.fixture
def url(hub, stack):
    """Where `hub` is served, by another `Replica` of its file, which has no models."""
    return stack.enter_context(served(stack.enter_context(Replica.open(hub.path))))


@pytest.fixture
def link(url):
    with closing(Link(url)) as link:
        yield link


@pytest.fixture
def join(hub, url, tmp_path):
    """Joins a device with the given file name, by default with a new invitation."""
    with ExitStack() as devices:

        def make(stem, token=None, address=url, **options):
            token = hub.invite() if token is None else token
            path = tmp_path / f"{stem}.db"
            return devices.enter_context(Replica.join(address, path, Base, token=token, **options))

        yield make
