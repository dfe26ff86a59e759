"""Snapshots: a copy of a replica's shared state, from which a newcomer starts."""

from __future__ import annotations

import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import msgspec

from refobjects.errors import BadMessage, RefObjectsError, StorageError
from refobjects.protocol.effectors import Evict
from refobjects.protocol.schema import Schema
from refobjects.store import membership, tables
from refobjects.store.database import Database, explained
from refobjects.store.membership import Application, Identity
from refobjects.store.sql import quote

VERSION_TABLE = "alembic_version"


def clone(database: Database, path: Path, name: str) -> None:
    """Admits a new member, and writes its file. If that fails, the admission is taken back."""
    identity = Identity.new(database.context)
    with new_file(path) as partial:
        with database.write() as writer:
            application = Application(identity.member, name, identity.credential)
            membership.admit(writer, application, str(path.resolve()))
        try:
            write(database, partial)
            with closing(Database(partial)) as newcomer:
                take_over(newcomer, identity)
        except BaseException:
            with suppress(RefObjectsError), database.write() as writer:
                membership.confirm(writer.store, identity.member)
                writer.emit(Evict(identity.member))
            raise
    with database.write() as writer:
        membership.confirm(writer.store, identity.member)


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """An empty scratch file, which becomes `path`, whole and durable, if the block ends well."""
    if os.path.lexists(path):
        raise StorageError(f"{path} already exists. Open it, or choose another path.")
    with scratch_file(path) as partial:
        yield partial
        try:
            _sync_to_disk(partial)
            if os.path.lexists(path):
                raise FileExistsError("it has appeared meanwhile")
            _remove_companions(path)  # SQLite would play an earlier file's journal into this one.
            os.rename(partial, path)
            if os.name == "posix":
                _sync_to_disk(path.parent)
        except OSError as error:
            raise StorageError(f"{path} cannot be written: {error}.") from error


@contextmanager
def scratch_file(beside: Path) -> Iterator[Path]:
    partial = beside.with_name(f"{beside.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(exist_ok=False)
    except OSError as error:
        raise StorageError(
            f"{beside} cannot be written: {error.strerror}. Check that its folder exists, "
            "is writable and has room."
        ) from error
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)
        _remove_companions(partial)


def _remove_companions(path: Path) -> None:
    for suffix in ("-wal", "-shm", "-journal"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _sync_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write(database: Database, path: Path) -> None:
    """Writes a snapshot into an empty file. It holds no secret and no row of an unmanaged table."""
    with database.borrow() as store:
        store.db.execute("VACUUM INTO ?", (str(path),))
    with explained(path), closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")
        strip(db)


def strip(db: sqlite3.Connection) -> None:
    """Erases from a copy what belongs to the original alone."""
    db.executescript("PRAGMA secure_delete = ON; PRAGMA foreign_keys = OFF; BEGIN")
    schema = msgspec.json.decode(
        db.execute("SELECT schema FROM _ro_identity").fetchone()[0], type=Schema
    )
    for name, virtual in unmanaged(db, schema):
        if virtual:
            db.execute(f"DROP TABLE {quote(name)}")
            db.execute(virtual)
        else:
            db.execute(f"DELETE FROM {quote(name)}")
    for name in ("_ro_local", "_ro_feed", "_ro_held"):
        db.execute(f"DELETE FROM {name}")
    db.execute("UPDATE _ro_state SET listening_until = 0, sole_peer = 0")
    db.commit()
    db.execute("PRAGMA foreign_keys = ON")


def unmanaged(db: sqlite3.Connection, schema: Schema) -> list[tuple[str, str | None]]:
    """The user's own tables: each one's name and, if it is virtual, its SQL."""
    shared = {*tables.managed(schema), VERSION_TABLE}
    rows = db.execute(
        """SELECT t.name, CASE t.type WHEN 'virtual' THEN m.sql END
        FROM pragma_table_list t JOIN sqlite_master m ON m.name = t.name AND m.type = 'table'
        WHERE t.schema = 'main' AND t.type IN ('table', 'virtual')
            AND t.name NOT GLOB '_ro_*' AND t.name NOT GLOB 'sqlite_*'"""
    )
    return [row for row in rows.fetchall() if row[0] not in shared]


def take_over(snapshot: Database, identity: Identity) -> None:
    """Turns a snapshot into the replica of a member that it has admitted."""
    with snapshot.borrow() as store:
        store.db.execute("PRAGMA journal_mode = WAL")
    with snapshot.write() as writer:
        store, group = writer.store, writer.store.group
        member = group.members.get(identity.member)
        if member is None or member.credential != identity.credential:
            raise BadMessage("The snapshot does not admit this replica. Join again.")
        sponsor = group.own
        sponsor.report, sponsor.early = dict(group.vector), {}
        sponsor.heard_at = snapshot.context.wall()
        group.changed.add(sponsor.id)
        store.set_member(identity.member)
        store.set_local(membership.SECRET, identity.secret)
