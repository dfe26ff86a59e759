"""A folder with little room."""

import errno
import os

from refobjects import PeerUnavailable
from refobjects.sync.relay import folder


class Stick:
    def __init__(self, path, monkeypatch, capacity):
        path.mkdir()
        self.path, self.capacity, self.address = path, capacity, f"folder://{path}"
        monkeypatch.setattr(folder, "sync_to_disk", self._sync_to_disk)

    def files(self, pattern="*"):
        return {path for path in self.path.rglob(pattern) if path.is_file()}

    @property
    def used(self):
        return sum(path.stat().st_size for path in self.files())

    def _sync_to_disk(self, path):
        if path.is_file() and self.used > self.capacity:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def visit(address, *replicas):
    """Each syncs once. Returns the names of those that found the relay full."""
    refused = []
    for replica in replicas:
        try:
            replica.sync(address)
        except PeerUnavailable as error:
            assert "is full" in str(error)
            refused.append(replica.name)
    return refused
