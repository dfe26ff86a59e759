"""What the application adds to every connection: its functions, collations and extensions.

A hook cannot undo what the library relies on. It may not write to the file, the pragmas below
ignore it, and the driver's settings are put back after it.
"""

from __future__ import annotations

import re
import sqlite3
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

from refobjects.errors import StorageError
from refobjects.store.connecting.placeholders import Placeholders

OnConnect = Callable[[sqlite3.Connection], object]

for_rehearsals: ContextVar[OnConnect | None] = ContextVar("for_rehearsals", default=None)
"""The hook of the replica that revisions are being tried out for, which may not exist yet."""

_FIXED_PRAGMAS = {
    *("application_id", "auto_vacuum", "busy_timeout", "count_changes", "defer_foreign_keys"),
    *("encoding", "foreign_keys", "fullfsync", "ignore_check_constraints", "journal_mode"),
    *("journal_size_limit", "legacy_alter_table", "locking_mode", "page_size", "query_only"),
    *("recursive_triggers", "reverse_unordered_selects", "schema_version", "synchronous"),
    *("user_version", "wal_autocheckpoint", "writable_schema"),
}
_WRITES = {sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE}


class HookFailed(StorageError):
    """It says nothing about the file."""


class Hooked(sqlite3.Connection):
    """A connection that has `REGEXP`, and whatever the application's hook gave it."""

    on_connect: OnConnect | None = None
    placeholders: Placeholders
    _withheld: Collection[tuple[str, str]] = ()

    def prepare(self, on_connect: OnConnect | None) -> None:
        self.on_connect, self.placeholders = on_connect, Placeholders(self)
        self.create_function("regexp", 2, _regexp, deterministic=True)
        if on_connect is None:
            return
        try:
            self.set_authorizer(_authorize)
            on_connect(self)
            self.set_authorizer(None)
            self.reset_driver()
        except Exception as error:
            denied = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_AUTH
            raise HookFailed(
                f"on_connect failed ({type(error).__name__}: {error}). It runs for every "
                "connection, on any thread, and also before a file has its tables. Have it only "
                "add functions, collations and extensions"
                + (", and write to the file in a session or a revision." if denied else ".")
            ) from error

    def withhold(self, columns: Collection[tuple[str, str]]) -> None:
        """From now on no statement may read these columns, each given after its table."""
        if columns or self._withheld:
            self._withheld = columns
            self.set_authorizer(None)

    def set_authorizer(self, authorizer_callback: Callable[..., int] | None) -> None:
        if self._withheld:
            authorizer_callback = partial(_withholding, self._withheld, authorizer_callback)
        super().set_authorizer(authorizer_callback)

    def reset_driver(self) -> None:
        if sys.version_info >= (3, 12):
            self.autocommit = sqlite3.LEGACY_TRANSACTION_CONTROL
        self.isolation_level = None  # This also commits a transaction that was left open.
        self.row_factory, self.text_factory = None, str

    def create_function(self, name: str, narg: int, func: Any, **options: Any) -> None:
        if name == "regexp" and str(getattr(func, "__module__", "")).startswith("sqlalchemy."):
            return  # An index needs the same one on every connection.
        if func and options.get("deterministic"):
            func = partial(_sparing_nulls, func)
        super().create_function(name, narg, func, **options)


@contextmanager
def rehearsing(on_connect: OnConnect | None) -> Iterator[None]:
    token = for_rehearsals.set(on_connect)
    try:
        yield
    finally:
        for_rehearsals.reset(token)


@contextmanager
def without_guesses(db: sqlite3.Connection) -> Iterator[None]:
    """Raises as SQLite would have, if the block reaches a placeholder. The caller rolls back."""
    if not isinstance(db, Hooked):
        yield
        return
    earlier, db.placeholders.used = db.placeholders.used, None
    try:
        yield
    finally:
        used = db.placeholders.take_used()
        db.placeholders.used = earlier
        if used:
            raise used


def scratch(path: Path | None, on_connect: OnConnect | None) -> Hooked:
    """A connection to a file that nobody else uses, or without a `path` to one in memory."""
    db = Hooked(path or ":memory:", isolation_level=None)
    try:
        db.prepare(on_connect)
    except BaseException:
        db.close()
        raise
    return db


def _authorize(
    action: int, first: str | None, second: str | None, database: str | None, _: object
) -> int:
    name = (first or "").lower()
    if action == sqlite3.SQLITE_PRAGMA:
        fixed = name == "wal_checkpoint" or (name in _FIXED_PRAGMAS and second is not None)
        return sqlite3.SQLITE_IGNORE if fixed else sqlite3.SQLITE_OK
    # A table-valued function, when first used, is authorized as an update of the schema.
    harmless = (action, name) == (sqlite3.SQLITE_UPDATE, "sqlite_master")
    alters = (action, name) == (sqlite3.SQLITE_ALTER_TABLE, "main")
    writes = action in _WRITES and database == "main" and not harmless
    return sqlite3.SQLITE_DENY if writes or alters else sqlite3.SQLITE_OK


def _withholding(
    columns: Collection[tuple[str, str]], then: Callable[..., int] | None, *request: object
) -> int:
    action, table, column, database, _ = request
    if action == sqlite3.SQLITE_READ and database == "main" and (table, column) in columns:
        return sqlite3.SQLITE_DENY
    return then(*request) if then else sqlite3.SQLITE_OK


def withheld(error: BaseException) -> str | None:
    """The column that a statement was not allowed to read, if that is the error."""
    found = re.fullmatch("access to (.+) is prohibited", str(error), re.S)
    return found[1] if found and isinstance(error, sqlite3.Error) else None


def _sparing_nulls(function: Callable[..., object], *arguments: object) -> object:
    """Ahead of a table's guards, SQLite computes its columns with NULL for all that is not set."""
    try:
        return function(*arguments)
    except (AttributeError, TypeError):
        if None not in arguments:
            raise
        return None


def _regexp(pattern: str | None, value: str | bytes | float | None) -> bool | None:
    """Like `LIKE`, it takes any value as text."""
    if pattern is None or value is None:
        return None
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return re.search(str(pattern), text) is not None
