"""A newcomer's side of its admission, kept beside its future file so that a cut join can resume.

The state is on disk, whole and under its name, before a sponsor hears of it. The download is not:
its digest shows whether a power cut has torn it.
"""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from refobjects.errors import StorageError
from refobjects.membership import identities
from refobjects.membership.admissions import Application
from refobjects.membership.identities import Identity
from refobjects.store.connecting.disk import sync_to_disk
from refobjects.sync.exchange import Progress, Tally


@dataclass
class Download(Tally):
    """How much of a snapshot has arrived."""

    bytes_total: int = 0


class _Kept(Struct):
    token: bytes
    """The hash of the invitation. Another invitation starts another attempt."""
    name: str
    device: bytes
    """A secret that shows the sponsor that a retry comes from the same device."""
    identity: Identity
    snapshot: str = ""
    """The digest of the snapshot whose beginning has been downloaded."""


class Attempt:
    """Nothing is written before `save`, which only a sponsor across a network needs."""

    def __init__(
        self,
        target: Path,
        name: str,
        new_identity: Callable[[], Identity],
        token: str | None,
        progress: Progress | None = None,
    ) -> None:
        identities.require_name(name)
        if not isinstance(token, str | None):
            raise TypeError(f"token is the text from invite(), not {type(token).__name__}.")
        self.target = target
        self.token = (token or "").strip()
        self.progress = progress
        self._file, self._scratch, self.download = _files(target)
        self._new_identity = new_identity
        self._terms: dict[str, object] = {}
        token_hash, kept = identities.credential(self.token.encode(errors="replace")), self._load()
        self.resumed = kept is not None and kept.token == token_hash
        if kept is None or not self.resumed:
            kept = _Kept(token_hash, name, secrets.token_bytes(32), new_identity())
        elif kept.name != name:
            kept = _Kept(token_hash, name, kept.device, new_identity())
        self._kept = kept

    def _load(self) -> _Kept | None:
        try:
            return msgspec.msgpack.decode(self._file.read_bytes(), type=_Kept)
        except (FileNotFoundError, NotADirectoryError, msgspec.DecodeError, UnicodeError):
            return None
        except OSError as error:  # To start afresh would overwrite what the invitation is tied to.
            raise StorageError(
                f"{self._file} cannot be read: {error.strerror}. Try again once it can, or remove "
                "it and use a new invitation."
            ) from error

    @property
    def identity(self) -> Identity:
        return self._kept.identity

    @property
    def device(self) -> bytes:
        return self._kept.device

    @property
    def snapshot(self) -> str:
        return self._kept.snapshot

    @property
    def downloaded(self) -> int:
        """The bytes of that snapshot that are here."""
        return self.download.stat().st_size if self.snapshot and self.download.exists() else 0

    @property
    def application(self) -> Application:
        plain = Application(self.identity.member, self._kept.name, self.identity.credential)
        return replace(plain, **self._terms)

    def succeed(self, group: bytes | None, former: int, place: int, evict: bool) -> None:
        """Makes this a rejoin: the newcomer takes the place of a former member.

        With no `group`, it comes from another one.
        """
        self._terms = {"group": group, "former": former, "place": place, "replace": evict}

    def renew(self) -> None:
        """Takes another identity, because the admission of this one has lapsed."""
        self._kept.identity, self._kept.snapshot = self._new_identity(), ""

    def start_download(self, digest: str) -> None:
        with self.writing():
            self.download.unlink(missing_ok=True)
        self._kept.snapshot = digest
        self.save()

    def save(self) -> None:
        with self.writing():
            self._scratch.unlink(missing_ok=True)  # A leftover would keep its permissions.
            with open(self._scratch, "xb", opener=private) as file:
                file.write(msgspec.msgpack.encode(self._kept))
            sync_to_disk(self._scratch)
            os.replace(self._scratch, self._file)
            sync_to_disk(self._file.parent)

    def discard(self) -> None:
        for path in (self.download, self._scratch, self._file):
            with suppress(OSError):
                path.unlink()

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"{self.target} cannot be written: {error.strerror}. Check that its folder "
                "exists, is writable and has room, then try again."
            ) from error


def _files(target: Path) -> list[Path]:
    endings = ("join-state", "join-state.new", "join-download")
    return [target.with_name(f"{target.name}.{ending}") for ending in endings]


def require_none(target: Path) -> None:
    """A file that is on its way from a group must not give place to a new group's."""
    left = [path.name for path in _files(target) if os.path.lexists(path)]
    if left and not os.path.lexists(target):
        raise StorageError(
            f"{target} is missing, and a join or a rejoin for it has not ended. Call "
            "Replica.join() again, with the same invitation. To start a new group instead, remove "
            f"{', '.join(left)}."
        )


def private(path: str, flags: int) -> int:
    """An opener for files that only their owner may read. On Windows their folder decides that."""
    return os.open(path, flags, 0o600)
