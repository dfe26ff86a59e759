"""What stands between a device and a hub: a scripted gateway or proxy, and a real nginx."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest

from tests.sync.http.network import until


@dataclass
class Reply:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)


def json_error(status, **headers):
    """As NestJS, Fastify and Spring answer. For 401 its `error` is the name of one of ours."""
    said = {"statusCode": status, "error": HTTPStatus(status).phrase, "message": "Try later"}
    return Reply(status, json.dumps(said).encode(), headers)


class Gateway(ThreadingHTTPServer):
    """Answers with `rule(request)`, or forwards to the hub if that is None. It is a proxy too."""

    def __init__(self, hub):
        super().__init__(("127.0.0.1", 0), _Request)
        self.hub_port = urlsplit(hub).port
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.rule = lambda request: None
        self.requests = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def answer(self, route, reply, times=None, forwarded=False):
        """Gives `reply` on a route, perhaps after the hub has dealt with the request."""
        given = []

        def rule(request):
            if request.route == route and len(given) != times:
                given.append(forwarded and request.forward())
                return reply

        self.rule = rule

    def close(self):
        self.shutdown()
        self.server_close()


class _Request(BaseHTTPRequestHandler):
    """It speaks HTTP/1.0, so an answer with no length ends with its connection."""

    def do_POST(self):
        self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.route = urlsplit(self.path).path.rpartition("/")[2]
        self.server.requests.append(self)
        with suppress(OSError, http.client.HTTPException):
            reply = self.server.rule(self) or self.forward()
            self.send_response_only(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body)

    do_GET = do_CONNECT = do_POST

    def forward(self):
        target = urlsplit(self.path)._replace(scheme="", netloc="").geturl()
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.hub_port)) as hub:
            hub.request(self.command, target, self.body, dict(self.headers))
            answer = hub.getresponse()
            return Reply(answer.status, answer.read(), dict(answer.getheaders()))


@contextmanager
def nginx(folder, locations):
    """Yields its address. Only where it listens and keeps its files differs from the defaults."""
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if program is None or os.name != "posix":
        pytest.skip("install nginx")
    folder.mkdir()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n"
        f"http {{ access_log access.log; {' '.join(f'{k}_temp_path {k};' for k in kinds)}\n"
        f"server {{ listen 127.0.0.1:{port};\n{locations}\n}} }}"
    )

    def listens():
        assert process.poll() is None, "nginx has ended: see its standard error"
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf"]) as process:
        try:
            until(listens)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()
