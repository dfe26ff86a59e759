"""The session: SQLAlchemy's own, with every way of writing routed through the generators."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from sqlalchemy import Connection, Result, event
from sqlalchemy.orm import InstanceState, PassiveFlag, Session
from sqlalchemy.orm.attributes import get_history
from sqlalchemy.orm.exc import ObjectDeletedError, StaleDataError

from refobjects.errors import ObjectDeleted
from refobjects.orm import assignment, compat, conflicts, operations
from refobjects.orm.binding import Binding
from refobjects.orm.capture import Mode
from refobjects.orm.engine import Channel
from refobjects.store import generators, objects
from refobjects.store.handles import Deletion
from refobjects.store.writer import Delivery, Writer

_HISTORY = PassiveFlag.PASSIVE_NO_INITIALIZE | PassiveFlag.INCLUDE_PENDING_MUTATIONS


class ReplicaSession(compat.SessionInternals):
    def __init__(self, binding: Binding, delivery: Delivery, lock: bool, **options: Any) -> None:
        super().__init__(binding.engine, **options)
        self.binding = binding
        self._delivery = delivery
        self._lock = lock
        self._channel: Channel | None = None
        self._flushed_channel: Channel | None = None
        self._home = self.info[assignment.HOME] = str(binding.database.path)

    def channel(self) -> Channel:
        return cast(Channel, self.connection().connection.dbapi_connection)

    def renew(self) -> None:
        """Ends the read snapshot, so that the next read sees what others have committed."""
        if self.in_transaction() and self.is_active:
            self.channel().renew()

    def expire_all(self) -> None:
        self.renew()
        super().expire_all()

    def refresh(self, instance: object, *args: Any, **kwargs: Any) -> None:
        self.renew()
        super().refresh(instance, *args, **kwargs)

    def flush(self, objects: Sequence[Any] | None = None) -> None:
        edited = (
            [i for i in self.dirty if _is_managed(i)] if self.identity_map.check_modified() else []
        )
        try:
            super().flush(objects)
        except (StaleDataError, ObjectDeletedError) as error:
            raise self._deleted_among(edited) or error from None
        finally:
            if self._flushed_channel and not self._flushing:
                self._flushed_channel.capture.mode, self._flushed_channel = Mode.REFUSE, None

    def _deleted_among(self, instances: Iterable[Any]) -> ObjectDeleted | None:
        with self.binding.database.read() as store:
            for instance in instances:
                model = store.catalog.named[instance.__tablename__].key
                found = objects.one(store, model, instance.id.bytes)
                if found is None or not found.shown:
                    return compat.deleted_error(instance)
        return None

    def delete(self, instance: object) -> Deletion | None:  # type: ignore[override]
        """For a model, the same as `instance.delete()`."""
        if not _is_managed(instance):
            super().delete(instance)
            return None
        return operations.delete(self, [instance])

    def delete_all(self, instances: Iterable[object]) -> None:
        """Deletes the models among them as one group."""
        instances = list(instances)
        if managed := [instance for instance in instances if _is_managed(instance)]:
            operations.delete(self, managed)
        super().delete_all(instance for instance in instances if not _is_managed(instance))

    def execute(self, statement: Any, *args: Any, **kwargs: Any) -> Any:
        if not getattr(statement, "is_dml", False):
            return super().execute(statement, *args, **kwargs)
        if statement.is_delete and _table_of(statement) in self.binding.family.by_table:
            return self._bulk_delete(statement, *args, **kwargs)
        with self._capturing(Mode.CAPTURE):
            return _buffered(statement, super().execute(statement, *args, **kwargs))

    def scalars(self, statement: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(statement, "is_dml", False):
            return self.execute(statement, *args, **kwargs).scalars()
        return super().scalars(statement, *args, **kwargs)

    def scalar(self, statement: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(statement, "is_dml", False):
            return self.execute(statement, *args, **kwargs).scalar()
        return super().scalar(statement, *args, **kwargs)

    def bulk_save_objects(self, *args: Any, **kwargs: Any) -> None:
        with self._capturing(Mode.CAPTURE):
            super().bulk_save_objects(*args, **kwargs)

    def bulk_insert_mappings(self, *args: Any, **kwargs: Any) -> None:
        with self._capturing(Mode.CAPTURE):
            super().bulk_insert_mappings(*args, **kwargs)

    def bulk_update_mappings(self, *args: Any, **kwargs: Any) -> None:
        with self._capturing(Mode.CAPTURE):
            super().bulk_update_mappings(*args, **kwargs)

    @contextmanager
    def _capturing(self, mode: Mode) -> Iterator[Channel]:
        """Runs one bulk statement, which is taken back whole if a generator refuses it."""
        if self.autoflush and not self._flushing:
            self.flush()
        channel = self.channel()
        before = channel.capture.mode
        try:
            with channel.attempt():
                channel.write()
                channel.capture.mode = mode
                yield channel
                with channel.generating():
                    pass
        except BaseException as error:
            if not self._flushing and self.is_active:
                for instance in self.identity_map.values():
                    if not compat.instance_state(instance).modified:
                        self.expire(instance)  # The statement may have been applied to it.
            if isinstance(error, StaleDataError):
                raise ObjectDeleted(
                    f"Some of these objects have been deleted: {error} Query for them again."
                ) from None
            raise
        finally:
            channel.capture.mode = before

    def _bulk_delete(self, statement: Any, *args: Any, **kwargs: Any) -> Any:
        """Runs the statement to learn its rows, takes it back, and deletes them as one group."""
        self.flush()
        options = {**kwargs.pop("execution_options", {}), "synchronize_session": False}
        with self._capturing(Mode.CAPTURE_DELETES) as channel:
            channel.savepoint("_ro_matching")
            result = super().execute(statement, *args, execution_options=options, **kwargs)
            result, named = _buffered(statement, result), channel.capture.deleted
            channel.rollback_to("_ro_matching")
            channel.release("_ro_matching")
            if named:
                operations.delete_named(self, named)
        return result

    def _check_attach(self, state: InstanceState[Any]) -> None:
        if assignment.home(state) not in (None, self._home) and _is_managed(state.obj()):
            raise assignment.foreign_error(state.obj())

    def _save_sets(self, writer: Writer) -> None:
        added: defaultdict[tuple[str, str], list[generators.Pair]] = defaultdict(list)
        removed: defaultdict[tuple[str, str], list[generators.Pair]] = defaultdict(list)
        for instance in (*self.new, *self.dirty):
            for name in self.binding.sets.get(type(instance), ()):
                history = get_history(instance, name, _HISTORY)
                field, id = (instance.__tablename__, name), instance.id.bytes
                added[field] += [(id, target.id.bytes) for target in history.added]
                removed[field] += [(id, target.id.bytes) for target in history.deleted]
        for generator, changed in ((generators.add, added), (generators.remove, removed)):
            for (table, name), pairs in changed.items():
                if pairs:
                    generator(writer, *operations.keys(writer.store, table, name), sorted(pairs))


def _is_managed(instance: object) -> bool:
    return hasattr(instance, "__family__")


def _table_of(statement: Any) -> str:
    name: str = getattr(statement, "element", statement).table.name
    return name


def _buffered(statement: Any, result: Result[Any]) -> Result[Any]:
    """Reads a RETURNING to its end, since a savepoint cannot close over an open statement."""
    if len(getattr(statement, "element", statement).exported_columns):
        return result.freeze()()
    return result


@event.listens_for(ReplicaSession, "after_begin")
def _after_begin(session: Session, transaction: object, connection: Connection) -> None:
    channel = connection.connection.dbapi_connection
    if isinstance(session, ReplicaSession) and isinstance(channel, Channel):
        session._channel, channel.delivery = channel, session._delivery
        if session._lock:
            channel.write()


@event.listens_for(ReplicaSession, "before_flush")
def _before_flush(session: ReplicaSession, *_: object) -> None:
    session._flushed_channel = session.channel()
    session._flushed_channel.capture.mode = Mode.CAPTURE


@event.listens_for(ReplicaSession, "after_flush")
def _after_flush(session: ReplicaSession, *_: object) -> None:
    channel = cast(Channel, session._flushed_channel)
    channel.capture.mode = Mode.REFUSE
    with channel.generating() as writer:
        if session.binding.sets:
            session._save_sets(writer)


@event.listens_for(ReplicaSession, "persistent_to_detached", raw=True)
def _on_detach(session: ReplicaSession, state: InstanceState[Any]) -> None:
    state.info.pop(conflicts.CONFLICTED, None)
    state.info[assignment.HOME] = session._home
    if session._channel and session._channel.conflicts and _is_managed(instance := state.obj()):
        conflicts.remember(instance, session._channel.conflicts)
