"""How a path is put to SQLite."""

from __future__ import annotations

import os
from pathlib import PurePath
from urllib.parse import quote


def address(path: PurePath, query: str) -> str:
    """A URI for `sqlite3.connect`. In `Path.as_uri` a Windows share is a host, which it refuses."""
    return f"file:{quote(os.fsencode(path), safe='')}?{query}"
