"""Starting from a peer's snapshot: as a newcomer, or again after a fork or an eviction."""

from __future__ import annotations

import os
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from uuid import UUID

from refobjects.errors import OtherGroup
from refobjects.store import rejoin as replaying
from refobjects.store import snapshot
from refobjects.store.database import Database
from refobjects.store.membership import Application, Identity
from refobjects.sync.peers import Peer


@dataclass(frozen=True)
class RejoinReport:
    name: str
    """The new member's. It is the old name, unless another copy still goes by that."""
    old_file: Path
    """A copy of the file as it was."""
    created: int
    edited: int
    deleted: int
    """The objects, the fields and references, and the objects again, whose work was replayed."""
    recreated: dict[UUID, UUID]
    """The objects that the work needed and the group had deleted: from old id to new."""
    skipped: list[str]
    """The work that was left out, and why."""


def rejoin(database: Database, peer: Peer, name: str | None, replace: bool) -> RejoinReport:
    path, identity = Path(database.path or ""), Identity.new(database.context)
    with database.read() as store:
        group = store.group.id
        application = Application(
            identity.member,
            name or store.group.own.name,
            identity.credential,
            group=group,
            former=store.group.me,
            place=database.context.place,
            replace=replace,
        )
    names = (path.with_name(f"{path.name}.before-rejoin-{n}") for n in count(1))
    kept = next(name for name in names if not os.path.lexists(name))

    def keep() -> None:
        with snapshot.new_file(kept) as partial, database.borrow() as store:
            store.db.execute("VACUUM INTO ?", (str(partial),))

    with snapshot.scratch_file(path) as partial:
        peer.sponsor(application, partial)
        with closing(Database.open(partial)) as fresh:
            snapshot.take_over(fresh, identity)
            with fresh.read() as store:
                new_name = store.group.own.name
                if store.group.id != group:
                    raise OtherGroup("The peer belongs to another group. Rejoin a former peer.")
            done = replaying.rejoin(database, fresh, keep)
    peer.confirm(identity.member)
    peer.sync(database, None)
    return RejoinReport(
        new_name, kept, done.created, done.edited, done.deleted, done.recreated, done.skipped
    )
