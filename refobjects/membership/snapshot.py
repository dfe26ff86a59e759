"""Copies of a replica: a snapshot of what it shares, for a newcomer, and a backup of all of it."""

from __future__ import annotations

import os
from contextlib import closing, suppress
from pathlib import Path

from refobjects.engine.database import Database, explained
from refobjects.engine.files import new_file
from refobjects.errors import BadMessage, RefObjectsError
from refobjects.membership import admissions, identities
from refobjects.membership.admissions import Application
from refobjects.membership.identities import Identity
from refobjects.store import local_values, transfer
from refobjects.store.connecting import hooks
from refobjects.store.merging import trash


def clone(database: Database, path: Path, name: str) -> None:
    """Admits a new member, and writes its file. If that fails, the admission is taken back."""
    identity = Identity.new(database.context)
    application = Application(identity.member, name, identity.credential)
    try:
        with new_file(path) as partial:
            with database.write() as writer:
                admissions.admit(writer, application, str(path.parent.resolve() / path.name))
            write(database, partial)
            with closing(Database(partial, on_connect=database.on_connect)) as newcomer:
                take_over(newcomer, identity)
    finally:
        with suppress(RefObjectsError):  # The next sync will do it.
            admissions.lapse(database)


def backup(database: Database, path: Path) -> None:
    """Copies the whole database as it is at one moment, into one file. Writers need not wait."""
    with new_file(path) as partial, database.read() as store, explained(path):
        with suppress(OSError):  # It holds this member's secret, so it is just as private.
            partial.chmod(os.stat(store.path).st_mode & 0o777 | 0o600)
        with closing(hooks.scratch(partial, database.on_connect)) as copy:
            store.db.backup(copy)


def write(database: Database, path: Path) -> None:
    """Writes a snapshot into an empty file."""
    with database.borrow() as store, explained(path):
        transfer.copy_shared(store, path, database.context.place)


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
        trash.restart(store, snapshot.context.wall())
        store.set_member(identity.member)
        local_values.put(store, identities.SECRET, identity.secret)
