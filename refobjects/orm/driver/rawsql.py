"""SQL that the ORM did not write: it may do anything but go behind the library's back.

Triggers refuse its writes to managed tables. The rest is judged by SQLite's authorizer, which sees
what a statement means however it is spelled.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from refobjects.errors import WriteRefused
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.store import sql
from refobjects.store.file_format import PREFIX

_NOT_CODE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|\[[^]]*\]|--[^\n]*|/\*.*?(?:\*/|$)""", re.S)
_WRITES = re.compile(r"\b(insert|update|delete|replace\s+into)\b")
_OUTSIDE_TRANSACTIONS = ("pragma", "vacuum", "attach", "detach")
_TRANSACTION_CONTROL = ("begin", "commit", "end", "rollback", "savepoint", "release")
_FIXED_PRAGMAS = {
    *("application_id", "auto_vacuum", "foreign_keys", "fullfsync", "journal_mode"),
    *("legacy_alter_table", "locking_mode", "recursive_triggers", "schema_version"),
    *("synchronous", "temp_store", "user_version", "writable_schema"),
}
_ROW_WRITES = (sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE)
_RESHAPES = {
    getattr(sqlite3, f"SQLITE_{name}")
    for kind in ("TABLE", "VIEW", "TRIGGER")
    for name in (f"CREATE_{kind}", f"CREATE_TEMP_{kind}", f"DROP_{kind}", f"DROP_TEMP_{kind}")
} | {sqlite3.SQLITE_ALTER_TABLE, sqlite3.SQLITE_CREATE_VTABLE}
_INDEXES = (sqlite3.SQLITE_CREATE_INDEX, sqlite3.SQLITE_DROP_INDEX)
_USE_A_MIGRATION = (
    "That statement would change {}, which is managed by refobjects, behind its back. "
    "Change objects through a session, and models with a migration."
)
_BLOCKS_SYNC = f"""
    SELECT 'A foreign key from ' || t.name || ' to ' || k."table"
    FROM sqlite_master t, pragma_foreign_key_list(t.name) k
    WHERE t.type = 'table' AND lower(t.name) NOT IN {sql.EACH} AND lower(k."table") IN {sql.EACH}
    UNION ALL SELECT 'A unique index on ' || t.value
    FROM json_each(?) t, pragma_index_list(t.value) i WHERE i."unique" AND i.origin = 'c'"""


def verb_and_code(statement: str) -> tuple[str, str]:
    """Its first word, and all of it but what is quoted or a comment, in lower case."""
    code = _NOT_CODE.sub(" ", statement).lower().lstrip("; \t\r\n\f\ufeff")
    return re.split(r"\W", code, maxsplit=1)[0], code


def execute(db: SessionConnection, statement: str, run: Callable[[], object]) -> None:
    """Begins the kind of transaction that a statement needs, and runs it."""
    verb, code = verb_and_code(statement)
    if verb in _TRANSACTION_CONTROL:
        raise WriteRefused(
            f"A raw {verb.upper()} would bypass the log. "
            "Use the session's commit(), rollback() and begin_nested()."
        )
    if verb in _OUTSIDE_TRANSACTIONS or (verb == "explain" and "pragma" in code):
        with _authorizing(db, _refused_pragma):  # A PRAGMA acts even when it is explained.
            run()
    elif verb in ("select", "values", "explain") or (verb == "with" and not _WRITES.search(code)):
        db.read()
        run()
    else:
        _write(db, run, reshapes=verb in ("create", "alter"))


def _write(db: SessionConnection, run: Callable[[], object], reshapes: bool) -> None:
    with db.attempt(alone=not reshapes):
        managed = {name.lower() for name in db.write().store.catalog.schema.managed}
        written = db.write().footprint.tables

        def refused(action: int, first: str, second: str) -> str | None:
            if action in _ROW_WRITES:
                written.add(first)
            names = [first] if action in _ROW_WRITES else [first, second]
            for name in names if action in (*_ROW_WRITES, *_INDEXES) or action in _RESHAPES else ():
                if name.startswith(PREFIX) or (action in _RESHAPES and name in managed):
                    return _USE_A_MIGRATION.format(name)
            return None

        with _authorizing(db, refused):
            run()
        listed = (sql.listed(managed),) * 3
        for (found,) in db.execute(_BLOCKS_SYNC, listed).fetchall() if reshapes else ():
            raise WriteRefused(
                f"{found} could reject another replica's changes, and so stop sync. "
                "Declare it on a model instead: with a Ref, or with unique=True."
            )


def _refused_pragma(action: int, name: str, value: str) -> str | None:
    if action == sqlite3.SQLITE_PRAGMA and value and name in _FIXED_PRAGMAS:
        return f"PRAGMA {name} is managed by refobjects, which relies on its value. Leave it as is."
    return None


@contextmanager
def _authorizing(
    db: SessionConnection, refused: Callable[[int, str, str], str | None]
) -> Iterator[None]:
    reasons = []

    def authorize(action: int, first: str | None, second: str | None, *_: object) -> int:
        if reason := refused(action, (first or "").lower(), (second or "").lower()):
            reasons.append(reason)
            return sqlite3.SQLITE_DENY
        return sqlite3.SQLITE_OK

    db.set_authorizer(authorize)
    try:
        yield
    except sqlite3.Error:
        if reasons:
            raise WriteRefused(reasons[0]) from None
        raise
    finally:
        db.set_authorizer(None)
