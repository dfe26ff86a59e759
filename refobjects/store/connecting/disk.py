"""Making what was written survive a power cut."""

from __future__ import annotations

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_CANNOT = (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF)
"""What file systems say that cannot sync a folder, or let us open one."""


def sync_to_disk(path: Path) -> None:
    """Syncs a file's content, or the names in a folder. Never give it an open database."""
    if not path.is_dir():
        _sync(path, os.O_RDWR)
    elif sys.platform != "win32":  # Windows cannot open a folder, and journals its names.
        try:
            _sync(path, os.O_RDONLY)
        except OSError as error:
            if error.errno not in _CANNOT:
                raise


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        if sys.platform == "darwin":  # Its fsync leaves the data in the drive's cache.
            with suppress(OSError):  # A share or a stick may have only that.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
