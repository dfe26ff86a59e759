"""A hub as a peer."""

from __future__ import annotations

import re
import ssl
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path

import httpx
import msgspec

from refobjects.engine.database import Database
from refobjects.engine.outbox import SMALL_GROUP
from refobjects.errors import (
    BadMessage,
    NewerFormat,
    NotAMember,
    PeerUnavailable,
    RefObjectsError,
    Unauthorized,
)
from refobjects.inspection.digest import Answer, Question
from refobjects.membership import identities
from refobjects.membership.kinship import Stranger
from refobjects.protocol import limits, messages
from refobjects.protocol.entries import UNREADABLE
from refobjects.protocol.messages import Header
from refobjects.store import deletions, local_values
from refobjects.sync import exchange
from refobjects.sync.attempt import Attempt, Download, private
from refobjects.sync.exchange import Pace, Progress, Tally
from refobjects.sync.http import downloads, environment, wire
from refobjects.sync.http.connection import Connection, Garbled, NoRoute
from refobjects.sync.http.wire import Credential, Mark

_WAITING = httpx.Timeout(10, read=wire.LONGEST_HOLD + 30)
_SHORTEST_HOLD = 1.0
"""The seconds before which "no news" is believed only with the hub's own header."""
_FIRST_STEP = 2 * limits.PIECE
"""With the piece by which a step may run over, this passes the common limit of 1 MB."""
_SNAPSHOT = re.compile(
    r'(?:W/)?"([0-9a-f]{64})" (\d{1,18}) (?:bytes (\d{1,18})-\d+/)?(\d{1,18})', re.ASCII
)
"""A snapshot's digest, its unpacked size, where the response starts in it, and its size or 0."""


def connect(address: str, ca_file: Path | None = None) -> AbstractContextManager[HubPeer]:
    url = environment.parse(address)
    if url is None or url.userinfo:
        # The address is not repeated, for it may hold a secret.
        raise RefObjectsError(
            "A hub's address is a scheme, a host, and perhaps a port and a path, as in "
            "https://example.org/sync. It takes no user, password, query or token."
        )
    return _connected(url, environment.trust(url, ca_file))


@contextmanager
def _connected(url: httpx.URL, trust: ssl.SSLContext) -> Iterator[HubPeer]:
    with closing(Connection(url, trust)) as connection:
        yield HubPeer(connection)


class HubPeer:
    def __init__(self, connection: Connection) -> None:
        self._hub = connection
        self._syncing = threading.Lock()
        self._pace = Pace(_FIRST_STEP)
        self._mark = Mark(0, 0, 0)
        self._announced: Mark | None = None

    def sync(self, database: Database, progress: Progress | None) -> Tally:
        bearer = _bearer(database)
        answers: deque[Header] = deque(maxlen=2)

        def send(data: bytes) -> bytes:
            answer, header = self._step(bearer, data)
            answers.append(header)
            asked, entries = messages.decode(data)
            if not _is_fresh(asked, answers, has_entries=entries is not None):
                raise self._hub.no_hub("the answer to an earlier request, as a cache does")
            return answer

        with self._syncing:
            tally = exchange.run(database, send, progress, self._pace)
            self._mark = Mark.of(answers[-1])
        return tally

    def _step(self, bearer: str, data: bytes) -> tuple[bytes, Header]:
        """The hub's answer to a message, whole, with its header."""
        reads = {wire.READS: str(messages.VERSION)}
        try:
            with self._hub.request("POST", "v1/sync", bearer, reads, data) as response:
                answer = self._hub.read(response, wire.BODY)
        except NewerFormat:  # In the hub's own words, "this device" has to upgrade.
            raise exchange.Outdated(
                f"The hub at {self._hub.address} runs an older release of refobjects, which cannot "
                "read some of this replica's changes. Upgrade refobjects on the hub, then sync "
                "again. Nothing is lost."
            ) from None
        if not answer.startswith(messages.MAGIC):
            raise self._hub.no_hub("something else than a message")
        try:
            return answer, messages.decode(answer)[0]
        except NewerFormat:
            raise
        except BadMessage:
            raise Garbled(
                f"An answer from the hub at {self._hub.address} was cut short or damaged on its "
                "way. Try again: it resumes where it stopped."
            ) from None

    def wait(self, database: Database) -> None:
        bearer = _bearer(database)
        while True:
            with self._syncing:
                mark = self._mark
            params = mark._asdict()
            if not _follows_reports(database):
                del params["reports"]
            asked = time.monotonic()
            with self._hub.request(
                "GET", "v1/wait", bearer, params=params, timeout=_WAITING
            ) as answer:
                if self._hub.read(answer, wire.SMALL_BODY):
                    raise self._hub.no_hub("a page")
            has_news, held = answer.status_code == 200, time.monotonic() - asked
            if not has_news and held < _SHORTEST_HOLD and not _is_marked(answer):
                raise self._hub.no_hub("an empty answer at once")
            with self._syncing:  # The news may be what a sync has just brought or fetched.
                if has_news and mark == self._mark:
                    break
        if mark == self._announced:  # Raising keeps the caller from asking again at once.
            raise PeerUnavailable("The hub announces news that a sync does not bring.")
        self._announced = mark

    def interrupt(self) -> None:
        self._hub.interrupt()

    def is_in(self, group: bytes) -> bool:
        """Every release refuses a wrong group before a wrong secret, so none need be shown."""
        try:
            with self._hub.request("POST", "v1/confirm", Credential(group, 1, bytes(32)).bearer()):
                raise self._hub.no_hub("a page")
        except NotAMember:
            return False
        except Unauthorized:
            return True

    def examine(self, attempt: Attempt, stranger: Stranger) -> None:
        """Release 1 has no such route. Its snapshot is examined instead."""
        _require_token(attempt)
        body = msgspec.json.encode(stranger)
        with suppress(NoRoute), self._hub.request("POST", "v1/fit", attempt.token, body=body) as r:
            self._hub.read(r, wire.SMALL_BODY)

    def sponsor(self, attempt: Attempt, path: Path) -> None:
        _require_token(attempt)
        try:
            group = self._apply(attempt)
        except wire.Lapsed:
            attempt.renew()
            group = self._apply(attempt)
        identity = attempt.identity
        credential = Credential(group, identity.member, identity.secret)
        with attempt.writing():
            # What an earlier run downloaded may have been torn by a power cut.
            for _ in range(2 if attempt.downloaded else 1):
                size = self._download(attempt, credential)
                try:
                    return downloads.unpack(attempt.download, attempt.snapshot, size, path)
                except BadMessage as error:
                    attempt.download.unlink()
                    damaged = Garbled(str(error))
        raise damaged

    def _apply(self, attempt: Attempt) -> bytes:
        attempt.save()
        body = msgspec.json.encode(wire.Joining(attempt.application, attempt.device))
        try:
            with self._hub.request("POST", "v1/join", attempt.token, body=body) as response:
                answer = self._hub.read(response, wire.SMALL_BODY)
        except RefObjectsError as error:
            in_doubt = isinstance(error, PeerUnavailable) and self._hub.has_sent
            if not in_doubt and not attempt.resumed and not self._hub.has_repeated:
                attempt.discard()
            raise
        try:
            return msgspec.json.decode(answer, type=wire.Admitted).group
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise self._hub.no_hub("a page") from None

    def _download(self, attempt: Attempt, credential: Credential) -> int:
        """Completes the attempt's download. Returns the size that it unpacks to."""
        have = attempt.downloaded
        resume = {"range": f"bytes={have}-", "if-range": f'"{attempt.snapshot}"'} if have else {}
        with self._hub.request("GET", "v1/snapshot", credential.bearer(), resume) as response:
            get = response.headers.get
            extent = get("content-range") or get("content-length") or 0
            described = _SNAPSHOT.fullmatch(f"{get('etag')} {get(wire.UNPACKED_SIZE)} {extent}")
            if described is None:
                raise self._hub.no_hub("something else than a snapshot")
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
        bearer = _bearer(database)
        with self._hub.request("POST", "v1/confirm", bearer) as response:
            if response.status_code != 204:
                raise self._hub.no_hub("a page")
        if not _is_marked(response):  # A summary confirms it too, and only a hub can answer that.
            self._step(bearer, exchange.compose(database).data)

    def digest(self, database: Database, question: Question) -> Answer:
        body = msgspec.msgpack.encode(question)
        with self._hub.request("POST", "v1/digest", _bearer(database), body=body) as response:
            answer = self._hub.read(response, wire.BODY)
        try:
            return msgspec.msgpack.decode(answer, type=Answer)
        except UNREADABLE:
            raise self._hub.no_hub("something else than a digest") from None


def _require_token(attempt: Attempt) -> None:
    if not wire.TOKEN.fullmatch(attempt.token):
        raise Unauthorized(
            f"{'That is not' if attempt.token else 'This needs'} an invitation. Make one with "
            "`refobjects invite` or invite() on the hub's replica, and pass it whole as token."
        )


def _is_fresh(asked: Header, answers: deque[Header], has_entries: bool) -> bool:
    """Whether the last answer shows that the hub has read a message, and taken its entries."""
    before, answer = answers[0], answers[-1]
    if answer.sender == asked.sender:
        return False
    if asked.sender in answer.evicted or answer.sender in answer.evicted:
        return True  # One that is out neither hears nor is heard.
    stalled = (answer.vector, answer.partial) == (before.vector, before.partial)
    if has_entries and stalled and not answer.blocked:
        return False
    return answer.heard.get(asked.sender, 0) >= sum(asked.counters)


def _is_marked(response: httpx.Response) -> bool:
    """Whether an empty answer bears a hub's header. A proxy may have changed that."""
    return wire.NO_CACHING in response.headers.get("cache-control", "")


def _bearer(database: Database) -> str:
    with database.read() as store:
        secret = local_values.get(store, identities.SECRET) or b""
        return Credential(store.group.id, store.group.me, secret).bearer()


def _follows_reports(database: Database) -> bool:
    """Others' reports are news only while they change whom a deletion waits for."""
    with database.read() as store:
        return len(store.group.members) <= SMALL_GROUP and deletions.any_unstable(store)
