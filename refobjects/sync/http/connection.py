"""Requests to a hub, through whatever stands in between.

- Only a refusal in the hub's own form is raised as the error that it names. Any other answer or
  failure is `PeerUnavailable`, and leaves it open whether the hub got the request.
- A short `Retry-After` is waited for here. A longer one goes to the caller, in the error.
- No redirect is followed.
"""

from __future__ import annotations

import re
import socket
import ssl
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from itertools import count
from typing import Any

import httpx

from refobjects.errors import BadMessage, PeerUnavailable, RefObjectsError
from refobjects.protocol import limits
from refobjects.sync.exchange import Oversized
from refobjects.sync.http import environment, wire

SHORT_WAIT = 10.0
WAITS = 3
"""A request is repeated at most so often, after at most so many seconds each time."""
LONGEST_WAIT = 3600.0
"""No gateway's mistake keeps a device away for longer."""
_TIMEOUT = httpx.Timeout(connect=10, write=60, read=600, pool=10)
"""An answer can take long: the last piece of a huge transaction is answered once all is applied."""
_PROBES = {
    "TCP_KEEPIDLE": 20,
    "TCP_KEEPALIVE": 20,  # The same, on macOS.
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 4,
    "TCP_USER_TIMEOUT": 60_000,
}
"""With these, where the system has them, a network that vanishes is noticed in about a minute."""
_IDLE_SECONDS = 2
"""Less than any server keeps an idle connection, so that a request never meets a closing one."""


class Garbled(PeerUnavailable, BadMessage):
    """An answer is not as a hub would have sent it."""


class NoRoute(PeerUnavailable):
    """There is nothing at a path: the address is wrong, or the hub's release lacks that route."""


class Connection:
    def __init__(self, url: httpx.URL, trust: ssl.SSLContext) -> None:
        proxy = environment.proxy_for(url)
        self.address = str(url).rstrip("/")
        self.has_sent = False
        """Whether any request may have reached the hub."""
        self.has_repeated = False
        """Whether one may have reached it twice, so that a refusal does not speak for both."""
        self._interrupted = threading.Event()
        self._through = f" through the proxy in {proxy.source}" if proxy else ""
        self._sockets: list[socket.socket] = []
        self._sockets_lock = threading.Lock()
        self._client = httpx.Client(
            base_url=url,
            verify=trust,
            headers={"accept-encoding": "identity"},
            timeout=_TIMEOUT,
            limits=httpx.Limits(keepalive_expiry=_IDLE_SECONDS),
            proxy=proxy and proxy.url,
            trust_env=False,
            follow_redirects=False,
            # httpx parses where a redirect leads even so, and raises if it cannot.
            event_hooks={"response": [lambda response: response.headers.pop("location", None)]},
        )

    def close(self) -> None:
        self._client.close()

    def interrupt(self) -> None:
        """Ends the running requests and refuses later ones, from any thread."""
        with self._sockets_lock:
            self._interrupted.set()
            for connection in self._sockets:
                with suppress(OSError):
                    socket.socket.shutdown(connection, socket.SHUT_RDWR)
                if sys.platform == "win32":  # There only this wakes a thread that is reading.
                    with suppress(OSError):
                        connection.close()

    @contextmanager
    def request(
        self,
        method: str,
        path: str,
        bearer: str,
        headers: Mapping[str, str] = {},
        body: bytes = b"",
        **options: Any,
    ) -> Iterator[httpx.Response]:
        """A successful response, whose body is still to be read."""
        headers = {**headers, "authorization": f"Bearer {bearer}"}
        if body:
            headers["content-length"] = str(len(body))
        with self._explained():
            for waits in count():
                if self._interrupted.is_set():
                    raise httpx.ConnectError("interrupted")
                with self._client.stream(
                    method,
                    path,
                    headers=headers,
                    # A request lingers in a cycle, but a spent iterator lets go of its bytes.
                    content=iter([body]) if body else None,
                    extensions={"trace": self._trace},
                    **options,
                ) as response:
                    if response.is_success:
                        yield response
                        return
                    error = self._refusal(response, len(body))
                delay = error.retry_after if isinstance(error, PeerUnavailable) else None
                if delay is None or delay > SHORT_WAIT or waits == WAITS:
                    raise error
                self.has_repeated = True
                self._interrupted.wait(delay)

    def read(self, response: httpx.Response, limit: int) -> bytes:
        body = bytearray()
        for chunk in response.iter_raw():
            body += chunk
            if len(body) > limit:
                raise self.no_hub(f"over {limit:,} bytes, which no hub sends", Garbled)
        return bytes(body)

    def no_hub(self, answer: str, kind: type[PeerUnavailable] = PeerUnavailable) -> PeerUnavailable:
        return kind(
            f"{self.address}{self._through} does not answer as a hub: it sent {answer}. Check the "
            "address, with the path that the hub is mounted at, and that no gateway or sign-in "
            "page stands in the way."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            raise self._unreachable(error) from None
        except httpx.HTTPError as error:
            raise PeerUnavailable(
                f"The connection to the hub at {self.address}{self._through} broke "
                f"({_cause(error)}). Try again: it resumes where it stopped."
            ) from None
        except Exception as error:
            if type(error).__module__.startswith("socksio."):  # httpx lets these through.
                raise self._unreachable(error) from None
            raise

    def _unreachable(self, error: Exception) -> PeerUnavailable:
        remedy = "Check the address and the network, and try again"
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            remedy = "If a private authority signed its certificate, pass that as the CA file"
            if variable := environment.authorities_variable():
                remedy += f". Without one, only the authorities in {variable} are trusted"
        return PeerUnavailable(
            f"The hub at {self.address} cannot be reached{self._through} ({_cause(error)}). "
            f"{remedy}."
        )

    def _trace(self, event: str, info: Mapping[str, Any]) -> None:
        self.has_sent |= event.endswith(".send_request_headers.started")
        if event.endswith((".connect_tcp.complete", ".start_tls.complete")):
            connection = info["return_value"].get_extra_info("socket")
            _keep_alive(connection)
            with self._sockets_lock:
                self._sockets = [s for s in self._sockets if s.fileno() >= 0] + [connection]
            if self._interrupted.is_set():
                self.interrupt()

    def _refusal(self, response: httpx.Response, sent: int) -> RefObjectsError:
        status, error = response.status_code, None
        with suppress(Garbled, httpx.HTTPError):  # The status says enough.
            error = wire.refused(self.read(response, wire.SMALL_BODY), self.address)
        if error is None or wire.status(error) != status:
            error = self._gateway_error(response, sent)
        if isinstance(error, PeerUnavailable):
            error.retry_after = retry_after(response.headers)
        return error

    def _gateway_error(self, response: httpx.Response, sent: int) -> PeerUnavailable:
        status, where = response.status_code, f"{self.address}{self._through}"
        if 300 <= status < 400:
            return PeerUnavailable(
                f"{where} redirects elsewhere, and a credential does not follow a redirect. Use "
                "the hub's final address, or sign in to the network if it asks for that."
            )
        if status == 404 and response.url.path.endswith("v1/digest"):
            return PeerUnavailable(
                f"{where} gives no digest. Check the address, and upgrade refobjects there."
            )
        if status == 407:
            return PeerUnavailable(
                f"A proxy before {where} asks for a login (HTTP 407). Put the right "
                "user:password@ in that proxy's address."
            )
        if status == 413:
            return Oversized(
                f"A proxy before {where} refuses a request of {sent:,} bytes, which cannot be made "
                f"smaller. Let it pass bodies of {max(sent, 2 * limits.PIECE):,} bytes or more."
            )
        if status >= 500 or status in (408, 429):
            return PeerUnavailable(
                f"The hub at {where} is unavailable (HTTP {status}). Try again later."
            )
        return self.no_hub(f"HTTP {status}", NoRoute if status == 404 else PeerUnavailable)


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds that a response asks for, as a number or as a date by its sender's clock."""
    asked = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", asked):
        return min(float(asked), LONGEST_WAIT)
    if until := _date(asked):
        now = _date(headers.get("date", "")) or datetime.now(UTC)
        return min(max((until - now).total_seconds(), 0.0), LONGEST_WAIT)
    return None


def _date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _keep_alive(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _PROBES.items():
        with suppress(AttributeError, OSError):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _cause(error: Exception) -> str:
    return ascii(str(error) or type(error).__name__)[1:-1][:200]
