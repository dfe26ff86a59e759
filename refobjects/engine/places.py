"""Where a file is, which tells a file that has replaced another from a copy beside it.

A rejoin evicts the identity that last synced from the same place. So a place must not change with
the network, as a host name does. Nor may two machines share one, or each would evict the other.
"""

from __future__ import annotations

import os
import socket
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from refobjects.protocol import entries
from refobjects.store.connecting.addresses import inode

MACHINE_ID, STATIC_NAME = Path("/etc/machine-id"), Path("/etc/hostname")
CONTAINER_MARKS = (Path("/.dockerenv"), Path("/run/.containerenv"))


def place(path: Path | None) -> int:
    return entries.chain(0, [f"{_machine(path)}:{path}".encode(errors="replace")])


def _machine(path: Path | None) -> str:
    name, id = socket.gethostname(), _text(MACHINE_ID)
    if sys.platform == "darwin" and (hardware := _hardware_id()):
        return hardware
    if id.strip() and not any(map(os.path.exists, CONTAINER_MARKS)):
        # Machines that were made from one disk image share the id, until they are named.
        return (_text(STATIC_NAME).strip() or name) + id
    if path and name == "localhost":  # Phones share that name, and an app's path too.
        return f"{name}{inode(path.parent)}"
    if path and sys.platform == "linux":  # A container is named anew each time, and its volume not.
        with suppress(OSError):
            volume = next(folder for folder in path.parents if os.path.ismount(folder))
            return f"{os.statvfs(volume).f_fsid or name} {inode(volume)}"
    return name


def _text(path: Path) -> str:
    try:
        return path.read_text("ascii", "replace")
    except OSError:
        return ""


@cache
def _hardware_id() -> str:
    """A Mac's, by gethostuuid(2)."""
    import ctypes

    id, five_seconds = ctypes.create_string_buffer(16), (ctypes.c_long * 2)(5, 0)
    try:
        failed = ctypes.CDLL(None).gethostuuid(id, five_seconds)
    except (AttributeError, OSError):
        return ""
    return "" if failed else id.raw.hex()
