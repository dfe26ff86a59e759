"""All use of SQLAlchemy's private parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy.orm import InstanceState, InstrumentedAttribute, Mapper, Session
from sqlalchemy.orm.attributes import instance_state

from refobjects.errors import ObjectDeleted

__all__ = ["instance_state"]


class _NoDependency:
    cascade: Any = None

    def per_property_preprocessors(self, unit_of_work: object) -> None:
        pass


def skip_relationships_in_flush(mapper: Mapper[Any]) -> None:
    """Ids are known at construction and foreign keys are deferred, so rows need no order.

    That is faster, and lets two new objects require each other.
    """
    properties: Iterable[Any] = mapper._props.values()
    for relationship in properties:
        if hasattr(relationship, "_dependency_processor"):
            relationship._dependency_processor = _NoDependency()
    mapper._dependency_processors.clear()


def set_back_populates(mapper: Mapper[Any], name: str, other: str) -> None:
    relationship: Any = mapper._props[name]
    relationship._init_args.back_populates.argument = other


def deleted_error(instance: Any) -> ObjectDeleted:
    table = instance.__tablename__
    return ObjectDeleted(
        f"{table} {instance.id} has been deleted, so it cannot be edited or referred to. "
        "Create a new one; or, if the deletion was cancelled, query for it again.",
        objects=[(table, instance.id)],
    )


class _Guarded(InstrumentedAttribute[Any]):
    __slots__ = ()
    inherit_cache = True

    def __set__(self, instance: object, value: Any) -> None:
        state = instance_state(instance)
        if state._deleted:
            raise deleted_error(instance)
        self.impl.set(state, instance.__dict__, value, None)


def refuse_edits_once_deleted(attribute: InstrumentedAttribute[Any]) -> None:
    """Does what a "set" listener on every column would, at a fraction of the cost."""
    attribute.__class__ = _Guarded


def check_reads(attribute: InstrumentedAttribute[Any], check: Callable[[Any, str], None]) -> None:
    """From now on, calls `check(instance, name)` before each read of an attribute."""

    class Checked(_Guarded):
        __slots__ = ()
        inherit_cache = True

        def __get__(self, instance: Any, owner: Any) -> Any:
            if instance is not None:
                check(instance, self.key)
            return _Guarded.__get__(self, instance, owner)

    if type(attribute) is _Guarded:
        attribute.__class__ = Checked


def has_unflushed(state: InstanceState[Any], name: str) -> bool:
    return name in state.committed_state


class SessionInternals(Session):
    def _check_attach(self, state: InstanceState[Any]) -> None:
        """Called before an object that has been in some session enters this one."""

    def _before_attach(self, state: InstanceState[Any], obj: object) -> bool:
        if state.session_id != self.hash_key and (state.key or state.session_id):
            self._check_attach(state)
        return super()._before_attach(state, obj)

    def _update_impl(self, state: InstanceState[Any], revert_deletion: bool = False) -> None:
        if state._deleted and not revert_deletion and (instance := state.obj()) is not None:
            raise deleted_error(instance)
        super()._update_impl(state, revert_deletion)

    def _mark_deleted(self, instances: Iterable[object]) -> None:
        """Puts objects in the deleted state, from which a rollback brings them back."""
        self._remove_newly_deleted(map(instance_state, instances))

    def _expire_as_written(self, instance: object, names: list[str] | None = None) -> None:
        """Expires attributes now, and again if the enclosing savepoint is rolled back."""
        self.expire(instance, names)
        if self._transaction:
            self._transaction._dirty[instance_state(instance)] = True


def forget(state: InstanceState[Any], name: str) -> None:
    """Unloads an attribute, whether or not its object is in a session."""
    state.dict.pop(name, None)
    state.committed_state.pop(name, None)
