"""Where a file is: its path as SQLite takes it, and whether it is there and writable."""

from __future__ import annotations

import os
from pathlib import PurePath
from urllib.parse import quote

from refobjects.errors import StorageError


def address(path: PurePath, query: str) -> str:
    """A URI for `sqlite3.connect`. In `Path.as_uri` a Windows share is a host, which it refuses."""
    return f"file:{quote(os.fsencode(path), safe='')}?{query}"


def inode(path: str | os.PathLike[str]) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def is_writable(path: str | os.PathLike[str]) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def moved(path: object) -> StorageError:
    return StorageError(
        f"{path} was moved, replaced or deleted while it was open. Nothing more is written to it: "
        "close the replica, and open it where it is now."
    )
