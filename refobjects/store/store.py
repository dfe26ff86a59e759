"""One connection to a replica's file: its transactions, and its cached view of the group."""

from __future__ import annotations

import os
import secrets
import sqlite3

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from refobjects.errors import StorageError
from refobjects.protocol.group import Group, Member
from refobjects.protocol.schema import Schema
from refobjects.store import sql
from refobjects.store.catalog import Catalog

DAMAGED = "is damaged. Keep a copy, and clone a new replica from another member"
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


_STATE = ", ".join(State.__struct_fields__)
_READ_STATE = f"SELECT {_STATE} FROM _ro_state"
_OPEN_GUARDS = f"UPDATE _ro_state SET writing = 0 RETURNING {_STATE}"
_SAVE_STATE = (
    f"UPDATE _ro_state SET writing = NULL, ({_STATE}) = ({sql.marks(len(State.__struct_fields__))})"
)
_MEMBER = ", ".join(Member.__struct_fields__)
_READ_MEMBERS = f"SELECT {_MEMBER} FROM _ro_member WHERE saved > ?"
_SAVE_MEMBER = (
    f"INSERT OR REPLACE INTO _ro_member (saved, {_MEMBER}) "
    f"VALUES (?, {sql.marks(len(Member.__struct_fields__))})"
)
_VECTORS = 3
_encode_vector = msgspec.msgpack.Encoder().encode
_decode_vector = msgspec.msgpack.Decoder(dict[int, int]).decode


def inode(path: str | os.PathLike[str]) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def moved(path: object) -> StorageError:
    return StorageError(
        f"{path} was moved, replaced or deleted while it was open. Nothing more is written to it: "
        "close the replica, and open it where it is now."
    )


def new_mark() -> int:
    """A value that no cache can have seen, even in a transaction that was rolled back."""
    return secrets.randbits(47) + 1


def _is_misshapen(error: BaseException) -> bool:
    return isinstance(error, sqlite3.OperationalError) and str(error).startswith("no such")


class Store:
    """`state`, `group` and `catalog` are valid between a begin and its commit or rollback."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        self.path: str = db.execute("PRAGMA database_list").fetchall()[0][2]
        self._inode = inode(self.path)
        self.state = State()
        self.writing = False
        self._identity_mark = -1
        self._group_commits = -1
        self._group: Group
        self.catalog: Catalog

    def has_moved(self) -> bool:
        """SQLite would go on committing to a WAL that no longer lies beside its database."""
        return inode(self.path) != self._inode

    def begin_read(self) -> None:
        self.db.execute("BEGIN")
        self._begin(_READ_STATE)

    def begin_write(self) -> None:
        if self.has_moved():
            raise moved(self.path)
        self.db.execute("BEGIN IMMEDIATE")
        self.writing = True
        self._begin(_OPEN_GUARDS)

    def _begin(self, statement: str) -> None:
        try:
            self.state = State(*self.db.execute(statement).fetchall()[0])
            if self.state.identity_mark != self._identity_mark:
                self._load_identity()
        except BaseException as error:
            self.rollback()
            if isinstance(error, _UNREADABLE) or _is_misshapen(error):
                finding = f"its state or identity cannot be read: {error}"
                raise Damaged(self.path, finding) from error
            raise

    def _load_identity(self) -> None:
        [(group, me, schema)] = self.db.execute("SELECT * FROM _ro_identity").fetchall()
        changes = self.db.total_changes
        self.catalog = Catalog(self.db, msgspec.json.decode(schema, type=Schema))
        if self.db.total_changes != changes:
            raise Damaged(self.path, "a model or a field has no number in _ro_key")
        self._group, self._group_commits = Group(group, me), -1
        self._identity_mark = self.state.identity_mark

    @property
    def group(self) -> Group:
        if self._group_commits != self.state.commits:
            try:
                for row in self.db.execute(_READ_MEMBERS, (self._group_commits,)).fetchall():
                    vectors = map(_decode_vector, row[-_VECTORS:])
                    self._group.put(Member(*row[:-_VECTORS], *vectors))
            except _UNREADABLE as error:
                raise Damaged(self.path, f"a member cannot be read: {error}") from error
            self._group_commits = self.state.commits
        return self._group

    def set_schema(self, schema: Schema) -> None:
        self.db.execute(
            "UPDATE _ro_identity SET schema = ?", (msgspec.json.encode(schema).decode(),)
        )
        self.catalog = Catalog(self.db, schema)
        self._identity_mark = self.state.identity_mark = new_mark()

    def set_member(self, member: int) -> None:
        self.db.execute("UPDATE _ro_identity SET member = ?", (member,))
        self.group.me = member
        self._identity_mark = self.state.identity_mark = new_mark()

    def commit(self) -> None:
        group = self.group
        self.state.commits += 1
        for id in group.changed:
            row = astuple(group.members[id])
            vectors = map(_encode_vector, row[-_VECTORS:])
            self.db.execute(_SAVE_MEMBER, (self.state.commits, *row[:-_VECTORS], *vectors))
        group.changed.clear()
        self.db.execute(_SAVE_STATE, astuple(self.state))
        self.db.commit()
        self._group_commits = self.state.commits
        self.writing = False

    def rollback(self) -> None:
        """Ends a read transaction, or takes back a write transaction and all that it cached."""
        if self.writing:
            self.writing, self._identity_mark = False, -1
        self.db.rollback()

    def local(self, key: str) -> bytes | None:
        """A value that belongs to this file alone."""
        row = self.db.execute("SELECT value FROM _ro_local WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def locals(self, prefix: str) -> dict[str, bytes]:
        query = "SELECT * FROM _ro_local WHERE substr(key, 1, length(?1)) = ?1"
        return dict(self.db.execute(query, (prefix,)))

    def set_local(self, key: str, value: bytes | None) -> None:
        if value is None:
            self.db.execute("DELETE FROM _ro_local WHERE key = ?", (key,))
        else:
            self.db.execute("INSERT OR REPLACE INTO _ro_local VALUES (?, ?)", (key, value))

    def notes(self, topic: str) -> dict[int, bytes]:
        """Each member's note on a topic."""
        return dict(self.db.execute("SELECT member, value FROM _ro_note WHERE topic = ?", (topic,)))
