"""Running a hub on its own, under uvicorn."""

from __future__ import annotations

import asyncio
import os
import signal
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from types import FrameType

import uvicorn

from refobjects.engine.database import Database
from refobjects.engine.writer import require_member
from refobjects.errors import RefObjectsError
from refobjects.sync.http import wire
from refobjects.sync.http.app import Hub

HOLD_SECONDS = 25.0
"""Under the idle timeout of common proxies."""
_GRACE_SECONDS = 10
_STOP_SIGNALS = [
    getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, n)
]
"""Windows cannot deliver SIGTERM. A service manager there sends Ctrl-C or Ctrl-Break."""


class Server(uvicorn.Server):
    """Refuses unsafe settings when it is made, before anything is bound."""

    def __init__(
        self,
        database: Database,
        host: str,
        port: int,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        allow_plain_http: bool = False,
    ) -> None:
        if key_file and not cert_file:
            raise RefObjectsError("A key needs its certificate. Give --cert-file too.")
        if not (cert_file or allow_plain_http or wire.is_loopback(host)):
            raise RefObjectsError(
                f"Plain HTTP on {host or 'every address'} would show data and credentials to the "
                "network. Give --cert-file and --key-file, or --allow-plain-http if a proxy or a "
                "VPN encrypts the traffic."
            )
        with database.read() as store:
            require_member(store)
        self._hub = Hub(database, HOLD_SECONDS)
        config = uvicorn.Config(
            self._hub,
            host,
            port,
            ssl_certfile=cert_file,
            ssl_keyfile=key_file,
            ssl_ciphers=None,  # Python's own. An older uvicorn would choose those of TLS 1.0.
            interface="asgi3",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_keep_alive=30,
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        try:
            config.load()
        except OSError as error:
            raise RefObjectsError(
                f"{cert_file} and {key_file or 'its key'} are not a PEM certificate and the key "
                f"that belongs to it: {error}."
            ) from None
        super().__init__(config)

    def serve_until_stopped(self, ready: Callable[[str], None]) -> None:
        """Tells `ready` the address once it listens. `stop` ends it, and so does a signal."""
        with self._listen() as listener:
            if threading.current_thread() is threading.main_thread():
                for number in _STOP_SIGNALS:
                    signal.signal(number, self.handle_exit)
            host, scheme = self.config.host, "https" if self.config.is_ssl else "http"
            ready(f"{scheme}://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
            # The default loop of Windows stops listening if a client hangs up as it is accepted.
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                runner.run(self.serve([listener]))

    def _listen(self) -> socket.socket:
        host, port = self.config.host, self.config.port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        # asyncio turns off Nagle's delay only on sockets that name their protocol.
        listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            if os.name == "posix":
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((host, port))
            listener.listen(self.config.backlog)
        except OSError as error:
            listener.close()
            raise RefObjectsError(
                f"Cannot listen on port {port} of {host}: {error.strerror}. "
                "Choose another with --port or --host."
            ) from None
        return listener

    def stop(self) -> None:
        """Lets the running steps finish, and the waiting requests go."""
        self._hub.closing = self.should_exit = True

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.force_exit = self.should_exit
        self.stop()
