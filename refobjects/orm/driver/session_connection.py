"""`SessionConnection`: the `sqlite3` connection under a session. It has a `Store` of its own.

A transaction begins as a snapshot that waits for nobody. Its first write ends the snapshot and
takes the write lock, waiting its turn, so preconditions are checked against the latest state.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, cast
from uuid import UUID
from weakref import WeakMethod

from refobjects.engine import restoring
from refobjects.engine.database import Database, explained
from refobjects.engine.writer import Delivery, Savepoint, Writer
from refobjects.errors import WriteRefused
from refobjects.orm.driver.capture import Capture, Composites, Mode
from refobjects.orm.driver.cursors import OpenCursors
from refobjects.orm.driver.spelling import Spellings
from refobjects.protocol.schema import Schema
from refobjects.results import Deletion
from refobjects.store import objects, outrefs
from refobjects.store.catalog import Catalog
from refobjects.store.connecting.connection import Connection
from refobjects.store.merging import cycles
from refobjects.store.store import Store

T = TypeVar("T")
Conflicts = dict[tuple[str, str], set[UUID]]
"""The ids of the objects in conflict, by table and Ref name."""
OnSnapshot = Callable[[Store, bool], None]
"""What a session does when it comes to see another state, by its own writes or not."""


class SessionConnection(Connection):
    def setup(
        self,
        database: Database,
        verify: Callable[[Schema], None],
        on_conflicts: Callable[[Conflicts], None],
        composites: Composites,
        spellings: Spellings,
    ) -> None:
        self.database = database
        self.store = Store(self)
        self.capture = Capture(self, composites, spellings)
        self.cursors = OpenCursors()
        self.delivery: Delivery = "atomic"
        self.conflicts: Conflicts = {}
        self.breaks: Conflicts = {}
        """The same for the Refs that show None because they close a cycle."""
        self.shifted: Conflicts = {}
        """Those that a write has put in or out of `breaks`, until the session has followed."""
        self.deletions: list[Deletion] = []
        self.undoing: list[Callable[[], None]] = []
        """What to call, the last first, if the writes made so far are taken back."""
        self.autocommits = False
        """Whether a statement on the bare connection is committed at once."""
        self._sessions: list[WeakMethod[OnSnapshot]] = []
        self.detour: Callable[[Callable[[], Any]], Any] | None = None
        """While an async session has this connection, what runs its blocking work."""
        self._verify = verify
        self._on_conflicts = on_conflicts
        self._writer: Writer | None = None
        self._refusal = ""
        self._flushers: list[object] = []
        self._catalog: Catalog | None = None
        self._conflict_mark = -1
        self._savepoints: dict[str, tuple[Savepoint, int, int]] = {}
        # So that the deletions which INSERT OR REPLACE makes reach the triggers.
        self.execute("PRAGMA recursive_triggers = ON")

    def blocking(self, work: Callable[[], T]) -> T:
        """Runs what may wait or take long."""
        return cast(T, self.detour(work)) if self.detour else work()

    def read(self) -> Store:
        if self._writer:
            self._writer.require_open()
        elif not self.in_transaction:
            self.blocking(self._begin_snapshot)
            self._tell_snapshot(own=False)
        if self.store.state.conflict_mark != self._conflict_mark:
            with explained(self.database.path):
                self._load_conflicts()
        return self.store

    def _begin_snapshot(self) -> None:
        with explained(self.database.path):
            restoring.begin_read(self.store, self.database)
            while not self._is_bound():
                restoring.begin_read(self.store, self.database)

    @contextmanager
    def reading(self) -> Iterator[Store]:
        """For the library's own queries, whose errors SQLAlchemy does not see."""
        with explained(self.database.path):
            yield self.read()

    def renew(self) -> None:
        """Lets the next read see what others have committed."""
        if self._writer is None:
            self.cursors.read_ahead()
            self.store.rollback()

    @contextmanager
    def refusing_writes(self, reason: str) -> Iterator[None]:
        self._refusal = reason
        try:
            yield
        finally:
            self._refusal = ""

    def write(self) -> Writer:
        while self._writer is None:
            if self._refusal:
                raise WriteRefused(self._refusal)
            self.blocking(self._take_lock)
        self._writer.require_open()
        return self._writer

    def _take_lock(self) -> None:
        if self._catalog is None and not self.in_transaction:
            self._begin_snapshot()  # Or it would give the lock up to install its triggers.
        with explained(self.database.path):
            self.renew()
            writer = Writer(self.store, self.database.context, self.delivery)
            if restoring.is_ready(self.store, self.database) and self._is_bound():
                self._writer = writer
                self._tell_snapshot(own=False)

    def _tell_snapshot(self, own: bool) -> None:
        for listener in filter(None, (session() for session in self._sessions)):
            listener(self.store, own)

    def attend(self, on_snapshot: OnSnapshot, delivery: Delivery) -> None:
        """A session begins. Of several in one transaction, the first says how it is delivered."""
        self._sessions = [session for session in self._sessions if session()]
        if not self._sessions:
            self.delivery = delivery
        if (session := WeakMethod(on_snapshot)) not in self._sessions:
            self._sessions.append(session)

    def _is_bound(self) -> bool:
        """If the file's schema has changed, ends the transaction and fits the triggers to it."""
        catalog, before = self.store.catalog, self._catalog
        if catalog is before:
            return True
        same = before is not None and before.schema == catalog.schema
        if not same:
            self.store.rollback()
            self._verify(catalog.schema)
            self.capture.install(catalog.schema)
        self._catalog, self._conflict_mark = catalog, -1
        return same

    def _load_conflicts(self) -> None:
        catalog = self.store.catalog
        conflicts: Conflicts = defaultdict(set)
        for field, found in outrefs.conflicted_ids(self.store).items():
            model, key = catalog.key(field)
            names = catalog.table_name(model), catalog.field_name(model, key)
            conflicts[names].update(UUID(bytes=id) for id in found)
        breaks: Conflicts = defaultdict(set)
        for number, field in cycles.breaks(self.store):
            model, key = catalog.key(field)
            names = catalog.table_name(model), catalog.field_name(model, key)
            breaks[names].update(UUID(bytes=o.id) for o in objects.by_numbers(self.store, [number]))
        for names in breaks.keys() | self.breaks.keys() if self._writer else ():
            if changed := breaks[names] ^ self.breaks.get(names, set()):
                self.shifted.setdefault(names, set()).update(changed)
        self.breaks = {names: some for names, some in breaks.items() if some}
        self.conflicts, self._conflict_mark = dict(conflicts), self.store.state.conflict_mark
        self._on_conflicts(self.conflicts)

    def begin_flush(self, session: object) -> None:
        self._flushers.append(session)
        self.capture.mode = Mode.CAPTURE

    def end_flush(self, session: object) -> None:
        if session in self._flushers:  # A failed flush has given this connection back already.
            self._flushers.remove(session)
            self.capture.mode = Mode.CAPTURE if self._flushers else Mode.REFUSE

    @property
    def in_inner_flush(self) -> bool:
        """Whether a handler of one session's flush is flushing another. Rows are still to come."""
        return len(self._flushers) > 1

    def after_statement(self) -> None:
        """Under AUTOCOMMIT. A session's writes still wait for its commit."""
        if not self._sessions and not self._savepoints:
            self.finish()

    def generate(self) -> None:
        """Turns what the ORM wrote into effectors."""
        if self.capture:
            with self.generating():
                pass

    @contextmanager
    def generating(self) -> Iterator[Writer]:
        """The writer, with what the ORM wrote already turned into effectors."""
        writer = self.write()
        before, self.capture.mode = self.capture.mode, Mode.PASS
        try:
            with explained(self.database.path):
                if self.capture:
                    self.blocking(partial(self.capture.generate, writer))
                yield writer
        finally:
            self.capture.mode = before
        self._tell_snapshot(own=True)
        self.read()

    @contextmanager
    def attempt(self, alone: bool = False) -> Iterator[None]:
        """If the block raises, takes back what it wrote, and the write lock if it took that.

        `alone` says that the block is one statement, which SQLite takes back by itself.
        """
        locked = self._writer is not None
        name = f"_ro_attempt_{len(self._savepoints)}" if locked and not alone else None
        if name:
            self.savepoint(name)
        try:
            yield
        except BaseException:
            if name and self.in_transaction:
                self.rollback_to(name)
                self.release(name)
            elif not locked:
                self.cursors.read_ahead()
                self._end()
            raise
        if name:
            self.release(name)

    def savepoint(self, name: str) -> None:
        with self.generating() as writer:
            self.execute(f"SAVEPOINT {name}")
            self._savepoints[name] = (writer.savepoint(), len(self.deletions), len(self.undoing))

    def rollback_to(self, name: str) -> None:
        writer, (savepoint, deletions, undoing) = self.write(), self._savepoints[name]
        self.cursors.read_ahead()
        self.execute(f"ROLLBACK TO {name}")
        writer.rolled_back_to(savepoint)
        self._take_back(deletions, undoing)

    def release(self, name: str) -> None:
        self.execute(f"RELEASE {name}")
        del self._savepoints[name]

    def finish(self) -> None:
        self.cursors.read_ahead()
        if self._writer is None:
            self._sessions = []
            self.store.rollback()
            return
        try:
            self.generate()
            self.capture.mode = Mode.PASS
            with explained(self.database.path):
                self._writer.commit()
            for deletion in self.deletions:
                deletion._uncommitted = False
            self.deletions.clear()
            self.undoing.clear()
        finally:
            self.abandon()
        self.database.context.committed()

    def abandon(self) -> None:
        self._flushers, self._sessions, self.capture.mode = [], [], Mode.REFUSE
        self.cursors.read_ahead(streams=False)
        self._end()

    def _end(self) -> None:
        self.store.rollback()
        if self._writer:
            self._writer, self.shifted = None, {}
            self._savepoints.clear()
            self._take_back(0, 0)

    def _take_back(self, deletions: int, undoing: int) -> None:
        while len(self.undoing) > undoing:
            self.undoing.pop()()
        for deletion in self.deletions[deletions:]:
            deletion._taken_back = True
        del self.deletions[deletions:]
        self.capture.clear()
        if self.conflicts or self.breaks or self._savepoints:
            self._conflict_mark = -1
