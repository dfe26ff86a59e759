"""From what a user passes as a peer to the transport that reaches it."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Protocol, runtime_checkable

from refobjects.engine.database import Database
from refobjects.engine.subscriptions import POLL_SECONDS
from refobjects.errors import PeerUnavailable, RefObjectsError
from refobjects.inspection.digest import Answer, Question, answer, compare
from refobjects.membership import admissions, kinship, snapshot
from refobjects.membership.kinship import Stranger
from refobjects.store.connecting.hooks import OnConnect
from refobjects.sync import exchange
from refobjects.sync.attempt import Attempt
from refobjects.sync.exchange import Progress, Tally

Address = str | os.PathLike[str]

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
_TRANSPORTS = {
    "http": "http.client",
    "https": "http.client",
    "folder": "relay.folder",
    "nats": "relay.nats",
    "tls": "relay.nats",
}
_EXTRAS = {"httpx": "http", "starlette": "http", "uvicorn": "http", "anyio": "http", "nats": "nats"}


class Peer(Protocol):
    def sync(self, database: Database, progress: Progress | None) -> Tally: ...


@runtime_checkable
class Sponsor(Peer, Protocol):
    """A peer that is a member itself, and so can admit another."""

    def is_in(self, group: bytes) -> bool:
        """Whether the member belongs to this group."""

    def examine(self, attempt: Attempt, stranger: Stranger) -> None:
        """Raises if a replica of another group cannot merge into this one. It changes nothing."""

    def sponsor(self, attempt: Attempt, path: Path) -> None:
        """Admits a newcomer, and writes a snapshot that holds the admission into an empty file."""

    def confirm(self, database: Database) -> None:
        """Tells the sponsor that the newcomer has its file."""

    def digest(self, database: Database, question: Question) -> Answer:
        """Sums up the member's replicated state, for comparison with a replica's own."""


@runtime_checkable
class Announcer(Peer, Protocol):
    """A peer that tells when it has news, and need not be polled."""

    def wait(self, database: Database) -> None:
        """Blocks until there may be news. Another thread may sync meanwhile."""

    def interrupt(self) -> None:
        """Makes `wait` return or raise, from any thread. The peer is not used again."""


class FilePeer:
    """Another replica on this machine."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._interrupted = threading.Event()
        self._seen = -1

    def sync(self, database: Database, progress: Progress | None) -> Tally:
        self._require_another(database.path, database is self.database)
        self._seen = self._commits()
        respond = partial(exchange.respond, self.database, is_current=True)
        return exchange.run(database, respond, progress)

    def wait(self, database: Database) -> None:
        while not self._interrupted.wait(POLL_SECONDS) and self._commits() == self._seen:
            pass

    def interrupt(self) -> None:
        self._interrupted.set()

    def _commits(self) -> int:
        with self.database.read() as store:
            return store.state.commits

    def is_in(self, group: bytes) -> bool:
        with self.database.read() as store:
            return store.group.id == group

    def examine(self, attempt: Attempt, stranger: Stranger) -> None:
        with self.database.read() as store:
            kinship.require_fit(store, stranger)

    def sponsor(self, attempt: Attempt, path: Path) -> None:
        self._require_another(attempt.target)
        if attempt.resumed:  # That identity was offered to a hub, and may be in use.
            attempt.renew()
        with self.database.write() as writer:
            admissions.admit(writer, attempt.application, str(attempt.target.resolve()))
        snapshot.write(self.database, path)

    def confirm(self, database: Database) -> None:
        self._require_another(database.path, database is self.database)
        with database.read() as store:
            member = store.group.me
        with self.database.write() as writer:
            admissions.confirm(writer.store, member)

    def digest(self, database: Database, question: Question) -> Answer:
        if database.path == self.database.path:
            raise RefObjectsError("A replica always agrees with itself. Name another member.")
        with self.database.read() as store:
            return answer(store, question)

    def _require_another(self, path: Path | None, same: bool = False) -> None:
        own = self.database.path
        if same or (own and path and path.exists() and own.samefile(path)):
            raise RefObjectsError("A replica cannot sync with itself. Make a second with clone().")


def differences(database: Database, peer: Peer) -> list[str]:
    """The objects in which a member differs from this replica, though it has the same entries."""
    if not isinstance(peer, Sponsor):
        raise RefObjectsError(
            "A folder or a NATS stream only carries changes, and holds no state to compare. "
            "Check against another member: its file, or the address that serves it."
        )
    with database.read() as store:
        return compare(store, partial(peer.digest, database))


def reach(
    peer: Database | Address, ca_file: Address | None = None, on_connect: OnConnect | None = None
) -> AbstractContextManager[Peer]:
    """Raises at once if no transport takes the address. Entering the result connects."""
    if isinstance(peer, Database):
        return nullcontext(FilePeer(peer))
    if not isinstance(peer, str | os.PathLike):
        raise TypeError(f"A peer is a Replica, a path or an address, not {type(peer).__name__}.")
    match = _SCHEME.match(peer) if isinstance(peer, str) else None
    scheme = match[1].lower() if match else ""
    if scheme and scheme not in _TRANSPORTS:
        raise RefObjectsError(
            f"No transport takes {scheme}:// addresses. A peer is the path of a replica, or an "
            f"address that begins with one of {', '.join(f'{s}://' for s in _TRANSPORTS)}."
        )
    if ca_file is not None and scheme not in ("https", "nats", "tls"):
        raise RefObjectsError("A CA file is for TLS. Use an https:// address, or leave it out.")
    if not scheme:
        return _open(peer, on_connect)
    options = {} if ca_file is None else {"ca_file": Path(ca_file)}
    connection: AbstractContextManager[Peer] = transport(_TRANSPORTS[scheme]).connect(
        scheme + str(peer)[len(scheme) :], **options
    )
    return connection


def transport(name: str) -> ModuleType:
    """Imports a module of this package that may need an extra."""
    try:
        return import_module(f"{__package__}.{name}")
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        raise RefObjectsError(
            f"This needs the package {error.name}. Install refobjects with its extra "
            f"{extra!r}, as refobjects[{extra}]."
        ) from None


@contextmanager
def _open(path: Address, on_connect: OnConnect | None) -> Iterator[Peer]:
    if os.path.isdir(path):
        raise PeerUnavailable(
            f"{path} is a folder, not a replica. To sync through it, pass 'folder://{path}'."
        )
    if not os.path.isfile(path):
        raise PeerUnavailable(
            f"There is no replica at {path}. Check the path; an address begins with its scheme, "
            "such as https://."
        )
    with closing(Database.open(path, on_connect=on_connect)) as database:
        yield FilePeer(database)
