"""Snapshots in transit: compressed, named by their digest, and kept until their newcomer is in."""

from __future__ import annotations

import hashlib
import re
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import zstandard

from refobjects.engine import files
from refobjects.engine.database import Database
from refobjects.errors import BadMessage, Unauthorized
from refobjects.membership import admissions, snapshot
from refobjects.sync.http.wire import CHUNK

_NAME = r"\.snapshot-(?P<member>[0-9a-f]+)-(?P<digest>[0-9a-f]{64})-(?P<unpacked>\d+)\.zst"
_WINDOW = 32 * 1024 * 1024


@dataclass
class Packed:
    file: BinaryIO
    digest: str
    size: int
    unpacked_size: int


class Shelf:
    """The snapshots that wait beside a hub's file, so that a download can outlive the hub.

    One that a power cut has torn no longer fits its name, and is made again.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._path = Path(database.path or "")
        self._name = re.compile(rf"{re.escape(self._path.name)}{_NAME}")
        self._packing = threading.Lock()

    def open(self, member: int) -> Packed:
        with self._database.read() as store:
            if not admissions.is_provisional(store, member):
                raise Unauthorized("A snapshot is for a newcomer. Rejoin with a new invitation.")
        with self._packing:
            for owner, name, path in self._files():
                if owner == member and _digest(path) == name["digest"]:
                    size = path.stat().st_size
                    return Packed(path.open("rb"), name["digest"], size, int(name["unpacked"]))
            return self._pack(member)

    def _pack(self, member: int) -> Packed:
        stem = self._path.with_name(f"{self._path.name}.snapshot-{member:x}")
        with files.scratch_file(stem) as plain, files.scratch_file(stem) as packed:
            for path in (plain, packed):
                path.chmod(0o600)
            snapshot.write(self._database, plain)
            with plain.open("rb") as source, packed.open("wb") as target:
                unpacked_size, size = zstandard.ZstdCompressor(3).copy_stream(source, target)
            digest = _digest(packed)
            final = packed.replace(f"{stem}-{digest}-{unpacked_size}.zst")
        return Packed(final.open("rb"), digest, size, unpacked_size)

    def tidy(self) -> None:
        """Removes what was kept for those who have since arrived or lapsed."""
        files = self._files()
        with self._database.read() as store:
            stale = [p for member, _, p in files if not admissions.is_provisional(store, member)]
        for path in stale:
            with suppress(OSError):
                path.unlink()

    def _files(self) -> list[tuple[int, re.Match[str], Path]]:
        matches = ((self._name.fullmatch(path.name), path) for path in self._path.parent.iterdir())
        return [(int(match["member"], 16), match, path) for match, path in matches if match]


def unpack(packed: Path, digest: str, size: int, target: Path) -> None:
    """Verifies a download, and unpacks it. It never writes much more than the promised size."""
    damaged = BadMessage("The snapshot was damaged on its way. Try again, with the same token.")
    if _digest(packed) != digest:
        raise damaged
    decompressor = zstandard.ZstdDecompressor(max_window_size=_WINDOW)
    with packed.open("rb") as source, target.open("wb") as plain:
        reader = decompressor.stream_reader(source)
        try:
            while plain.tell() <= size and (chunk := reader.read(CHUNK)):
                plain.write(chunk)
        except zstandard.ZstdError:
            raise damaged from None
        if plain.tell() != size:
            raise damaged


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
