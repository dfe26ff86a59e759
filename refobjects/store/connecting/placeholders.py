"""Placeholders for the functions and collations that a file names, and a connection lacks.

They let SQLite compile a statement, and give no answer that may be kept. A function raises. A
collation cannot, so whoever runs a statement that may reach one asks `take_used` afterwards.
"""

from __future__ import annotations

import re
import sqlite3
import weakref
from functools import partial
from typing import NoReturn

REMEDY = "Pass on_connect= a function that adds it"
_MISSING = re.compile(r"(?:no such|unknown) (function|collation)(?: sequence)?: (.+?)(?:\(\))?$")


def missing(error: BaseException) -> tuple[str, str] | None:
    """The kind and the name of what SQLite did not find, if that is the error."""
    found = _MISSING.search(str(error)) if isinstance(error, sqlite3.OperationalError) else None
    return (found[1], found[2].lower()) if found else None


class Placeholders:
    """Those of one connection. It is true if there are any."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = weakref.proxy(db)
        self.names: set[tuple[str, str]] = set()
        """Each one's kind, "function" or "collation", and its name in lower case."""
        self.examined: set[str] = set()
        """The definitions whose needs are known."""
        self.used: str | None = None

    def __bool__(self) -> bool:
        return bool(self.names)

    def __str__(self) -> str:
        return " and ".join(f"the {kind} {name}" for kind, name in sorted(self.names))

    def add_for(self, error: BaseException) -> bool:
        """Returns whether a new placeholder may mend the error."""
        found = missing(error)
        if found is None or found in self.names:
            return False
        kind, name = found
        if kind == "function":
            self._db.create_function(name, -1, partial(self._call, name), deterministic=True)
        else:
            self._db.create_collation(name, partial(self._compare, name))
        self.names.add(found)
        return True

    def take_used(self) -> sqlite3.OperationalError | None:
        """What SQLite would have said, if a placeholder was reached since the last call."""
        used, self.used = self.used, None
        if used is None:
            return None
        error = sqlite3.OperationalError(used)
        error.sqlite_errorcode = sqlite3.SQLITE_ERROR
        return error

    def _call(self, name: str, *arguments: object) -> NoReturn:
        self.used = f"no such function: {name}"
        raise LookupError(name)

    def _compare(self, name: str, one: str, other: str) -> int:
        self.used = f"no such collation sequence: {name}"
        return (one > other) - (one < other)
