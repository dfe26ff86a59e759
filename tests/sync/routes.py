"""The four ways by which devices that never meet can sync, each behind one address."""

import threading
from contextlib import contextmanager
from queue import SimpleQueue

from refobjects import Replica
from refobjects.sync.http.server import Server
from tests.sync.servers import NatsServer

KINDS = ("file", "http", "folder", "nats")
WITH_HUB = ("file", "http")


@contextmanager
def route(kind, directory):
    """Yields the address. The kinds with a hub expect its replica at hub.db."""
    if kind == "file":
        yield str(directory / "hub.db")
    elif kind == "http":
        with Replica.open(directory / "hub.db") as hub:
            server, addresses = Server(hub._database, "127.0.0.1", 0), SimpleQueue()
            thread = threading.Thread(target=server.serve_until_stopped, args=[addresses.put])
            thread.start()
            try:
                yield addresses.get(timeout=60)
            finally:
                server.stop()
                thread.join()
    elif kind == "folder":
        (directory / "stick").mkdir()
        yield f"folder://{directory / 'stick'}"
    else:
        with NatsServer(directory / "nats") as server:
            yield f"nats://{server.host}"


def take_turns(address, *replicas, rounds=3):
    """Each device comes online alone. Three rounds carry the news, the reports and the outcome."""
    for replica in replicas * rounds:
        replica.sync(address)
