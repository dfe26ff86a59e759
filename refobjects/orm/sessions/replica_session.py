"""The session: SQLAlchemy's own, with every way of writing routed through the generators."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, cast, get_args, overload

from sqlalchemy import Connection, Engine, event
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import UOWTransaction
from sqlalchemy.orm.exc import StaleDataError

from refobjects.engine.writer import Delivery
from refobjects.errors import RefObjectsError
from refobjects.orm import compat
from refobjects.orm.compat import State
from refobjects.orm.declaring import assignment
from refobjects.orm.declaring.mapping import mapping_of
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions import (
    conflicted_refs,
    deleting,
    flushing,
    handles,
    instances,
    merged_attributes,
    orphans,
    placed_rows,
    placing,
    subclass_rules,
)
from refobjects.orm.sessions.base_session import GROUP
from refobjects.orm.sessions.binding import binding_of
from refobjects.orm.sessions.bulk_session import BulkSession
from refobjects.results import Deletion
from refobjects.store import objects
from refobjects.store.store import Store


class _Deletable(Protocol):
    def __deletable__(self) -> None: ...


class ReplicaSession(BulkSession):
    """A SQLAlchemy `Session` on a replica. Its `delete()` returns the `Deletion`."""

    def __init__(
        self,
        bind: Engine | Connection | None = None,
        *,
        delivery: Delivery = "atomic",
        lock: bool = False,
        **options: Any,
    ) -> None:
        require_delivery(delivery)
        super().__init__(bind, **options)
        self._set_up(delivery, lock)

    def _set_up(self, delivery: Delivery, lock: bool) -> None:
        found = {b: bind for bind in reversed(compat.binds(self)) if (b := binding_of(bind))}
        if len(found) != 1:
            raise RefObjectsError(
                f"A session works on one replica, and this one is bound to {len(found) or 'none'}. "
                "Give each replica a session of its own, from replica.session()."
            )
        self._binding, self._bind = found.popitem()
        if not self._bind.dialect.is_async:  # That engine does it as it connects, off the loop.
            self._binding.on_session()
        self._delivery = delivery
        self._lock = lock
        self._last_db: SessionConnection | None = None
        self._flush_db: SessionConnection | None = None
        self._by_id: flushing.ById = []
        self._horizon: handles.Horizon | None = None
        self._home = self.info[assignment.HOME] = str(self._binding.database.path)

    @overload  # type: ignore[override]
    def delete(self, instance: _Deletable, *, trash: bool = True) -> Deletion: ...
    @overload
    def delete(self, instance: object, *, trash: bool = True) -> Deletion | None: ...
    def delete(self, instance: object, *, trash: bool = True) -> Deletion | None:
        """For a model, the same as `instance.delete()`."""
        if isinstance(instance, type) or not mapping_of(instance):
            super().delete(instance)
            return None
        return deleting.delete(self, [instance], trash)

    def delete_all(self, instances: Iterable[object]) -> None:
        """Deletes the models among them as one group."""
        given = list(instances)
        if managed := [instance for instance in given if mapping_of(instance)]:
            deleting.delete(self, managed)
        for instance in given:
            if not mapping_of(instance):
                super().delete(instance)

    def expire_all(self) -> None:
        self._renew()
        super().expire_all()

    def flush(self, objects: Sequence[Any] | None = None) -> None:
        if self._is_flushing():
            super().flush(objects)  # It raises.
        if self._binding.has_orphans:
            deleting.delete_orphans(self)
        self._after_this_flush = []
        self._flush_once(objects)
        for step in self._after_this_flush:
            with self._failing_as_flush():
                step()

    def _flush_once(self, objects: Sequence[Any] | None) -> None:
        edited = [state.obj() for state in self._unflushed()[1]]
        try:
            super().flush(objects)
        except StaleDataError:
            if (deleted := self._deleted_among(edited)) is not None:
                raise compat.deleted_error(deleted) from None
            raise
        except IntegrityError as error:
            if clearer := flushing.explain(self, error):
                raise clearer from error
            raise
        finally:
            if self._flush_db:
                self._flush_db.end_flush(self)
                self._flush_db, self._by_id = None, []

    if not TYPE_CHECKING:  # SQLAlchemy's signature stands.

        def refresh(self, instance, attribute_names=None, *args, **kwargs):
            self._renew()
            super().refresh(instance, attribute_names, *args, **kwargs)
            merged_attributes.refreshed(instance, attribute_names)

    def _deleted_among(self, instances: Iterable[Any]) -> Any:
        with self._binding.database.read() as store:
            for instance in filter(mapping_of, instances):
                model = store.catalog.named[instance.__tablename__].key
                found = objects.one(store, model, instance.id.bytes)
                if found is None or not found.shown:
                    return instance
        return None

    def _check_attach(self, state: State) -> None:
        if assignment.home(state) not in (None, self._home) and mapping_of(state.class_):
            raise assignment.foreign_error(state.obj())

    def _on_added_again(self, state: State) -> None:
        state.info.pop(handles.HORIZON, None)

    def _check_merge(self, state: State) -> None:
        """SQLAlchemy would insert a deleted object again. One from another group is new here."""
        if self._is_of_group(state) and mapping_of(state.class_):
            with self._db().reading() as store:
                instances.visible(store, state.obj())

    def _on_snapshot(self, store: Store, own: bool) -> None:
        """`own` says that only this session's writes have changed the file."""
        before, self._horizon = self._horizon, handles.horizon(store)
        if before and before != self._horizon and not own:
            handles.note(self.identity_map.all_states(), before)

    def _on_detach(self, states: Iterable[State]) -> None:
        found = self._last_db.conflicts if self._last_db else {}
        for state in states:
            info = compat.info(state)
            info[assignment.HOME], info[GROUP] = self._home, self._binding.group
            if self._horizon:
                info.setdefault(handles.HORIZON, self._horizon)
            if found or conflicted_refs.CONFLICTED in info:
                conflicted_refs.remember(state, found)

    def _on_expire(self, state: State, names: Iterable[str] | None) -> None:
        if state.modified and self._binding.has_orphans:
            orphans.take_back(self, state, names)

    def _not_for_autoflush(self) -> Sequence[State]:
        return list(placing.waiting(self)) if self._binding.ordered else ()

    def _expired_with(self, state: State, names: Iterable[str]) -> list[str]:
        """A Ref's assignment is taken back together with its column, and the other way round."""
        names, mapping = list(names), mapping_of(state.class_)
        for name, column in mapping.refs.items() if mapping else ():
            if compat.has_unflushed(state, name) and (name in names) != (column in names):
                names.append(column if name in names else name)
        return names


def require_delivery(delivery: object) -> None:
    if delivery not in get_args(Delivery):
        raise ValueError(f"delivery is 'atomic' or 'causal', not {delivery!r}.")


@event.listens_for(ReplicaSession, "after_begin")
def _after_begin(session: ReplicaSession, transaction: object, connection: Connection) -> None:
    db = connection.connection.dbapi_connection
    if isinstance(db, SessionConnection):
        session._last_db = db
        db.attend(session._on_snapshot, session._delivery)
        if session._lock:
            db.write()


@event.listens_for(ReplicaSession, "before_flush")
def _before_flush(session: ReplicaSession, flush: UOWTransaction, _: object) -> None:
    compat.before_saves(flush, partial(_after_handlers, session, flush))
    session._by_id = flushing.prepare(session)
    session._flush_db = session._db()
    session._flush_db.begin_flush(session)


def _after_handlers(session: ReplicaSession, flush: UOWTransaction) -> None:
    if session._binding.has_orphans:
        deleting.put_off_orphans(session)
    if session._binding.ordered:
        session._after_this_flush[:0] = placing.place(session, flush)
    flushing.resolve_conflicts(session)


@event.listens_for(ReplicaSession, "after_flush")
def _after_flush(session: ReplicaSession, *_: object) -> None:
    flushing.warn_of_unsaved(session)
    db = cast(SessionConnection, session._flush_db)
    for state in filter(handles.is_noted, session._unflushed()[1]):
        if mapping_of(instance := state.obj()) and state.key and _is_edited(session, state):
            with db.reading() as store:
                instances.visible(store, instance)
    if not db.in_inner_flush:
        if session._binding.ordered:
            placed_rows.follow_capture(session)
        if session._binding.has_subclasses:
            subclass_rules.check(session)
        db.generate()
    if session._binding.has_sets:
        flushing.save_sets(session, db)


def _is_edited(session: ReplicaSession, state: State) -> bool:
    """An ordered list is not compared with what it was, which would take as long as it is."""
    lists = state.class_.__mapping__.lists
    return any(compat.has_unflushed(state, name) for name in lists) or session.is_modified(
        state.obj()
    )


@event.listens_for(ReplicaSession, "after_flush_postexec")
def _after_flush_postexec(session: ReplicaSession, *_: object) -> None:
    if not (db := cast(SessionConnection, session._flush_db)).in_inner_flush:
        db.generate()
    if session._by_id:
        flushing.follow_columns(session, session._by_id)
    if db.capture.merged:
        merged_attributes.follow(session, db)
    if db.shifted:
        flushing.follow_breaks(session, db)
