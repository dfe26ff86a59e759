"""All use of SQLAlchemy's private parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from sqlalchemy.orm import (
    InstanceState,
    InstrumentedAttribute,
    MappedAsDataclass,
    Mapper,
    Session,
    registry,
)
from sqlalchemy.orm.attributes import instance_state
from sqlalchemy.orm.base import NO_VALUE, PassiveFlag
from sqlalchemy.orm.exc import ObjectDeletedError
from sqlalchemy.orm.instrumentation import opt_manager_of_class

from refobjects.errors import ObjectDeleted, RefObjectsError

__all__ = ["DeclarativeType", "instance_state"]

State = InstanceState[Any]

if TYPE_CHECKING:
    from sqlalchemy.orm.decl_api import DeclarativeAttributeIntercept as DeclarativeType
else:  # A subclass of that, so that a dataclass gets a reason and not a metaclass conflict.
    DeclarativeType = type(MappedAsDataclass)


# Mappers


class _NoDependency:
    cascade: Any = None

    def per_property_preprocessors(self, unit_of_work: object) -> None:
        pass


def skip_relationships_in_flush(mapper: Mapper[Any], rank: int) -> None:
    """Ids are known at construction and foreign keys are deferred, so rows need no order.

    That is faster, and lets two new objects require each other. Tables are written by `rank`.
    """
    mapper._sort_key = f"{rank:06} {mapper._sort_key}"
    for relationship in properties(mapper):
        if hasattr(relationship, "_dependency_processor"):
            relationship._dependency_processor = _NoDependency()
    mapper._dependency_processors.clear()


def set_back_populates(mapper: Mapper[Any], name: str, other: str) -> None:
    relationship: Any = mapper._props[name]
    relationship._init_args.back_populates.argument = other


def properties(mapper: Mapper[Any]) -> list[Any]:
    """The mapped attributes, without configuring the mapper."""
    return list(mapper._props.values())


def unmap(owner: registry, cls: type) -> None:
    """Takes a class out of a registry, however far its mapping had come."""
    manager: Any = opt_manager_of_class(cls)
    if manager is not None:
        owner._managers.pop(manager, None)
        owner._dispose_manager_and_mapper(manager)


# Deleted objects


class _RowGone(ObjectDeleted, ObjectDeletedError):
    """SQLAlchemy itself catches the second of these."""


def deleted_error(instance: Any, kind: type[ObjectDeleted] = ObjectDeleted) -> ObjectDeleted:
    table = instance.__tablename__
    error = kind.__new__(kind)
    error.objects = [(table, instance.id)]
    error.args = (
        f"{table} {instance.id} has been deleted, so it cannot be edited, loaded or referred to. "
        "Create a new one; or, if the deletion was cancelled, query for it again.",
    )
    return error


def is_deleted(state: State) -> bool:
    return state._deleted and state.key is not None


def load_expired(state: State) -> None:
    if state.persistent and state.expired:
        state._load_expired(state, PassiveFlag.PASSIVE_OFF)


def explain_missing_rows(mapper: Mapper[Any]) -> None:
    """Makes the loading of a deleted object's expired attributes raise `ObjectDeleted`."""
    manager: Any = mapper.class_manager
    load = manager.expired_attribute_loader

    def load_or_explain(state: State, *arguments: Any) -> None:
        if is_deleted(state):
            raise deleted_error(state.obj(), _RowGone)
        try:
            load(state, *arguments)
        except ObjectDeletedError:
            raise deleted_error(state.obj(), _RowGone) from None

    manager.expired_attribute_loader = load_or_explain


# Attributes


class _Guarded(InstrumentedAttribute[Any]):
    __slots__ = ()
    inherit_cache = True

    def __set__(self, instance: object, value: Any) -> None:
        state = instance_state(instance)
        if state._deleted and state.key:
            raise deleted_error(instance)
        self.impl.set(state, instance.__dict__, value, None)


def refuse_edits_once_deleted(attribute: InstrumentedAttribute[Any]) -> None:
    """Does what a "set" listener on every column would, at a fraction of the cost."""
    attribute.__class__ = _Guarded


class _Collection(_Guarded):
    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        values, name = instance.__dict__, self.key
        found = values[name] if name in values else self.impl.get(instance_state(instance), values)
        found._owner = instance
        return found


def keep_owner_alive(attribute: InstrumentedAttribute[Any]) -> None:
    """Lets `session.get(Playlist, id).tracks.add(track)` work, though nothing holds the owner."""
    attribute.__class__ = _Collection


def check_reads(
    attribute: InstrumentedAttribute[Any], suspects: set[str], check: Callable[[Any, str], None]
) -> None:
    """Calls `check(instance, name)` on each read of a Ref, once `suspects` holds its name."""
    name = attribute.key

    class Checked(_Guarded):
        __slots__ = ()
        inherit_cache = True

        def __get__(self, instance: Any, owner: Any) -> Any:
            if instance is None:
                return self
            values = instance.__dict__
            if name in values:
                value = values[name]
            else:  # Loading may begin the transaction that learns of a conflict, so it is first.
                value = self.impl.get(instance_state(instance), values)
            if name in suspects:
                check(instance, name)
            return value

    attribute.__class__ = Checked


def around_set(
    attribute: InstrumentedAttribute[Any],
    before: Callable[[State, Any], None],
    after: Callable[[State, Any, Any], None] | None = None,
) -> None:
    """Calls `before(state, value)` ahead of all validators and listeners of a scalar attribute.

    `after(state, value, previous)` follows once they have all accepted the value, which events
    cannot arrange. Deleting the attribute counts as setting None.
    """
    impl: Any = attribute.impl
    base, name = type(impl), attribute.key

    def set(self: Any, state: State, values: Any, value: Any, *args: Any, **kwargs: Any) -> None:
        before(state, value)
        previous = values.get(name, NO_VALUE)
        base.set(self, state, values, value, *args, **kwargs)
        if after and not (kwargs.get("pop") and values.get(name) is not None):
            after(state, values.get(name), previous)

    def delete(self: Any, state: State, values: Any) -> None:
        set(self, state, values, None)

    impl.__class__ = type(base.__name__, (base,), {"__slots__": (), "set": set, "delete": delete})


def on_empty_load(attribute: InstrumentedAttribute[Any], retry: Callable[[State], Any]) -> None:
    """Lets `retry(state)` supply the value of a relationship whose lazy load finds nothing."""
    impl: Any = attribute.impl
    load = impl.callable_

    def load_or_retry(state: State, *args: Any, **kwargs: Any) -> Any:
        value = load(state, *args, **kwargs)
        return retry(state) if value is None else value

    impl.callable_ = load_or_retry


def set_column(state: State, name: str, value: object) -> None:
    """Sets a column, with history but without events."""
    values = state.dict
    if state.key:
        state._modified_event(values, state.manager[name].impl, values.get(name, NO_VALUE))
    values[name] = value


def force_write(state: State, name: str) -> None:
    """Has the next flush write a column that was set, even if to the value that it had."""
    if name in state.committed_state and state.committed_state[name] == state.dict[name]:
        state.committed_state[name] = NO_VALUE


def info(state: State) -> dict[str, Any]:
    """`state.info`, without the cost of its first use."""
    found: dict[str, Any] = state.__dict__.setdefault("info", {})
    return found


def has_unflushed(state: State, name: str) -> bool:
    return name in state.committed_state


def forget(state: State, name: str) -> None:
    """Unloads an attribute, whether or not its object is in a session."""
    state.dict.pop(name, None)
    state.committed_state.pop(name, None)


def members_in_memory(state: State, name: str) -> Iterable[Any]:
    """Of a collection that has changed: all its members, or if it is not loaded the new ones."""
    if name not in state.committed_state:
        return ()
    pending = state._pending_mutations.get(name)
    members: Iterable[Any] = state.dict.get(name, pending.added_items if pending else ())
    return members


def show_in(state: State, name: str, member: object, present: bool) -> None:
    """Puts an object in or out of a collection as it is in memory, without events or a query."""
    if name not in state.dict and state.key:
        if pending := state._pending_mutations.get(name):
            (pending.deleted_items if present else pending.added_items).discard(member)
        return
    collection = getattr(state.obj(), name)
    adapter = collection._sa_adapter
    if present and not any(one is member for one in collection):
        if adapter.empty:
            adapter._reset_empty()
        adapter.append_without_event(member)
    elif not present and member in collection:
        adapter.remove_without_event(member)


# Statements


def locks_rows(context: Any) -> bool:
    """Whether a SELECT was made `with_for_update()`."""
    statement = getattr(context.compiled, "statement", None)
    return getattr(statement, "_for_update_arg", None) is not None


def takes_rows(statement: Any) -> bool:
    """Whether the parameters of an INSERT or UPDATE can only be the names of attributes."""
    return not (statement._values or getattr(statement, "_where_criteria", None))


def has_returning(statement: Any) -> bool:
    return bool(statement._returning)


def written_parameters(compiled: Any) -> Iterator[tuple[str, Any]]:
    """The name and type of each parameter that an INSERT or UPDATE stores as it is."""
    statement = compiled.compile_state.statement
    given = [*(statement._values or {}).values()]
    upsert = getattr(getattr(statement, "_post_values_clause", None), "update_values_to_set", {})
    given += dict(upsert).values()
    stored = {getattr(value, "key", None) for value in given}
    for bind, name in compiled.bind_names.items():
        if bind._is_crud or bind.key in stored:
            yield name, bind.type


# Sessions


class SessionInternals(Session):
    """Turns the private steps of a session into hooks."""

    merging = False

    def _on_dml(self, statement: Any, parameters: Any, run: Callable[..., Any]) -> Any:
        """Called for an INSERT, UPDATE or DELETE. `run(**execution_options)` executes it."""
        return run()

    def _check_attach(self, state: State) -> None:
        """Called before an object that has been in some session enters this one."""

    def _on_added_again(self, state: State) -> None:
        """Called before an object that may have been saved once is added as a new one."""

    def _check_merge(self, state: State) -> None:
        """Called before an object that has been saved is merged into this session."""

    def _on_detach(self, states: Iterable[State]) -> None:
        """Called before persistent objects leave this session."""

    def _expired_with(self, state: State, names: Iterable[str]) -> Iterable[str]:
        """The attributes to expire, when these are asked for."""
        return names

    if not TYPE_CHECKING:

        def _execute_internal(self, statement, params=None, **kwargs):
            # A do_orm_execute handler that invokes its statement comes through here again.
            if not getattr(statement, "is_dml", False) or kwargs.get("_parent_execute_state"):
                return super()._execute_internal(statement, params, **kwargs)
            scalar = kwargs.pop("_scalar_result", False)
            given = kwargs.pop("execution_options", None) or {}

            def run(**options):
                return Session._execute_internal(
                    self, statement, params, execution_options={**given, **options}, **kwargs
                )

            result = self._on_dml(statement, params, run)
            return result.scalar() if scalar else result

        def _merge(self, state, *args, **kwargs):
            if state.key and kwargs["load"]:
                self._check_merge(state)
            before, self.merging = self.merging, True
            try:
                return super()._merge(state, *args, **kwargs)
            finally:
                self.merging = before

    def _before_attach(self, state: State, obj: object) -> bool:
        if state.session_id != self.hash_key and (state.key or state.session_id):
            self._check_attach(state)
        elif state._deleted and not state.key:
            state._deleted = False  # A rollback took back both its creation and its deletion.
        if not state.key and "info" in state.__dict__:
            self._on_added_again(state)
        return super()._before_attach(state, obj)

    def _update_impl(self, state: State, revert_deletion: bool = False) -> None:
        instance = state.obj() if state._deleted and not revert_deletion else None
        if hasattr(instance, "__family__"):
            raise deleted_error(instance)
        super()._update_impl(state, revert_deletion)

    def _save_or_update_state(self, state: State) -> None:
        pending = len(self._new)
        try:
            super()._save_or_update_state(state)
        except RefObjectsError:
            self._expunge_states(list(self._new)[pending:])
            raise

    def _expire_state(self, state: State, attribute_names: Iterable[str] | None) -> None:
        super()._expire_state(state, attribute_names and self._expired_with(state, attribute_names))

    def _expunge_states(self, states: Iterable[State], to_transient: bool = False) -> None:
        self._on_detach(state for state in states if state.key)
        super()._expunge_states(states, to_transient)

    def expunge_all(self) -> None:
        self._on_detach(self.identity_map.all_states())
        super().expunge_all()

    def _close_impl(self, invalidate: bool, is_reset: bool = False) -> None:
        """What closing takes back is no longer taken for saved, or for deleted."""
        innermost = self._transaction
        transactions = list(innermost._iterate_self_and_parents()) if innermost else []
        new = [s for one in transactions for s in one._new if s.session_id == self.hash_key]
        gone = [s for one in transactions for s in one._deleted if s.session_id == self.hash_key]
        for state in gone:
            state._deleted = False
        if new or gone:
            self._expunge_states(gone)
            self._expunge_states(new, to_transient=True)
        super()._close_impl(invalidate, is_reset)

    def _is_flushing(self) -> bool:
        return self._flushing

    def _unflushed(self) -> tuple[Iterable[State], Iterable[State]]:
        """The new objects, and the changed ones."""
        return self._new, self.identity_map._modified

    def _mark_deleted(self, instances: Iterable[object]) -> None:
        """Puts objects in the deleted state, from which a rollback brings them back."""
        self._remove_newly_deleted(map(instance_state, instances))

    def _expire_as_written(self, instance: object, names: Iterable[str]) -> None:
        """Expires attributes now, and again if the enclosing savepoint is rolled back."""
        state = instance_state(instance)
        if saved := [name for name in names if name not in state.committed_state]:
            self.expire(instance, saved)
        if self._transaction:
            self._transaction._dirty[state] = True
