"""Groups of replicas that live in memory."""

from __future__ import annotations

from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path
from typing import Any, NoReturn, Self

from refobjects import migrations
from refobjects.arguments import StrPath, hook_for
from refobjects.engine.writer import Writer
from refobjects.errors import RefObjectsError
from refobjects.membership import admissions, founding, snapshot
from refobjects.membership.admissions import Application
from refobjects.membership.identities import Identity
from refobjects.migrations import starting
from refobjects.orm.declaring.family import Family
from refobjects.orm.model import Model, family_of
from refobjects.replica import Echo, Replica
from refobjects.store import app_tables, transfer, triggers
from refobjects.store.connecting import hooks
from refobjects.store.connecting.hooks import OnConnect
from refobjects.store.derived import feeds, filling, virtual_tables
from refobjects.store.sql import quote
from refobjects.testing.memory import Image, MemoryDatabase


def group(
    base: type[Model],
    *names: str,
    timeout: float = 5.0,
    on_connect: OnConnect | None = None,
    echo: Echo = False,
) -> list[Replica]:
    """A new group in memory, with a replica for each name. Each knows of all the others."""
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError('Name each replica, as in group(Base, "laptop", "phone").')
    hook = hook_for(on_connect)
    family = family_of(base)
    blank = _blank(family, tuple(family.metadata.tables), hook)
    with ExitStack() as stack:
        database = stack.enter_context(closing(MemoryDatabase(blank.copy(names[0]), timeout, hook)))
        with database.borrow() as store:
            store.begin_write()
            founding.enrol(store, database.context, names[0])
            store.commit()
        first = stack.enter_context(MemoryReplica(database, base, echo=echo))
        others = [stack.enter_context(first.clone(name, name=name)) for name in names[1:]]
        for other in others[:-1]:
            first.sync(other)
        stack.pop_all()
    return [first, *others]


@lru_cache(maxsize=16)
def _blank(family: Family, tables: tuple[str, ...], hook: OnConnect) -> Image:
    """The models' tables, with no group yet. `tables` tells when there are more models."""
    with hooks.rehearsing(hook):
        schema, definitions = migrations.initial(family)
    with closing(MemoryDatabase(Image("blank"), 0, hook)) as database, database.borrow() as store:
        starting.lay_out(store, schema, definitions)
        store.commit()
    return database.image


class MemoryReplica(Replica):
    _database: MemoryDatabase

    def __init__(self, database: MemoryDatabase, base: type[Model] | None, *, echo: Echo) -> None:
        super().__init__(database, base, echo=echo)
        self.clones: list[Replica] = []

    def clone(self, path: StrPath, *, name: str | None = None) -> Self:
        """The new member is in memory too. `path` only gives it its default name."""
        own, name = self._database, Path(path).stem if name is None else name
        identity = Identity.new(own.context)
        with own.write() as writer:
            admissions.admit(writer, Application(identity.member, name, identity.credential))
            admissions.confirm(writer.store, identity.member)
        new = MemoryDatabase(own.image.copy(name), own.timeout, own.on_connect)
        with new.write() as writer:
            _keep_only_shared(writer, own.context.place)
        snapshot.take_over(new, identity)
        self.clones.append(clone := type(self)(new, self._base, echo=self._echo))
        return clone

    def invite(self, **options: Any) -> NoReturn:
        raise _needs_a_file("invite() is for a download of", "Add a member with clone()")

    def rejoin(self, *arguments: Any, **options: Any) -> NoReturn:
        raise _needs_a_file("rejoin() keeps a copy of", "Clone a new member from another")


def close_with_clones(replica: Replica) -> None:
    replica.close()
    for clone in replica.clones if isinstance(replica, MemoryReplica) else ():
        close_with_clones(clone)


def _keep_only_shared(writer: Writer, place: int) -> None:
    """Makes a whole copy what a snapshot is."""
    store, writer.footprint.listening = writer.store, False
    db, schema = store.db, store.catalog.schema
    db.execute("PRAGMA defer_foreign_keys = ON")
    with triggers.suspended(db, triggers.survey(db, schema.managed)):
        for name in (*transfer.PRIVATE, *app_tables.unmanaged(db, schema)):
            db.execute(f"DELETE FROM {quote(name)}")
    filling.refill(db, schema.managed, {*feeds.derived(db, schema.managed), *virtual_tables.of(db)})
    store.state.listening_until = store.state.sole_peer = 0
    store.group.own.place = place
    store.group.changed.add(store.group.me)


def _needs_a_file(why: str, instead: str) -> RefObjectsError:
    return RefObjectsError(
        f"{why} the replica's file, and this one is in memory. {instead}, or test with "
        "Replica.create() in a temporary folder."
    )
