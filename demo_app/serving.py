"""Runs the devices, and for the three side by side their hub too. All listens on loopback."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.types import ASGIApp

from demo_app import sample
from demo_app.device import HUB, Device, open_upgraded
from demo_app.models import Base
from demo_app.web import make_app
from refobjects import Replica

DEVICES = ("laptop", "phone", "tablet")


@contextmanager
def together(folder: Path, port: int, hub_port: int) -> Iterator[tuple[str, str]]:
    """Gives the address of the page and that of the hub."""
    with ExitStack() as stack:
        hub = stack.enter_context(open_hub(folder / f"{HUB}.db"))
        address = stack.enter_context(serve(hub.asgi_app(), hub_port))
        devices = [
            stack.enter_context(closing(Device(folder / f"{name}.db", address, hub.invite)))
            for name in DEVICES
        ]
        yield stack.enter_context(serve_page(make_app(devices, hub), port)), address


@contextmanager
def alone(
    path: Path, port: int, hub: str, invitation: Callable[[], str]
) -> Iterator[tuple[str, str]]:
    with (
        closing(Device(path, hub, invitation)) as device,
        serve_page(make_app([device]), port) as page,
    ):
        yield page, hub


def open_hub(path: Path) -> Replica:
    if path.exists():
        return open_upgraded(path)
    hub = Replica.create(path, Base, name=HUB)
    with hub.begin() as session:
        sample.fill(session)
    return hub


@contextmanager
def serve_page(app: Starlette, port: int) -> Iterator[str]:
    with serve(app, port) as address:
        try:
            yield address
        finally:
            app.state.stopping = True  # Ends the event streams, which the server waits for.


@contextmanager
def serve(app: ASGIApp, port: int) -> Iterator[str]:
    """Serves in a thread, and gives the address. Port 0 picks a free one."""
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5))
    with socket.create_server(("127.0.0.1", port)) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()
