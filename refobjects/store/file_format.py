"""The stored format: its version, its definitions, and the migration from each to the next."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

from refobjects.errors import SchemaMismatch, StorageError
from refobjects.store.sql import literal

APPLICATION_ID = 0x52464F42
FORMAT = 2
"""The latest. A file stays at 1, where release 1 can open it, until it needs more."""
_ADDITIONS = {1: "format.sql", 2: "merging/format.sql"}
PREFIX = "_ro_"
"""Begins the name of every table, index, trigger and function that is the library's own."""
NO_REVISION = "a refobjects replica, which only the environment of refobjects init can migrate"
"""The stamp of a replica that has none. Another Alembic environment stops at it, and quotes it."""
VERSION_TABLE = "alembic_version"


@cache
def _added_by(version: int) -> str:
    return files(__package__).joinpath(*_ADDITIONS[version].split("/")).read_text("utf-8")


def format_sql(version: int = FORMAT) -> str:
    return "\n".join(map(_added_by, range(1, version + 1)))


def version_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchall()[0][0])


def migrate(db: sqlite3.Connection, version: int) -> None:
    """Brings a file to a format from the one before, within the open transaction."""
    statement = ""
    for line in _added_by(version).splitlines(keepends=True):
        if sqlite3.complete_statement(statement := statement + line):
            db.execute(statement)
            statement = ""
    db.execute(f"PRAGMA user_version = {version}")


def verify_format(db: sqlite3.Connection, path: object) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise StorageError(
            f"{path} is not a refobjects replica. Make one with Replica.create(), "
            "or turn this database into one with `refobjects adopt`."
        )
    if (version := version_of(db)) < 1:
        version = 2 if "_ro_merged" in bookkeeping_tables(db) else 1
        raise StorageError(
            f"{path} has had its user_version changed by another program, and refobjects keeps "
            f"its format there. Set it back with PRAGMA user_version = {version}."
        )
    if version > FORMAT:
        raise SchemaMismatch(
            f"{path} has format {version}, and this release reads format {FORMAT}. "
            "Upgrade refobjects."
        )


def stamp(heads: Iterable[str]) -> list[str]:
    """The statements that tell Alembic where a file is, and that let no other program change it."""
    refusal = literal(f"This is {NO_REVISION}.")
    return [
        f"CREATE TABLE IF NOT EXISTS {VERSION_TABLE} (version_num VARCHAR(32) NOT NULL, "
        f"CONSTRAINT {VERSION_TABLE}_pkc PRIMARY KEY (version_num))",
        f"DELETE FROM {VERSION_TABLE}",
        *(f"INSERT INTO {VERSION_TABLE} VALUES ({literal(head)})" for head in heads),
        *(
            f"CREATE TRIGGER IF NOT EXISTS {PREFIX}version_{event} BEFORE {event} "
            f"ON {VERSION_TABLE} WHEN (SELECT writing FROM _ro_state) IS NULL "
            f"BEGIN SELECT RAISE(ABORT, {refusal}); END"
            for event in ("insert", "update", "delete")
        ),
    ]


def bookkeeping_tables(db: sqlite3.Connection) -> list[str]:
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB '_ro_*'"
    return [name for (name,) in db.execute(query)]
