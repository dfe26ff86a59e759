"""Sync through a folder: on a USB stick, or one that Syncthing or Dropbox copies around.

FOLDER/GROUP/MEMBER/ITEM.ro
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refobjects.errors import PeerUnavailable, RefObjectsError
from refobjects.sync.relay import items
from refobjects.sync.relay.items import Item
from refobjects.sync.relay.visit import Relay

_SUFFIX = ".ro"
_PATIENCE = 3600.0
"""The seconds for which an unfinished file is left alone: some program may still be writing it."""


@contextmanager
def connect(address: str) -> Iterator[Relay]:
    """All that follows `folder://` is the path, as it stands."""
    path = address.partition("://")[2]
    if not path or "\0" in path:
        raise RefObjectsError(
            f"{address!r} names no folder. Write folder:///absolute/path or folder://relative/path."
        )
    if os.name == "nt":
        path = re.sub("^/(?=[A-Za-z]:)", "", path)
    root = Path(os.path.abspath(os.path.expanduser(path)))
    yield Relay(f"folder://{root}", lambda group, me: _Folder(root, group))


class _Folder:
    def __init__(self, root: Path, group: bytes) -> None:
        self._root = root
        self._group = root / group.hex()
        self._strays: dict[int, list[str]] = {}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._require_root()
            raise PeerUnavailable(
                f"The folder {self._root} cannot be used: {error}. Check that it is writable and "
                "has free space, then sync again. Nothing is lost."
            ) from error

    def _require_root(self) -> None:
        # Making it would hide a mistyped path, or fill the mount point of an absent stick.
        if not os.path.isdir(self._root):
            raise PeerUnavailable(
                f"There is no folder at {self._root}. Plug in or mount its drive or, the first "
                "time, make the folder."
            )

    def _home(self, member: int) -> Path:
        return self._group / items.member_name(member)

    def _path(self, item: Item) -> Path:
        return self._home(item.publisher) / f"{item.name}{_SUFFIX}"

    def items(self) -> list[Item]:
        self._require_root()
        found: list[Item] = []
        with self._explained():
            for home in _scan(self._group):
                member = items.parse_member(home.name)
                if member is not None and home.is_dir(follow_symlinks=False):
                    found += self._list(member)
        return found

    def _list(self, member: int) -> Iterator[Item]:
        strays = self._strays[member] = []
        for file in _scan(self._home(member)):
            with suppress(FileNotFoundError):
                if not file.is_file(follow_symlinks=False):
                    continue
                stem, suffix = os.path.splitext(file.name)
                item = items.parse(member, stem) if suffix == _SUFFIX else None
                if item and item.size == file.stat().st_size:
                    yield item
                elif items.NAME.match(file.name.lstrip(".")):
                    strays.append(file.path)

    def read(self, item: Item) -> bytes | None:
        try:
            with self._path(item).open("rb") as file:
                return file.read(item.size + 1)
        except FileNotFoundError:
            self._require_root()
            return None
        except OSError:
            self._require_root()
            return b""  # A bad sector or a locked file is one damaged item, not a lost folder.

    def write(self, item: Item, data: bytes) -> None:
        path = self._path(item)
        partial = path.with_name(f".{item.name}.{os.getpid()}.tmp")
        with self._explained():
            self._group.mkdir(exist_ok=True)
            path.parent.mkdir(exist_ok=True)
            try:
                with partial.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(path)
            except BaseException:
                with suppress(OSError):
                    partial.unlink()
                raise
        _flush_directory(path.parent)

    def remove(self, item: Item) -> None:
        # If another program has it open, or another user owns it, a later sync tries again.
        with suppress(OSError):
            self._path(item).unlink()

    def sweep(self, publishers: Collection[int]) -> None:
        for member in self._strays.keys() & publishers:
            for path in self._strays[member]:
                with suppress(OSError):
                    if abs(time.time() - os.stat(path).st_mtime) > _PATIENCE:
                        os.unlink(path)
            with suppress(OSError):
                self._home(member).rmdir()  # Only if it is empty.


def _scan(directory: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(directory) as found:
            return list(found)
    except FileNotFoundError:
        return []


def _flush_directory(directory: Path) -> None:
    """So that a stick can be pulled once sync returns. Not every system can do this."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
