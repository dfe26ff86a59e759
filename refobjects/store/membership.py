"""The generators of membership: founding a group, admitting, evicting and leaving."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from refobjects.errors import NotAMember, OtherGroup, RefObjectsError
from refobjects.protocol import ids, limits
from refobjects.protocol.effectors import Admit, Evict, MemberId
from refobjects.protocol.group import Member
from refobjects.protocol.schema import Schema
from refobjects.store import connection, tables
from refobjects.store.connection import Store
from refobjects.store.database import Database
from refobjects.store.writer import Context, Writer

SECRET = "secret"
"""The local key of this member's secret. Other members hold only its hash."""
GRACE = 3600.0
"""The seconds that a newcomer has to confirm its admission."""
_UNCONFIRMED = "unconfirmed:"


class Identity(Struct):
    member: int
    secret: bytes

    @classmethod
    def new(cls, context: Context) -> Identity:
        return cls(context.rng.randrange(1, 1 << ids.MEMBER_BITS), secrets.token_bytes(32))

    @property
    def credential(self) -> bytes:
        return credential(self.secret)


class Application(Struct):
    """What a newcomer tells its sponsor. The last four are for a rejoin."""

    member: MemberId
    name: str
    credential: Annotated[bytes, Meta(min_length=32, max_length=32)]
    group: bytes | None = None
    former: int = 0
    """Its identity until now. That is evicted unless some other file may still be using it."""
    place: int = 0
    """Where its file is. If the former identity last reported from there, this file replaced it."""
    replace: bool = False
    """Evict the former identity wherever it last reported from."""


class _Unconfirmed(Struct):
    until: float
    path: str
    """Where a clone is being written, if on this machine. Its arrival there confirms it."""


def credential(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()


def require_name(name: str) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= limits.NAME or not name.isprintable():
        raise RefObjectsError(
            f"A member's name is 1 to {limits.NAME} printable characters, and {name!r} is not."
        )


def found(database: Database, schema: Schema, definitions: Iterable[str], name: str) -> None:
    """Makes an empty file the first replica of a new group."""
    require_name(name)
    identity = Identity.new(database.context)
    with database.borrow() as store:
        store.db.executescript(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; BEGIN;"
            f"PRAGMA application_id = {connection.APPLICATION_ID};"
            f"PRAGMA user_version = {connection.FORMAT};"
            f"{connection.format_sql()} INSERT INTO _ro_state (one) VALUES (1);"
        )
        group = database.context.rng.randbytes(ids.SIZE)
        store.db.execute("INSERT INTO _ro_identity VALUES (?, ?, '{}')", (group, identity.member))
        store.db.commit()
        store.begin_write()
        for statement in definitions:
            store.db.execute(statement)
        store.set_schema(schema)
        tables.install_guards(store.db, schema)
        store.set_local(SECRET, identity.secret)
        store.group.put(Member(identity.member, name, identity.credential))
        store.group.changed.add(identity.member)
        store.commit()


def find(store: Store, name: str) -> Member:
    """The active member of this name."""
    group = store.group
    active = {name: id for id, name in group.names().items() if group.members[id].active}
    if name not in active:
        raise NotAMember(
            f"No active member is called {name!r}. "
            f"The members are {', '.join(map(repr, sorted(active)))}."
        )
    return group.members[active[name]]


def admit(writer: Writer, application: Application, path: str = "") -> None:
    """Admits a newcomer. Unless `confirm` or a report from it follows, `lapse` evicts it again."""
    store, group, member = writer.store, writer.store.group, application.member
    require_name(application.name)
    if application.group not in (None, group.id):
        raise OtherGroup("The peer belongs to another group. Rejoin one of the former peers.")
    former = group.members.get(application.former)
    overwritten = former and (application.replace or former.place == application.place)
    if former and overwritten and former.active and former.id != group.me:
        writer.emit(Evict(former.id))
    name = application.name
    for attempt in count(2):
        for earlier, unconfirmed in _unconfirmed(store).items():
            if group.members[earlier].name == name:
                _conclude(writer, earlier, unconfirmed)
        if not any(other.active and other.name == name for other in group.members.values()):
            break
        if not application.former:
            raise RefObjectsError(
                f"The group already has a member called {name!r}. Choose another name, or evict it."
            )
        name = f"{application.name[: limits.NAME - 6]}-{attempt}"
    if member in group.members or len(group.members) >= limits.MEMBERS:
        raise RefObjectsError(
            f"The newcomer's id is taken, or the group has admitted {limits.MEMBERS:,} members, "
            "the most it can. Try again, or start a new group."
        )
    writer.emit(Admit(member, name, application.credential))
    unconfirmed = _Unconfirmed(writer.context.now() + GRACE, path)
    store.set_local(f"{_UNCONFIRMED}{member}", msgspec.msgpack.encode(unconfirmed))


def confirm(store: Store, member: int) -> None:
    """Notes that a newcomer has its file."""
    store.set_local(f"{_UNCONFIRMED}{member}", None)


def lapse(database: Database) -> None:
    """Evicts the newcomers whose clone or join was cut, so that they hold back no purge."""
    now = database.context.now()
    with database.read() as store:
        if all(unconfirmed.until > now for unconfirmed in _unconfirmed(store).values()):
            return
        if store.state.dismissed or not store.group.own.active:
            return
    with database.write() as writer:
        for member, unconfirmed in _unconfirmed(writer.store).items():
            if unconfirmed.until <= now:
                _conclude(writer, member, unconfirmed)


def _unconfirmed(store: Store) -> dict[int, _Unconfirmed]:
    return {
        int(key.removeprefix(_UNCONFIRMED)): msgspec.msgpack.decode(value, type=_Unconfirmed)
        for key, value in store.locals(_UNCONFIRMED).items()
    }


def _conclude(writer: Writer, id: int, unconfirmed: _Unconfirmed) -> None:
    member = writer.store.group.members[id]
    confirm(writer.store, id)
    if (
        member.active
        and not member.place
        and not member.counter
        and not _is_at(unconfirmed.path, id)
    ):
        writer.emit(Evict(id))


def _is_at(path: str, member: int) -> bool:
    if not path or not Path(path).is_file():
        return False
    try:
        database = Database.open(path)
    except RefObjectsError:
        return False
    try:
        with database.read() as store:
            return store.group.me == member
    finally:
        database.close()


def evict(writer: Writer, member: Member) -> None:
    if member.id == writer.store.group.me:
        raise RefObjectsError(f"{member.name!r} is this replica. To take it out, call leave().")
    writer.emit(Evict(member.id))


def leave(writer: Writer) -> None:
    group = writer.store.group
    if not group.others():
        raise RefObjectsError(
            f"{group.own.name!r} is the only member, and holds the only copy. "
            "Clone it first, or just delete the file."
        )
    writer.emit(Evict(group.me))
