"""A hub as a peer."""

from __future__ import annotations

import re
import socket
import ssl
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import msgspec

from refobjects.engine.database import Database
from refobjects.engine.outbox import SMALL_GROUP
from refobjects.errors import BadMessage, PeerUnavailable, RefObjectsError, Unauthorized
from refobjects.inspection.digest import Answer, Question
from refobjects.membership import identities
from refobjects.protocol import messages
from refobjects.protocol.entries import UNREADABLE
from refobjects.store import deletions, local_values
from refobjects.sync import exchange
from refobjects.sync.attempt import Attempt, Download, private
from refobjects.sync.exchange import Progress, Tally
from refobjects.sync.http import downloads, wire
from refobjects.sync.http.wire import Credential, Mark

_TIMEOUT = httpx.Timeout(connect=10, write=60, read=600, pool=10)
"""An answer can take long: the last piece of a huge transaction is answered once all is applied."""
_WAITING = httpx.Timeout(10, read=wire.LONGEST_HOLD + 30)
_PROBES = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 4, "TCP_USER_TIMEOUT": 60_000}
"""With these, where the system has them, a network that vanishes is noticed in about a minute."""
_IDLE_SECONDS = 2
"""Less than any server keeps an idle connection, so that a request never meets a closing one."""
_SNAPSHOT = re.compile(r'(?:W/)?"([0-9a-f]{64})" (\d{1,18}) (?:bytes (\d{1,18})-\d+/)?(\d{1,18})')
"""A snapshot's digest, its unpacked size, where the response starts in it, and its size."""


def connect(address: str, ca_file: Path | None = None) -> AbstractContextManager[HubPeer]:
    try:
        url = httpx.URL(address)
        url.raw_host.decode().encode("idna")  # As the resolver will.
    except (httpx.InvalidURL, UnicodeError):
        url = httpx.URL()
    if not url.host or url.userinfo or url.query or url.fragment or (url.port or 0) > 65535:
        # The address is not repeated, for it may hold a secret.
        raise RefObjectsError(
            "A hub's address is a scheme, a host, and perhaps a port and a path, as in "
            "https://example.org/sync. It takes no user, password, query or token."
        )
    return _connected(url, _trust(url, ca_file))


def _trust(url: httpx.URL, ca_file: Path | None) -> ssl.SSLContext:
    if url.scheme == "http":
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Unused; spares loading the authorities.
    try:
        return ssl.create_default_context(cafile=ca_file) if ca_file else httpx.create_ssl_context()
    except OSError as error:
        raise RefObjectsError(
            f"{ca_file or 'SSL_CERT_FILE'} is not a readable file of PEM certificates: {error}."
        ) from None


@contextmanager
def _connected(url: httpx.URL, trust: ssl.SSLContext) -> Iterator[HubPeer]:
    with httpx.Client(
        base_url=url,
        verify=trust,
        headers={"accept-encoding": "identity"},
        timeout=_TIMEOUT,
        limits=httpx.Limits(keepalive_expiry=_IDLE_SECONDS),
        follow_redirects=False,
        trust_env=not wire.is_loopback(url.host),
    ) as client:
        yield HubPeer(client, str(url).rstrip("/"))


class HubPeer:
    def __init__(self, client: httpx.Client, address: str) -> None:
        self._client = client
        self._address = address
        self._syncing = threading.Lock()
        self._mark = Mark(0, 0, 0)
        self._announced: Mark | None = None
        self._sockets: list[socket.socket] = []
        self._sockets_lock = threading.Lock()
        self._interrupted = self._has_sent = False

    def sync(self, database: Database, progress: Progress | None) -> Tally:
        bearer, answer = _bearer(database), b""

        def send(data: bytes) -> bytes:
            nonlocal answer
            # A request lingers in a reference cycle, but a spent iterator lets go of its bytes.
            length = {"content-length": str(len(data))}
            with self._request("POST", "v1/sync", bearer, length, content=iter([data])) as response:
                answer = _read(response, wire.BODY)
            if not answer.startswith(messages.MAGIC):
                raise self._no_hub("something else than a message")
            return answer

        with self._syncing:
            tally = exchange.run(database, send, progress)
            self._mark = Mark.of(messages.decode(answer)[0])
        return tally

    def wait(self, database: Database) -> None:
        bearer = _bearer(database)
        while True:
            with self._syncing:
                mark = self._mark
            params = mark._asdict()
            if not _follows_reports(database):
                del params["reports"]
            with self._request("GET", "v1/wait", bearer, params=params, timeout=_WAITING) as answer:
                if _read(answer, wire.SMALL_BODY):
                    raise self._no_hub("a page")
            with self._syncing:  # The news may be what a sync has just brought or fetched.
                if answer.status_code == 200 and mark == self._mark:
                    break
        if mark == self._announced:  # Raising keeps the caller from asking again at once.
            raise PeerUnavailable("The hub announces news that a sync does not bring.")
        self._announced = mark

    def interrupt(self) -> None:
        with self._sockets_lock:
            self._interrupted = True
            for connection in self._sockets:
                with suppress(OSError):
                    socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def sponsor(self, attempt: Attempt, path: Path) -> None:
        if not wire.TOKEN.fullmatch(attempt.token):
            raise Unauthorized(
                f"{'That is not' if attempt.token else 'This needs'} an invitation. Make one with "
                "`refobjects invite` or invite() on the hub's replica, and pass it whole as token."
            )
        try:
            group = self._apply(attempt)
        except wire.Lapsed:
            attempt.renew()
            group = self._apply(attempt)
        identity = attempt.identity
        with attempt.writing():
            size = self._download(attempt, Credential(group, identity.member, identity.secret))
            try:
                downloads.unpack(attempt.download, attempt.snapshot, size, path)
            except BadMessage:
                attempt.download.unlink()
                raise

    def _apply(self, attempt: Attempt) -> bytes:
        attempt.save()
        content = msgspec.json.encode(wire.Joining(attempt.application, attempt.device))
        try:
            with self._request("POST", "v1/join", attempt.token, content=content) as response:
                return msgspec.json.decode(
                    _read(response, wire.SMALL_BODY), type=wire.Admitted
                ).group
        except (msgspec.DecodeError, UnicodeError):
            raise self._no_hub("a page") from None
        except RefObjectsError as error:
            in_doubt = isinstance(error, PeerUnavailable) and self._has_sent
            if not in_doubt and not attempt.resumed:
                attempt.discard()
            raise

    def _download(self, attempt: Attempt, credential: Credential) -> int:
        """Completes the attempt's download. Returns the size that it unpacks to."""
        have = attempt.download.stat().st_size if attempt.download.exists() else 0
        resume = {"range": f"bytes={have}-", "if-range": f'"{attempt.snapshot}"'}
        headers = resume if have and attempt.snapshot else {}
        with self._request("GET", "v1/snapshot", credential.bearer(), headers) as response:
            get = response.headers.get
            extent = get("content-range") or get("content-length")
            described = _SNAPSHOT.fullmatch(f"{get('etag')} {get(wire.UNPACKED_SIZE)} {extent}")
            if described is None:
                raise self._no_hub("something else than a snapshot")
            digest, unpacked_size, offset, size = described.groups()
            start, tally = int(offset or 0), Download()
            if not start:
                attempt.start_download(digest)
            with open(attempt.download, "ab", opener=private) as file:
                file.truncate(start)
                tally.bytes_received, tally.bytes_total = start, int(size)
                for chunk in response.iter_raw():
                    file.write(chunk)
                    tally.bytes_received += len(chunk)
                    if attempt.progress:
                        attempt.progress(tally)
        return int(unpacked_size)

    def confirm(self, database: Database) -> None:
        with self._request("POST", "v1/confirm", _bearer(database)) as response:
            if response.status_code != 204:
                raise self._no_hub("a page")

    def digest(self, database: Database, question: Question) -> Answer:
        content = msgspec.msgpack.encode(question)
        try:
            with self._request("POST", "v1/digest", _bearer(database), content=content) as response:
                return msgspec.msgpack.decode(_read(response, wire.BODY), type=Answer)
        except UNREADABLE:
            raise self._no_hub("something else than a digest") from None

    @contextmanager
    def _request(
        self, method: str, path: str, bearer: str, headers: Mapping[str, str] = {}, **options: Any
    ) -> Iterator[httpx.Response]:
        try:
            if self._interrupted:
                raise httpx.ConnectError("interrupted")
            with self._client.stream(
                method,
                path,
                headers={**headers, "authorization": f"Bearer {bearer}"},
                extensions={"trace": self._trace},
                **options,
            ) as response:
                if not response.is_success:
                    raise self._refusal(response)
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            remedy = "Check the address and the network, and try again"
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                remedy = "If a private authority signed its certificate, pass that as the CA file"
            raise PeerUnavailable(
                f"The hub at {self._address} cannot be reached ({_cause(error)}). {remedy}."
            ) from None
        except httpx.HTTPError as error:
            raise PeerUnavailable(
                f"The connection to the hub at {self._address} broke ({_cause(error)}). "
                "Try again: it resumes where it stopped."
            ) from None

    def _trace(self, event: str, info: Mapping[str, Any]) -> None:
        self._has_sent |= event.endswith(".send_request_headers.started")
        if event.endswith((".connect_tcp.complete", ".start_tls.complete")):
            connection = info["return_value"].get_extra_info("socket")
            with suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                for name, value in _PROBES.items():
                    if hasattr(socket, name):
                        connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
            with self._sockets_lock:
                self._sockets = [s for s in self._sockets if s.fileno() >= 0] + [connection]
            if self._interrupted:
                self.interrupt()

    def _refusal(self, response: httpx.Response) -> RefObjectsError:
        with suppress(BadMessage):
            if error := wire.refused(_read(response, wire.SMALL_BODY), self._address):
                return error
        status = response.status_code
        if 300 <= status < 400:
            return PeerUnavailable(
                f"{self._address} redirects elsewhere, and a credential does not follow a "
                "redirect. Use the hub's final address."
            )
        if status == 404 and response.url.path.endswith("v1/digest"):
            return PeerUnavailable(
                f"{self._address} gives no digest. Check the address, and upgrade refobjects there."
            )
        if status == 413:
            return PeerUnavailable(
                f"A proxy at {self._address} refuses large requests. Let it pass bodies of "
                f"{wire.BODY:,} bytes."
            )
        if status >= 500 or status == 429:
            return PeerUnavailable(
                f"The hub at {self._address} is unavailable (HTTP {status}). Try again later."
            )
        return self._no_hub(f"HTTP {status}")

    def _no_hub(self, answer: str) -> PeerUnavailable:
        return PeerUnavailable(
            f"{self._address} does not answer as a hub: it sent {answer}. Check the address, with "
            "the path that the hub is mounted at, and that no sign-in page stands in the way."
        )


def _bearer(database: Database) -> str:
    with database.read() as store:
        secret = local_values.get(store, identities.SECRET) or b""
        return Credential(store.group.id, store.group.me, secret).bearer()


def _follows_reports(database: Database) -> bool:
    """Others' reports are news only while they change whom a deletion waits for."""
    with database.read() as store:
        return len(store.group.members) <= SMALL_GROUP and deletions.any_pending(store)


def _read(response: httpx.Response, limit: int) -> bytes:
    body = bytearray()
    for chunk in response.iter_raw():
        body += chunk
        if len(body) > limit:
            raise BadMessage(f"The answer is over {limit:,} bytes, which no hub sends.")
    return bytes(body)


def _cause(error: Exception) -> str:
    return ascii(str(error) or type(error).__name__)[1:-1][:200]
