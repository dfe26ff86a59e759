from contextlib import ExitStack

import pytest

from refobjects.engine import outbox
from refobjects.protocol import limits
from tests.transports import routes
from tests.transports.servers import NatsServer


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
