"""Admitting a newcomer, and evicting it again if it never confirms that it has its file."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from refobjects.engine import files
from refobjects.engine.database import Database
from refobjects.engine.places import place
from refobjects.engine.writer import Writer
from refobjects.errors import OtherGroup, RefObjectsError
from refobjects.membership import invitations
from refobjects.membership.identities import require_name
from refobjects.protocol import limits
from refobjects.protocol.effectors import Admit, Evict, MemberId
from refobjects.protocol.group import Member
from refobjects.store import local_values
from refobjects.store.connecting.hooks import HookFailed, OnConnect
from refobjects.store.store import Store

GRACE = 3600.0
"""The seconds that a newcomer has to confirm its admission."""
NOT_FORMER = (
    "The peer belongs to another group. Rejoin one of the former peers, or call merge_into(peer) "
    "to bring this replica's objects into that group."
)
_UNCONFIRMED = "unconfirmed:"


class Application(Struct):
    """What a newcomer tells its sponsor. The last four are for a rejoin.

    One that comes from another group names no group, and a former identity that is not known here.
    """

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

    @property
    def is_merge(self) -> bool:
        return bool(self.former) and self.group is None


class Admission(Struct):
    """One that its newcomer has not confirmed yet."""

    until: float
    path: str
    """Where a clone is being written, if on this machine. Its arrival there confirms it."""

    def is_due(self, now: float) -> bool:
        """A clone on this machine is judged once its maker is gone, however long that takes."""
        return not files.is_being_written(Path(self.path)) if self.path else self.until <= now


def admit(writer: Writer, application: Application, path: str = "") -> None:
    """Admits a newcomer. Unless `confirm` or a report from it follows, `lapse` evicts it again."""
    store, group, member = writer.store, writer.store.group, application.member
    require_name(application.name)
    if application.group not in (None, group.id):
        raise OtherGroup(NOT_FORMER)
    if application.former == group.me and application.place == writer.context.place:
        raise RefObjectsError("A replica cannot rejoin through itself. Name another member.")
    former = group.members.get(application.former)
    overwritten = former and (application.replace or former.place == application.place)
    if former and overwritten and former.active and former.id != group.me:
        writer.emit(Evict(former.id))
    name = _free_name(writer, application, former, path)
    if member in group.members or len(group.members) >= limits.MEMBERS:
        raise RefObjectsError(
            f"The newcomer's id is taken, or the group has admitted {limits.MEMBERS:,} members, "
            "the most it can. Try again, or start a new group."
        )
    writer.emit(Admit(member, name, application.credential))
    admission = Admission(writer.context.now() + GRACE, path)
    local_values.put(store, f"{_UNCONFIRMED}{member}", msgspec.msgpack.encode(admission))


def _free_name(writer: Writer, application: Application, former: Member | None, path: str) -> str:
    """The name asked for, freed of phantoms. A rejoin gets a numbered one if it is in use."""
    group, name = writer.store.group, application.name
    for attempt in count(2):
        for earlier, admission in unconfirmed(writer.store).items():
            # Installs that began apart often share a name, and may be merging at the same time.
            is_other = application.is_merge and not (path and admission.path == path)
            if group.members[earlier].name == name and not is_other:
                _conclude(writer, earlier, admission)
        is_named_as_before = former and former.name == application.name
        if (is_named_as_before or application.is_merge) and application.place:
            for other in group.others():
                # An earlier member in the same file, over which another has now been put.
                if (other.name, other.place) == (name, application.place):
                    writer.emit(Evict(other.id))
        if not any(other.active and other.name == name for other in group.members.values()):
            break
        if not application.former:
            raise RefObjectsError(
                f"The group already has a member called {name!r}. Choose another name, or evict it."
            )
        name = f"{application.name[: limits.NAME - 6]}-{attempt}"
    return name


def confirm(store: Store, member: int) -> None:
    """Notes that a newcomer has its file."""
    local_values.put(store, f"{_UNCONFIRMED}{member}", None)


def is_provisional(store: Store, member: int) -> bool:
    """Whether a member was admitted here, and has given no sign of life yet."""
    if local_values.get(store, f"{_UNCONFIRMED}{member}") is None:
        return False
    known = store.group.members[member]
    return known.active and not known.place and not known.counter


def prolong(writer: Writer, member: int) -> None:
    """Gives an unconfirmed newcomer its whole time again, for a slow or retried download."""
    if admission := unconfirmed(writer.store).get(member):
        admission.until = writer.context.now() + GRACE
        local_values.put(writer.store, f"{_UNCONFIRMED}{member}", msgspec.msgpack.encode(admission))


def lapse(database: Database) -> None:
    """Evicts the newcomers whose clone or join was cut, so that they hold back no purge."""
    now = database.context.now()
    with database.read() as store:
        if not any(admission.is_due(now) for admission in unconfirmed(store).values()):
            return
        if not store.may_write:
            return
    with database.write() as writer:
        for member, admission in unconfirmed(writer.store).items():
            if admission.is_due(now):
                _conclude(writer, member, admission)


def unconfirmed(store: Store) -> dict[int, Admission]:
    return {
        int(key.removeprefix(_UNCONFIRMED)): msgspec.msgpack.decode(value, type=Admission)
        for key, value in local_values.with_prefix(store, _UNCONFIRMED).items()
    }


def _conclude(writer: Writer, id: int, admission: Admission) -> None:
    store = writer.store
    if is_provisional(store, id):
        if _is_at(admission.path, id, store.db.on_connect):
            store.group.members[id].place = place(Path(admission.path))
            store.group.changed.add(id)
        else:
            writer.emit(Evict(id))
            invitations.release(store, id)
    confirm(store, id)


def _is_at(path: str, member: int, on_connect: OnConnect | None) -> bool:
    try:
        with closing(Database.open(path, on_connect=on_connect)) as found, found.read() as store:
            return store.group.me == member
    except RefObjectsError as error:  # A file that cannot be read just now has still arrived.
        return isinstance(error, HookFailed) or isinstance(
            error.__cause__, sqlite3.OperationalError
        )
