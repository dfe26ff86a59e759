"""Real servers on loopback, and a link to them that can be cut."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from queue import SimpleQueue

import httpx
import uvicorn

from refobjects.sync.http import client
from refobjects.sync.http.server import Server

PATIENCE = 120
COMMAND = [sys.executable, "-c", "from refobjects.cli import main; main()"]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


@contextmanager
def served(replica, **options):
    """A hub on a thread. Yields its address."""
    server, ready = Server(replica._database, "127.0.0.1", 0, **options), SimpleQueue()
    thread = threading.Thread(target=server.serve_until_stopped, args=[ready.put], daemon=True)
    thread.start()
    try:
        yield ready.get(timeout=PATIENCE)
    finally:
        server.stop()
        thread.join()


@contextmanager
def running(app):
    """Any ASGI app under a plain uvicorn. Yields its address."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        try:
            until(lambda: server.started)
            yield address
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def command(*arguments, **options):
    """`refobjects` in a process of its own."""
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def address_of(process):
    return process.stdout.readline().split()[-1]


def call(address, method, path, bearer=None, headers=(), **options):
    headers = dict(headers) | ({"authorization": f"Bearer {bearer}"} if bearer else {})
    with httpx.Client(verify=False, trust_env=False, timeout=PATIENCE) as http:
        return http.request(method, f"{address}/{path}", headers=headers, **options)


def bearer_of(replica):
    return client._bearer(replica._database)


def active(replica):
    return [member.name for member in replica.status().members if member.active]


class Link:
    """A TCP relay to `target`, with an address that stays while servers come and go."""

    def __init__(self, target=None):
        self.target = target
        self.received = 0
        """The bytes passed from the server to clients."""
        self.requests = []
        """The first line of each request."""
        self.cut_at = None
        """Cuts, once, when `received` reaches this."""
        self.lose_answer_to = None
        """Cuts, once, when the server answers a request for this path."""
        self.spoil_at = None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._open = set()
        self.address = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        for connection in list(self._open):
            _end(connection)

    def close(self):
        _end(self._listener)
        self._listener.close()
        self.cut()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._carry, args=[near], daemon=True).start()

    def _carry(self, near):
        target, asked = self.target, [""]
        with near, suppress(OSError):
            if target is None:
                return
            with socket.create_connection(("127.0.0.1", httpx.URL(target).port)) as far:
                self._open |= {near, far}
                for each in (near, far):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                upward = threading.Thread(target=self._up, args=[near, far, asked], daemon=True)
                upward.start()
                with suppress(OSError):
                    self._down(far, near, asked)
                _end(near)
                _end(far)
                upward.join()
                self._open -= {near, far}

    def _up(self, near, far, asked):
        with suppress(OSError):
            while data := near.recv(65536):
                if data.startswith((b"GET /", b"POST /")):
                    asked[0] = data.split(b"\r\n")[0].decode()
                    self.requests.append(asked[0])
                far.sendall(data)
        _end(far)

    def _down(self, far, near, asked):
        while data := bytearray(far.recv(65536)):
            start = self.received
            if self.lose_answer_to and self.lose_answer_to in asked[0]:
                self.lose_answer_to = None
                return
            if self.spoil_at is not None and start + len(data) > self.spoil_at:
                data[self.spoil_at - start] ^= 1
                self.spoil_at = None
            if self.cut_at is not None and start + len(data) >= self.cut_at:
                self.received, self.cut_at = self.cut_at, None
                near.sendall(data[: self.received - start])
                return
            self.received += len(data)
            near.sendall(data)


def _end(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
