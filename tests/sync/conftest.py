from contextlib import ExitStack, closing

import pytest

from refobjects import Replica
from refobjects.engine import outbox
from refobjects.protocol import limits
from tests.music import Base
from tests.sync import routes
from tests.sync.http.network import Link, served
from tests.sync.servers import NatsServer


@pytest.fixture(params=routes.KINDS)
def kind(request):
    return request.param


@pytest.fixture
def devices(kind, group, tmp_path):
    """Makes a group with the given names. Returns the address, and then the replicas."""
    with ExitStack() as stack:

        def make(*names, **options):
            hubs = ["hub"] if kind in routes.WITH_HUB else []
            replicas = group(*names, *hubs, **options)
            if hubs:
                replicas.pop().close()
            return stack.enter_context(routes.route(kind, tmp_path)), *replicas

        yield make


@pytest.fixture
def step(monkeypatch):
    """Makes the steps of a sync small, so that a few megabytes take many. Returns their size."""
    pack = outbox.pack
    monkeypatch.setattr(outbox, "pack", lambda *given: pack(*given[:-1], limits.PIECE))
    monkeypatch.setattr(limits, "PARCEL", limits.PIECE)
    return limits.PIECE


@pytest.fixture
def nats_server(tmp_path):
    """Starts a server with the given configuration."""
    with ExitStack() as stack:
        yield lambda *a, **k: stack.enter_context(NatsServer(tmp_path / "nats", *a, **k))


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
