"""From what a user passes as a peer to the transport that reaches it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Protocol

from refobjects.errors import PeerUnavailable, RefObjectsError
from refobjects.store import membership, snapshot
from refobjects.store.database import Database
from refobjects.store.membership import Application
from refobjects.sync import exchange
from refobjects.sync.exchange import Progress, Tally

Address = str | os.PathLike[str]


class Peer(Protocol):
    def sync(self, database: Database, progress: Progress | None) -> Tally: ...

    def sponsor(self, application: Application, path: Path) -> None:
        """Admits a newcomer, and writes a snapshot that holds the admission into an empty file."""

    def confirm(self, member: int) -> None:
        """Tells the sponsor that the newcomer has its file."""


class FilePeer:
    """Another replica on this machine."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def sync(self, database: Database, progress: Progress | None) -> Tally:
        mine, theirs = database.path, self._database.path
        if database is self._database or (mine and theirs and mine.samefile(theirs)):
            raise RefObjectsError("A replica cannot sync with itself. Make a second with clone().")
        return exchange.run(database, partial(exchange.respond, self._database), progress)

    def sponsor(self, application: Application, path: Path) -> None:
        with self._database.write() as writer:
            membership.admit(writer, application)
        snapshot.write(self._database, path)

    def confirm(self, member: int) -> None:
        with self._database.write() as writer:
            membership.confirm(writer.store, member)


@contextmanager
def reach(peer: Database | Address) -> Iterator[Peer]:
    if isinstance(peer, Database):
        yield FilePeer(peer)
    elif not os.path.isfile(peer):
        raise PeerUnavailable(f"There is no replica at {peer}. Check the path.")
    else:
        with closing(Database.open(peer)) as database:
            yield FilePeer(database)
