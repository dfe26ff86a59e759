"""Sync through a folder: on a USB stick, or one that Syncthing or Dropbox copies around.

FOLDER/GROUP/MEMBER/ITEM.ro
"""

from __future__ import annotations

import errno
import os
import re
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from refobjects.errors import PeerUnavailable, RefObjectsError
from refobjects.store.connecting.disk import sync_to_disk
from refobjects.sync.relay import items
from refobjects.sync.relay.items import Full, Item, Unreadable
from refobjects.sync.relay.visit import Relay

_SUFFIX = ".ro"
_PLACEHOLDER = re.compile(r"\.(.+)\.icloud|(.+)\.(?:nextcloud|owncloud|rsls)")
"""What stands for a file that is only online: iCloud's, Nextcloud's, ownCloud's and Resilio's."""
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_NO_ROOM_ON_WINDOWS = (39, 112, 1295)
"""ERROR_HANDLE_DISK_FULL, ERROR_DISK_FULL and ERROR_DISK_QUOTA_EXCEEDED."""


@contextmanager
def connect(address: str) -> Iterator[Relay]:
    """All that follows `folder://` is the path, as it stands."""
    path = address.partition("://")[2]
    if not path or "\0" in path:
        raise RefObjectsError(
            f"{address!r} names no folder. Write folder:///absolute/path or folder://relative/path."
        )
    if os.name == "nt":
        path = windows_path(path)
    try:
        root = Path(os.path.abspath(os.path.expanduser(path)))
    except OSError as error:  # The working directory has gone.
        raise PeerUnavailable(
            f"There is no folder at {path}: {error}. Give its whole path."
        ) from error
    yield Relay(f"folder://{root}", lambda group, me: _Folder(root, group))


def windows_path(path: str) -> str:
    """Drops the slash that a URL has before a drive or a share."""
    return re.sub(r"^/(?=[A-Za-z]:|[/\\]{2})", "", path)


def windows_long_path(path: str) -> str:
    """Lifts the limit of 260 characters from an absolute path. Our names take some 150."""
    if path.startswith(("\\\\?\\", "\\\\.\\")):
        return path
    return "\\\\?\\" + (f"UNC{path[1:]}" if path.startswith("\\\\") else path)


class _Folder:
    def __init__(self, root: Path, group: bytes) -> None:
        self._root = root
        self._group = root / group.hex()
        if os.name == "nt":
            self._group = Path(windows_long_path(str(self._group)))
        self._files: dict[Item, Path] = {}
        self._placeholders: dict[Item, Path] = {}
        self._torn: list[Item] = []
        self._unlisted: dict[int, str] = {}
        self._strays: dict[int, list[str]] = {}
        self._has_written = False

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._require_root()
            if error.errno in _NO_ROOM or getattr(error, "winerror", 0) in _NO_ROOM_ON_WINDOWS:
                raise Full(error.strerror or str(error)) from error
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
        return self._files.get(item) or self._home(item.publisher) / f"{item.name}{_SUFFIX}"

    def items(self) -> list[Item]:
        with self._explained():
            for member, home in _homes(self._group):
                try:
                    self._list(member, home)
                except OSError as error:
                    self._unlisted[member] = f"{home}: {error.strerror}"
        self._require_root()  # Only now, since a drive that goes away looks like an empty one.
        return list(self._files | self._placeholders)

    def _list(self, member: int, home: str) -> None:
        strays = self._strays[member] = []
        for file in _scan(home):
            if not file.is_file(follow_symlinks=False):
                continue
            name = file.name.lower()  # A drive that ignores case need not keep it.
            placeholder = _PLACEHOLDER.fullmatch(name)
            stem, suffix = os.path.splitext(
                placeholder[1] or placeholder[2] if placeholder else name
            )
            item = items.parse(member, stem) if suffix == _SUFFIX else None
            if item and placeholder:
                self._placeholders[item] = Path(file.path)
            elif item:
                self._files[item] = Path(file.path)
                with suppress(OSError):  # If it is needed, reading it will tell what is wrong.
                    if file.stat().st_size != item.size:
                        self._torn.append(item)
            elif items.NAME.match(name.lstrip(".")):
                strays.append(file.path)

    def torn(self) -> Collection[Item]:
        return self._torn

    def unlisted(self) -> Mapping[int, str]:
        return self._unlisted

    def has_strangers(self) -> bool:
        with suppress(OSError):
            for group in _scan(self._root):
                name = group.name.lower()
                if name != self._group.name and items.GROUP.fullmatch(name):
                    with suppress(OSError):
                        if any(_scan(home) for _, home in _homes(group.path)):
                            return True
        return False

    def read(self, item: Item) -> bytes | None:
        path = self._path(item)
        try:
            with path.open("rb") as file:  # Whatever its size: this may be what downloads it.
                data = file.read(item.size + 1)
        except FileNotFoundError:
            self._require_root()
            if item in self._placeholders:
                raise Unreadable(f"{path} has not been downloaded") from None
            return None
        except OSError as error:
            self._require_root()
            raise Unreadable(f"{path} cannot be read: {error.strerror}") from error
        if len(data) != item.size:
            raise Unreadable(f"{path} is not there in full", torn=True)
        return data

    def write(self, item: Item, data: bytes) -> None:
        """The bytes are on the disk before the name, and the name before this returns."""
        path = self._path(item)
        partial = path.with_name(f".{item.name}.{os.getpid()}.tmp")
        with self._explained():
            self._group.mkdir(exist_ok=True)
            path.parent.mkdir(exist_ok=True)
            try:
                partial.write_bytes(data)
                _finish(partial, path)
            except BaseException:
                with suppress(OSError):
                    partial.unlink()
                raise
            # The folders above may be new, if only from a sync that was cut before it got here.
            for folder in (path.parent, *(() if self._has_written else (self._group, self._root))):
                sync_to_disk(folder)
        self._has_written = True

    def remove(self, item: Item) -> None:
        for path in filter(None, (self._path(item), self._placeholders.get(item))):
            # If another program has it open, or another user owns it, a later sync tries again.
            with suppress(OSError):
                path.unlink()

    def sweep(self, publishers: Collection[int]) -> None:
        self._require_root()
        for member in self._strays.keys() & publishers:
            for path in self._strays[member]:
                with suppress(OSError):
                    if abs(time.time() - os.stat(path).st_mtime) > items.PATIENCE:
                        os.unlink(path)
            with suppress(OSError):
                self._home(member).rmdir()  # Only if it is empty.


def _homes(group: Path | str) -> Iterator[tuple[int, str]]:
    for home in _scan(group):
        member = items.parse_member(home.name.lower())
        if member is not None and home.is_dir(follow_symlinks=False):
            yield member, home.path


def _scan(directory: Path | str) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(directory) as found:
            return list(found)
    except FileNotFoundError:
        return []


def _finish(partial: Path, path: Path) -> None:
    """Windows refuses while a virus scanner or a cloud client has the new file open."""
    for pause in (*_PAUSES, None):
        try:
            sync_to_disk(partial)
            partial.replace(path)
            return
        except PermissionError:
            if pause is None:
                raise
            time.sleep(pause)
