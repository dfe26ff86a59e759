"""Looking at, and meddling with, a replica's file as another program would."""

import sqlite3
import subprocess
from contextlib import closing


def path_of(replica):
    return getattr(replica, "path", replica)


def dump(replica):
    """Every row of every table, to prove that a call changed nothing."""
    with closing(sqlite3.connect(path_of(replica))) as db:
        names = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return {name: db.execute(f'SELECT * FROM "{name}"').fetchall() for (name,) in names}


def execute(replica, script):
    with closing(sqlite3.connect(path_of(replica))) as db:
        db.executescript(script)


def raw_bytes(replica):
    """The database and its WAL, as they lie on the disk."""
    path = path_of(replica)
    files = (path, path.with_name(f"{path.name}-wal"))
    return b"".join(_read(file) for file in files if file.exists())


def _read(file):
    # Closing a descriptor in this process would release SQLite's locks on the file.
    return subprocess.run(["cat", file], check=True, capture_output=True).stdout


def copy_file(source, target):
    """Copies one file's bytes, from another process for the same reason."""
    subprocess.run(["cp", source, target], check=True)


def members(replica):
    """The names of the active members."""
    return [member.name for member in replica.status().members if member.active]


def member(replica, name):
    return next(member for member in replica.status().members if member.name == name)


def leftovers(folder):
    return sorted(path.name for path in folder.rglob("*") if ".partial" in path.name)
