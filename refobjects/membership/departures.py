"""The generators of evicting a member, and of leaving."""

from __future__ import annotations

from refobjects.engine.writer import Writer
from refobjects.errors import RefObjectsError
from refobjects.protocol.effectors import Evict
from refobjects.protocol.group import Member
from refobjects.store.store import Store


def find(store: Store, name: str) -> Member:
    """The active member of this name."""
    group = store.group
    active = {name: id for id, name in group.names().items() if group.members[id].active}
    if name not in active:
        raise RefObjectsError(
            f"No active member is called {name!r}. "
            f"The members are {', '.join(map(repr, sorted(active)))}."
        )
    return group.members[active[name]]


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
