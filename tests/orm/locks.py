import sqlite3
from contextlib import closing


def is_locked(replica):
    """Whether anyone holds the file's write lock."""
    with closing(sqlite3.connect(replica.path, timeout=0)) as db:
        try:
            db.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return True
        return False
