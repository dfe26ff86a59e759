"""`Store`: one connection to a replica's file, which every other module here takes.

It begins and ends the transactions. It owns `_ro_state`, `_ro_identity` and `_ro_member`, which it
keeps in memory as `state` and `group`, and saves with each commit.
"""

from __future__ import annotations

import secrets
import sqlite3
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from refobjects.errors import StorageError
from refobjects.protocol.group import Group, Member
from refobjects.protocol.schema import Schema
from refobjects.store import file_format, sql
from refobjects.store.catalog import Catalog
from refobjects.store.connecting.connection import Connection
from refobjects.store.lacking import set_aside

DAMAGED = "is damaged. Keep a copy, and clone a new replica from another member"
_SPARE_PAGES = 64
_UNREADABLE = (msgspec.DecodeError, ValueError, TypeError, IndexError)


class Damaged(StorageError):
    """Rows that every transaction needs are missing or make no sense."""

    def __init__(self, path: object, finding: str) -> None:
        super().__init__(f"{path} {DAMAGED} ({finding}).")
        self.finding = finding


class State(Struct):
    """The row of `_ro_state`."""

    commits: int = 0
    clock: int = 0
    clock_leader: int = 0
    next_object: int = 1
    identity_mark: int = 0
    conflict_mark: int = 0
    listening_until: int = 0
    sole_peer: int = 0
    dismissed: int = 0


class Census(NamedTuple):
    members: int
    evicted: int
    authors: float
    """How many have written an entry."""


_STATE = ", ".join(State.__struct_fields__)
_READ_STATE = f"SELECT {_STATE} FROM _ro_state"
_OPEN_GUARDS = f"UPDATE _ro_state SET writing = -1 RETURNING {_STATE}"
_SAVE_STATE = (
    f"UPDATE _ro_state SET writing = NULL, ({_STATE}) = ({sql.marks(len(State.__struct_fields__))})"
)
_MEMBER = ", ".join(Member.__struct_fields__)
_READ_MEMBERS = f"SELECT {_MEMBER} FROM _ro_member WHERE saved > ?"
_SAVE_MEMBER = (
    f"INSERT OR REPLACE INTO _ro_member (saved, {_MEMBER}) "
    f"VALUES (?, {sql.marks(len(Member.__struct_fields__))})"
)
_encode_vector = msgspec.msgpack.Encoder().encode
_decode_vector = msgspec.msgpack.Decoder(dict[int, int]).decode


def new_mark() -> int:
    """A value that no cache can have seen, even in a transaction that was rolled back."""
    return secrets.randbits(47) + 1


def _is_misshapen(error: BaseException) -> bool:
    return isinstance(error, sqlite3.OperationalError) and str(error).startswith("no such")


class Store:
    """`state`, `format`, `group` and `catalog` hold from a begin to its commit or rollback."""

    def __init__(self, db: Connection, insists: bool = False) -> None:
        self.db = db
        self.insists = insists
        """It writes what other replicas have committed, which nothing here may reject."""
        self.survey: Any = None
        """What `local_sql` knows of the file's triggers and indexes."""
        self.ready_at = -1
        """The schema version at which a session last found nothing to put back."""
        self.rebuilt = False
        """This write transaction has made computed columns or derived rows anew."""
        self.path: str = db.execute("PRAGMA database_list").fetchall()[0][2]
        self.state = State()
        self.format = 1
        self.writing = False
        self._identity_mark = -1
        self._group_commits = -1
        self._noticed = self._noticed_at = -1
        self._group: Group
        self.catalog: Catalog

    def create_tables(self) -> None:
        """Gives an empty file the format, with no group, member or schema yet."""
        self.db.executescript(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; BEGIN;"
            f"PRAGMA application_id = {file_format.APPLICATION_ID};"
            "PRAGMA user_version = 1;"
            f"{file_format.format_sql(1)} INSERT INTO _ro_state (one) VALUES (1);"
        )
        self.db.execute("INSERT INTO _ro_identity VALUES (x'', 0, '{}')")
        self.db.commit()

    def begin_read(self) -> None:
        self.db.begin_read()
        self._begin(_READ_STATE)

    def begin_write(self) -> None:
        self.db.begin_write()
        self.writing, self.rebuilt = True, False
        self._begin(_OPEN_GUARDS)

    def _begin(self, statement: str) -> None:
        try:
            self.state = State(*self.db.execute(statement).fetchall()[0])
            if self.state.identity_mark != self._identity_mark:
                self._load_identity()
            if self.insists and (self.writing or self.state.commits != self._noticed_at):
                self._notice_needs()
        except BaseException as error:
            self.rollback()
            if isinstance(error, _UNREADABLE) or _is_misshapen(error):
                finding = f"its state or identity cannot be read: {error}"
                raise Damaged(self.path, finding) from error
            raise

    def _notice_needs(self) -> None:
        """An idle reader does not look: whatever compiles a write begins one first."""
        [(version,)] = self.db.execute("PRAGMA schema_version").fetchall()
        self._noticed_at = self.state.commits
        if version != self._noticed:
            set_aside.notice(self.db)
            self._noticed = version

    def _load_identity(self) -> None:
        [(group, me, schema)] = self.db.execute("SELECT * FROM _ro_identity").fetchall()
        changes, self.format = self.db.total_changes, file_format.version_of(self.db)
        if self.format > file_format.FORMAT:  # A later release has migrated it meanwhile.
            file_format.verify_format(self.db, self.path)
        self.catalog = Catalog(self.db, msgspec.json.decode(schema, type=Schema))
        if self.db.total_changes != changes:
            raise Damaged(self.path, "a model or a field has no number in _ro_key")
        self._group, self._group_commits = Group(group, me), -1
        self._identity_mark = self.state.identity_mark

    @property
    def group(self) -> Group:
        if self._group_commits != self.state.commits:
            try:
                rows = self.db.execute(_READ_MEMBERS, (self._group_commits,)).fetchall()
                for *plain, past, report, early in rows:
                    self._group.put(Member(*plain, *map(_decode_vector, (past, report, early))))
            except _UNREADABLE as error:
                raise Damaged(self.path, f"a member cannot be read: {error}") from error
            self._group_commits = self.state.commits
        return self._group

    @property
    def may_write(self) -> bool:
        """False once this member has left, or knows that it was evicted."""
        return self.group.own.active and not self.state.dismissed

    def census(self) -> Census:
        """Counts the members as of the last commit."""
        query = "SELECT count(*), count(cut), total(counter > 0) FROM _ro_member"
        return Census._make(self.db.execute(query).fetchone())

    def require_format(self, version: int) -> None:
        """Migrates the file, in this write transaction, unless it is that far."""
        while self.format < version:
            file_format.migrate(self.db, self.format + 1)
            self.format += 1
            self._identity_mark = self.state.identity_mark = new_mark()

    def set_schema(self, schema: Schema) -> None:
        self.require_format(schema.format)
        self.db.execute(
            "UPDATE _ro_identity SET schema = ?", (msgspec.json.encode(schema).decode(),)
        )
        self.catalog, self.survey = Catalog(self.db, schema), None
        self._identity_mark = self.state.identity_mark = new_mark()

    def set_group(self, id: bytes) -> None:
        self.db.execute("UPDATE _ro_identity SET group_id = ?", (id,))
        self.group.id = id

    def set_member(self, member: int) -> None:
        self.db.execute("UPDATE _ro_identity SET member = ?", (member,))
        self.group.me = member
        self._identity_mark = self.state.identity_mark = new_mark()

    def commit(self) -> None:
        group = self.group
        self.state.commits += 1
        for id in group.changed:
            *plain, past, report, early = astuple(group.members[id])
            vectors = map(_encode_vector, (past, report, early))
            self.db.execute(_SAVE_MEMBER, (self.state.commits, *plain, *vectors))
        group.changed.clear()
        self.db.execute(_SAVE_STATE, astuple(self.state))
        self.db.commit_write()
        self._group_commits = self.state.commits
        self.writing = False

    def rollback(self) -> None:
        """Ends a read transaction, or takes back a write transaction and all that it cached."""
        if self.writing:
            self.writing, self._identity_mark, self.survey = False, -1, None
        self.db.rollback()

    def release_pages(self) -> None:
        """Gives the file's free pages back to the disk, unless they are few."""
        (free,) = self.db.execute("PRAGMA freelist_count").fetchone()
        if free > _SPARE_PAGES:
            # The driver steps this statement once, and each step releases one page.
            for _ in range(free):
                self.db.execute("PRAGMA incremental_vacuum(1)").close()
