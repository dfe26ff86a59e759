"""In-memory replicas.

Connections are reused and filled row by row, because preparing the store's statements anew would
take longer than a whole execution.
"""

import random
from contextlib import closing
from itertools import count

from refobjects.engine.database import Database
from refobjects.membership import founding
from refobjects.store import transfer
from tests.simulator import models, view

_spare = []
_marks = count(1)


def _connection(database):
    with database.borrow() as store:
        return store.db


def _founded():
    database = Database(None, rng=random.Random("founder"))
    founding.found(database, models.SCHEMA, models.definitions(), "A")
    return database


def dump(db):
    """Every row of a replica, by table."""
    names = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    return {name: db.execute(f"SELECT * FROM {name}").fetchall() for (name,) in names}


def founder():
    """The rows of a new group's first replica."""
    with closing(_founded()) as database:
        return dump(_connection(database))


class Device:
    """A file at some place, with a clock. A rejoin changes which member it is."""

    def __init__(self, name, rows, now, rng, branches):
        self.name = name
        self._branches = branches
        self.database = _spare.pop() if _spare else _founded()
        self.db = _connection(self.database)
        context = self.database.context
        context.now, context.rng, context.place = now, rng, int.from_bytes(name.encode())
        self.load(rows)

    def __str__(self):
        return self.name

    def load(self, rows):
        """Replaces the file, as restoring a backup does."""
        db = self.db
        db.execute("BEGIN")
        db.execute("UPDATE _ro_state SET writing = 0")
        for name in sorted(rows, key="_ro_state".__eq__):
            if name == "_ro_key" and db.execute("SELECT * FROM _ro_key").fetchall() == rows[name]:
                continue
            db.execute(f"DELETE FROM {name}")
            if some := rows[name]:
                db.executemany(f"INSERT INTO {name} VALUES ({','.join('?' * len(some[0]))})", some)
        db.execute("UPDATE _ro_state SET sole_peer = 0, identity_mark = ?", (next(_marks),))
        db.commit()
        self.reopen()
        self.forget()

    def reopen(self):
        self.database.context.has_written = False

    def forget(self):
        """Starts the checks afresh, for a file that has been replaced."""
        self.view = self.branch = None
        self.keys = view.keys(self.db)
        self._changes = None

    def look(self):
        """Reads the replica, if it has changed, and checks it against how it was."""
        if self._changes != self.db.total_changes:
            with self.database.read() as store:
                self.view = view.read(store, self.keys, self.view)
            if self.branch:
                self._branches.note(self.branch, self.view, self.db)
                self.view.author = self.branch.author
            self.view.seen = self._branches.seen(self.view)
            self._changes = self.db.total_changes
        return self.view

    def snapshot(self):
        """The rows that `snapshot.write` would put in a file."""
        return dump(self.db) | {name: [] for name in transfer.PRIVATE}

    def release(self):
        _spare.append(self.database)
