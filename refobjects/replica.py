"""`Replica`: one device's database, and all that can be done with it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self
from uuid import UUID
from weakref import WeakSet

from sqlalchemy import Engine, orm

from refobjects import migrations
from refobjects.arguments import (
    OnProgress,
    StrPath,
    file_at,
    hook_for,
    member_name,
    require_function,
    telling,
)
from refobjects.engine import files
from refobjects.engine.database import TIMEOUT, Database
from refobjects.engine.subscriptions import Watcher
from refobjects.engine.writer import Delivery
from refobjects.errors import RefObjectsError, SchemaMismatch
from refobjects.evolution import usage
from refobjects.generators import delete_generator, trash_generator
from refobjects.inspection import conflicts, status
from refobjects.inspection.checker import check, structure
from refobjects.membership import departures, founding, invitations, snapshot
from refobjects.migrations import starting
from refobjects.orm.driver import connect_hooks
from refobjects.orm.driver.connect_hooks import Hook
from refobjects.orm.model import Model, family_of
from refobjects.orm.sessions.binding import Binding
from refobjects.orm.sessions.replica_session import ReplicaSession, require_delivery
from refobjects.orm.sessions.takeover import session_class
from refobjects.orm.watching import signatures
from refobjects.orm.watching.watches import Watches
from refobjects.protocol import limits
from refobjects.results import (
    Change,
    Conflict,
    Deletion,
    RejoinReport,
    Status,
    SyncReport,
    SyncState,
)
from refobjects.store import deletions
from refobjects.store.connecting import hooks
from refobjects.store.connecting.hooks import OnConnect
from refobjects.sync import attempt, exchange, joining, peers, reports
from refobjects.sync.background import BackgroundSync
from refobjects.sync.peers import Address, Peer
from refobjects.tidying import chores

if TYPE_CHECKING:
    from alembic.config import Config
    from starlette.types import ASGIApp

Echo = bool | Literal["debug"]


class Replica:
    """Get one from `create`, `open`, `clone` or `join`. Threads and processes may share it."""

    def __init__(
        self, database: Database, base: type[Model] | None = None, *, echo: Echo = False
    ) -> None:
        if not isinstance(database, Database):
            raise TypeError("Use Replica.create(path, Base) or Replica.open(path, Base).")
        self._database = database
        self._base = base
        self._echo = echo
        self._watcher = Watcher(database)
        self._watches = Watches(database)
        self._syncs: WeakSet[BackgroundSync] = WeakSet()
        self._binding = Binding(database, family_of(base), self._on_session) if base else None
        database.context.has_models = base is not None
        if self._binding:
            self._binding.engine.echo = echo
            connect_hooks.attach(self._binding.engine, database)

    @classmethod
    def create(
        cls,
        path: StrPath,
        base: type[Model],
        *,
        name: str | None = None,
        timeout: float = TIMEOUT,
        on_connect: OnConnect | None = None,
        echo: Echo = False,
    ) -> Self:
        """Starts a new group, of this one member. `name` defaults to the file's."""
        _create(file_at(path), base, name, hook_for(on_connect), tidy=True)
        return cls.open(path, base, timeout=timeout, on_connect=on_connect, echo=echo)

    @classmethod
    def open(
        cls,
        path: StrPath,
        base: type[Model] | None = None,
        *,
        create: bool = False,
        upgrade: bool = False,
        name: str | None = None,
        timeout: float = TIMEOUT,
        on_connect: OnConnect | None = None,
        echo: Echo = False,
    ) -> Self:
        """Without `base` all but sessions work. `timeout` bounds the wait for another writer.

        With `create`, a missing file starts a new group, as the member `name`. With `upgrade`, the
        revisions that the file lacks are run. Several processes may do both at once.

        `on_connect` is called with each `sqlite3` connection, to add functions, collations and
        extensions. `echo` logs the sessions' SQL, as it does for a SQLAlchemy engine.
        """
        file, hook = file_at(path), hook_for(on_connect)
        if base is None and (create or upgrade):
            raise TypeError("create= and upgrade= need the models: Replica.open(path, Base, ...).")
        if name is not None and not create:
            raise TypeError("name= is for a file that is made. Pass create=True, or leave it out.")
        if base and create and files.is_free(file, timeout):
            attempt.require_none(file)
            with suppress(files.Taken):  # Another process was quicker.
                _create(file, base, name, hook, tidy=False)
        database = Database.open(file, timeout=timeout, on_connect=hook)
        try:
            if base and upgrade:
                starting.upgrade(database, family_of(base))
            replica = cls(database, base, echo=echo)
            if replica._binding:
                with database.read() as store:
                    replica._binding.verify(store.catalog.schema)
                    usage.require_showable(store)
                    if problems := structure.problems(store):
                        raise SchemaMismatch(
                            f"{path} was changed by another program: {'; '.join(problems)}. "
                            "Undo that, or clone a new replica from another member."
                        )
                    tidies = any(t.trash or t.merge_duplicates for t in store.catalog.schema.tables)
                if tidies:
                    chores.at_opening(database)
        except BaseException:
            database.close()
            raise
        return replica

    @classmethod
    def join(
        cls,
        address: Address,
        path: StrPath,
        base: type[Model] | None = None,
        *,
        name: str | None = None,
        token: str,
        ca_file: StrPath | None = None,
        progress: OnProgress | None = None,
        timeout: float = TIMEOUT,
        on_connect: OnConnect | None = None,
        echo: Echo = False,
    ) -> Self:
        """Becomes a member through a hub, by its invitation. If it is cut, call it again."""
        fit = partial(migrations.fit, family=family_of(base)) if base else None
        hook = hook_for(on_connect)
        with _reach(address, ca_file, hook) as hub, hooks.rehearsing(hook):
            joining.join(
                hub, file_at(path), member_name(path, name), token, fit, telling(progress), hook
            )
        return cls.open(path, base, timeout=timeout, on_connect=on_connect, echo=echo)

    def invite(self, *, expires: float | timedelta = invitations.LIFETIME) -> str:
        """A token that admits one device through this replica's hub. `expires` is in seconds."""
        seconds = expires.total_seconds() if isinstance(expires, timedelta) else expires
        with self._database.write() as writer:
            return invitations.issue(writer, seconds)

    def revoke_invitations(self) -> int:
        """Revokes all that this replica has issued. Returns how many were still open."""
        with self._database.write() as writer:
            return invitations.revoke(writer)

    def clone(self, path: StrPath, *, name: str | None = None) -> Self:
        """Admits a new member, and returns its replica, open."""
        snapshot.clone(self._database, file_at(path), member_name(path, name))
        timeout, hook = self._database.timeout, self._database.on_connect
        return self.open(path, self._base, timeout=timeout, on_connect=hook, echo=self._echo)

    def backup(self, path: StrPath) -> None:
        """Copies the whole database into one new file, safely while it is in use."""
        snapshot.backup(self._database, file_at(path))

    def close(self) -> None:
        for background in list(self._syncs):
            background.stop()
        self._watcher.close()
        self._watches.close()
        if self._binding:
            self._binding.engine.dispose()
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Replica {self.path}>"

    @property
    def path(self) -> Path:
        return Path(self._database.path or "")

    @property
    def name(self) -> str:
        with self._database.read() as store:
            return store.group.name(store.group.me)

    def session(
        self, delivery: Delivery = "atomic", *, lock: bool = False, **options: Any
    ) -> ReplicaSession:
        """A SQLAlchemy session, which takes `options`. It does not commit for you.

        It reads a snapshot, and takes the write lock at its first write. With `lock` it takes the
        lock first, so that nothing changes between a read and a write that depends on it.
        """
        options.setdefault("bind", self.engine)
        session = ReplicaSession(delivery=delivery, lock=lock, **options)
        if session._binding is not self._binding:
            raise RefObjectsError("bind= is another replica's. Use this one's engine.connect().")
        return session

    def sessionmaker(
        self, delivery: Delivery = "atomic", *, lock: bool = False, **options: Any
    ) -> orm.sessionmaker[ReplicaSession]:
        """A SQLAlchemy `sessionmaker`, whose sessions are those of `session()`."""
        require_delivery(delivery)
        options.setdefault("bind", self.engine)
        options["class_"] = session_class(options.get("class_", ReplicaSession))
        return orm.sessionmaker(delivery=delivery, lock=lock, **options)

    @property
    def engine(self) -> Engine:
        """For tools that ask for one. Any `Session` on it replicates what it writes."""
        if self._binding is None:
            raise RefObjectsError("A session needs the models: use Replica.open(path, Base).")
        return self._binding.engine

    def _on_session(self) -> None:
        usage.mark_used(self._database)
        self._watcher.revive()
        self._watches.revive()

    @contextmanager
    def begin(
        self, delivery: Delivery = "atomic", *, lock: bool = False, **options: Any
    ) -> Iterator[ReplicaSession]:
        """A session that commits when the block ends well. Its objects stay readable after."""
        options.setdefault("expire_on_commit", False)
        with self.session(delivery, lock=lock, **options) as session:
            yield session
            session.commit()

    def sync(
        self,
        peer: Replica | Address,
        progress: OnProgress | None = None,
        *,
        ca_file: StrPath | None = None,
    ) -> SyncReport:
        """Exchanges news both ways with a replica, a database path or an address.

        `ca_file` holds the authorities to trust for TLS, in place of the public ones.
        """
        with self._reach(peer, ca_file) as reached:
            tally = reached.sync(self._database, telling(progress))
        return reports.sync_report(self._database, tally, self._model)

    def sync_in_background(
        self,
        peer: Replica | Address,
        *,
        on_state: Callable[[SyncState], None] | None = None,
        interval: float | None = None,
        paused: bool = False,
        ca_file: StrPath | None = None,
    ) -> BackgroundSync:
        """Keeps in sync with a peer, on a thread, until it is stopped or this replica is closed.

        `on_state` is called on that thread. `interval` is the most seconds between idle syncs.
        """
        if on_state is not None:
            require_function("on_state", on_state)
        connect = partial(_reach, peer, ca_file, self._database.on_connect)
        started = BackgroundSync(self._database, connect, self._model, on_state, interval, paused)
        self._syncs.add(started)
        return started

    def asgi_app(self, *, hold: float = 3.0) -> ASGIApp:
        """A hub for this replica, to mount in a FastAPI or Starlette app.

        A device's request for news is held for up to `hold` seconds, and so may be a shutdown.
        """
        app: ASGIApp = peers.transport("http.app").Hub(self._database, hold)
        return app

    def summary(self) -> bytes:
        """What this replica holds, for a peer's `changes`."""
        return exchange.compose(self._database).data

    def changes(self, since: bytes, *, limit: int = limits.MESSAGE // 2) -> bytes:
        """What a summary's replica lacks, for its `apply`. `limit` bounds the bytes, roughly."""
        return exchange.changes(self._database, since, max(1, min(limit, limits.MESSAGE // 2)))

    def apply(self, data: bytes) -> SyncReport:
        """Applies a peer's `changes`. Repeated, late and reordered ones do no harm."""
        tally, header = exchange.apply(self._database, data)
        return reports.sync_report(self._database, tally, self._model, header.more)

    def subscribe(self, callback: Callable[[Change], None]) -> Callable[[], None]:
        """Calls back after each commit, by any process. Returns the function that unsubscribes."""
        require_function("callback", callback)
        return self._watcher.add(
            lambda commit, catalog: callback(reports.change(commit, catalog, self._model))
        )

    @signatures.by_statement
    def watch(self, statement: Any, callback: Callable[[Any], object]) -> Callable[[], None]:
        """Calls back with a query's result: now, and whenever it differs after any commit.

        The result is a list: of values or objects if one thing is selected, and otherwise of rows.
        Returns the function that stops it.
        """
        require_function("callback", callback)
        return self._watches.add(self.engine, statement, callback)

    def conflicts(self) -> list[Conflict]:
        with self._database.read() as store:
            return list(conflicts.listed(store, self._model))

    def deletions(self) -> list[Deletion]:
        """The pending, the trashed and the cancelled deletions, oldest first."""
        with self._database.read() as store:
            return [
                Deletion(self._database, store, row.id, row) for row in deletions.recorded(store)
            ]

    def deletion(self, id: UUID | str) -> Deletion:
        """The deletion with this `Deletion.id`, in any state."""
        advice = "Pass the id of a Deletion, not of its object: deletions() lists them."
        try:
            key = UUID(str(id)).bytes
        except ValueError:
            raise RefObjectsError(f"{id!r} is not an id. {advice}") from None
        with self._database.read() as store:
            if deletions.status(store, key) is None:
                raise RefObjectsError(
                    f"No deletion {id} has reached this replica. {advice} "
                    "If another member made it, sync first."
                )
            return Deletion(self._database, store, key, deletions.by_id(store, key))

    def trash(self) -> list[Deletion]:
        """The deletions that can be restored, oldest first."""
        with self._database.read() as store:
            return [
                Deletion(self._database, store, row.id, row)
                for row in trash_generator.listed(store)
            ]

    def empty_trash(self, *deletions: Deletion) -> int:
        """Lets these trashed deletions finish, or all of them. Returns how many that were."""
        if not all(isinstance(one, Deletion) for one in deletions):
            raise TypeError("empty_trash() takes deletions that trash() lists, or nothing for all.")
        with self._database.write() as writer:
            return trash_generator.empty_named(writer, [one.id.bytes for one in deletions])

    def collect(self) -> int:
        """Deletes the "referenced" objects that nothing can reach again. Returns how many."""
        with self._database.write() as writer:
            return delete_generator.collect(writer)

    def status(self) -> Status:
        with self._database.read() as store:
            return status.status(store, self._database.context)

    def check(
        self, against: Replica | Address | None = None, *, ca_file: StrPath | None = None
    ) -> list[str]:
        """The violated invariants: none, if the file is sound.

        `against` is a member that holds the same entries. The objects that differ are listed too.
        """
        problems = check.check_file(self._database)
        if against is not None:
            with self._reach(against, ca_file) as peer:
                problems += peers.differences(self._database, peer)
        return problems

    def evict(self, name: str) -> None:
        """Stops waiting for a lost member. It can come back with `rejoin`."""
        with self._database.write() as writer:
            departures.evict(writer, departures.find(writer.store, name))

    def leave(
        self, peer: Replica | Address | None = None, *, ca_file: StrPath | None = None
    ) -> None:
        """Stops writing for good. The group is told in one last sync: with `peer`, or later."""
        with nullcontext() if peer is None else self._reach(peer, ca_file) as reached:
            joining.leave(self._database, reached)

    def rejoin(
        self,
        peer: Replica | Address,
        *,
        name: str | None = None,
        replace: bool = False,
        token: str | None = None,
        ca_file: StrPath | None = None,
        progress: OnProgress | None = None,
    ) -> RejoinReport:
        """Becomes a new member after a fork or an eviction, and replays the work the group lacks.

        A hub needs a new invitation as `token`. The former identity is evicted if it last synced
        from this path, or if `replace` is set.
        """
        with self._reach(peer, ca_file) as hub:
            report = joining.rejoin(self._database, hub, name, replace, token, telling(progress))
        self._retry_syncs()
        return report

    def merge_into(
        self,
        peer: Replica | Address,
        token: str | None = None,
        *,
        name: str | None = None,
        ca_file: StrPath | None = None,
        progress: OnProgress | None = None,
    ) -> RejoinReport:
        """Becomes a member of another group, and brings all its objects along, under their ids.

        A hub needs an invitation as `token`. The other members can follow by the same call. If it
        is cut, call it again.
        """
        with self._reach(peer, ca_file) as hub:
            report = joining.merge_into(self._database, hub, name, token, telling(progress))
        self._retry_syncs()
        return report

    def upgrade(self, alembic_config: Config | StrPath, revision: str = "head") -> None:
        """Migrates this replica. `alembic_config` is a `Config`, or the path of an alembic.ini."""
        migrations.upgrade(self._database, alembic_config, revision)
        self._database.context.untidy = True
        chores.at_opening(self._database)
        self._retry_syncs()

    def _retry_syncs(self) -> None:
        for background in list(self._syncs):
            background.sync_now()

    def _model(self, table: str) -> Any:
        return self._binding and self._binding.model(table)

    def _reach(
        self, peer: Replica | Address, ca_file: StrPath | None
    ) -> AbstractContextManager[Peer]:
        return _reach(peer, ca_file, self._database.on_connect)


def _reach(
    peer: Replica | Address, ca_file: StrPath | None, hook: OnConnect | None
) -> AbstractContextManager[Peer]:
    return peers.reach(peer._database if isinstance(peer, Replica) else peer, ca_file, hook)


def _create(path: Path, base: type[Model], name: str | None, hook: Hook, tidy: bool) -> None:
    with hooks.rehearsing(hook):
        schema, definitions = migrations.initial(family_of(base))
    with (
        files.new_file(path, tidy=tidy) as scratch,
        closing(Database(scratch, on_connect=hook)) as database,
        database.borrow() as store,
    ):
        starting.lay_out(store, schema, definitions)
        founding.enrol(store, database.context, member_name(path, name))
        store.commit()
