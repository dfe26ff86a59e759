"""A session's private steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection, Engine, Executable
from sqlalchemy.orm import (
    Session,
    UOWTransaction,
)
from sqlalchemy.orm.attributes import instance_state

from refobjects.errors import RefObjectsError
from refobjects.orm.compat.deleted import State, deleted_error
from refobjects.orm.compat.lists import holding_back


def on_new_session(hook: Callable[[Session], None]) -> None:
    """Calls `hook` for every session of the process, as soon as it is constructed.

    No event comes that early: the first is fired from within the session's first statement.
    """
    construct = Session.__init__

    @wraps(construct)
    def __init__(session: Session, *args: Any, **kwargs: Any) -> None:
        construct(session, *args, **kwargs)
        hook(session)

    Session.__init__ = __init__  # type: ignore[method-assign, assignment]


def change_class(session: Session, cls: type[Session]) -> None:
    session.__class__ = cls
    vars(session).pop("dispatch", None)  # It would know only the former class's listeners.


def binds(session: Session) -> list[Engine | Connection]:
    """All that a session was given to connect to, its default first."""
    others = getattr(session, "binds", None) or getattr(session, "_Session__binds", {})
    return [bind for bind in (session.bind, *others.values()) if bind is not None]


def before_saves(flush: UOWTransaction, step: Callable[[], None]) -> None:
    """Calls `step` once all `before_flush` listeners have run, and before anything is written."""
    save = flush.execute

    def execute() -> None:
        step()
        save()

    flush.execute = execute  # type: ignore[method-assign]


class SessionInternals(Session):
    """Turns the private steps of a session into hooks."""

    merging: State | None = None
    """The copy whose attributes `merge()` is assigning."""

    def _on_dml(self, statement: Any, parameters: Any, run: Callable[..., Any]) -> Any:
        """Called for an INSERT, UPDATE or DELETE. `run(parameters, **options)` executes it."""
        return run(parameters)

    def _check_attach(self, state: State) -> None:
        """Called before an object that has been in some session enters this one."""

    def _on_added_again(self, state: State) -> None:
        """Called before an object that may have been saved once is added as a new one."""

    def _check_merge(self, state: State) -> None:
        """Called before an object that has been saved is merged into this session."""

    def _on_detach(self, states: Iterable[State]) -> None:
        """Called before persistent objects leave this session."""

    def _on_expire(self, state: State, names: Iterable[str] | None) -> None:
        """Called before `expire()` or `refresh()` discards an object's changes."""

    def _expired_with(self, state: State, names: Iterable[str]) -> Iterable[str]:
        """The attributes to expire, when these are asked for."""
        return names

    def _not_for_autoflush(self) -> Sequence[State]:
        """The objects that only an explicit flush may save."""
        return ()

    def _autoflush(self) -> None:
        held = self._not_for_autoflush() if self.autoflush and not self._flushing else ()
        if not held:
            return super()._autoflush()
        with holding_back(self, held):
            super()._autoflush()

    if not TYPE_CHECKING:

        def _execute_internal(self, statement, params=None, **kwargs):
            # A do_orm_execute handler that invokes its statement comes through here again.
            if not getattr(statement, "is_dml", False) or kwargs.get("_parent_execute_state"):
                return super()._execute_internal(statement, params, **kwargs)
            scalar = kwargs.pop("_scalar_result", False)
            given = kwargs.pop("execution_options", None) or {}

            def run(params, **options):
                return Session._execute_internal(
                    self, statement, params, execution_options={**given, **options}, **kwargs
                )

            result = self._on_dml(statement, params, run)
            return result.scalar() if scalar else result

        def _merge(self, state, *args, **kwargs):
            if state.key and kwargs["load"]:
                self._check_merge(state)
            before, self.merging = self.merging, state
            try:
                with self.no_autoflush:  # Before 2.1.7, merge_all() leaves it on.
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
        self._on_expire(state, attribute_names)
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

    def _load_unheard(self, statement: Executable) -> list[Any]:
        """Runs a query past the app's `do_orm_execute` listeners, which may filter or cache."""
        no_listeners = SimpleNamespace(_remaining_events=list)
        result = Session.execute(self, statement, _parent_execute_state=no_listeners)
        return list(result.scalars().unique())

    def _is_flushing(self) -> bool:
        return self._flushing

    def _unflushed(self) -> tuple[Iterable[State], Iterable[State]]:
        """The new objects, and the changed ones."""
        changed = self.identity_map._modified
        return self._new, changed.difference(self._deleted) if self._deleted else changed

    def _show_as_deleted(self, instances: Iterable[object]) -> None:
        """Puts objects in `session.deleted`."""
        self._deleted.update((instance_state(one), one) for one in instances)

    def _stop_showing_as_deleted(self, instances: Iterable[object]) -> set[State]:
        """Returns those that were still there."""
        states = map(instance_state, instances)
        return {state for state in states if self._deleted.pop(state, None) is not None}

    def _delete_after_saves(
        self,
        flush: UOWTransaction,
        instances: Sequence[object],
        delete: Callable[[Callable[[Sequence[object]], None]], None],
    ) -> None:
        """Has a flush that is about to run leave its deletions to `delete(mark)`.

        `mark(instances)` has the flush count more objects as deleted.
        """
        save = flush.execute

        def mark(group: Sequence[object]) -> None:
            self._show_as_deleted(group)
            flush.states.update((instance_state(one), (True, True)) for one in group)

        def execute() -> None:
            mark(instances)
            save()
            delete(mark)

        self._show_as_deleted(instances)
        flush.execute = execute  # type: ignore[method-assign]

    @contextmanager
    def _unwinding(self) -> Iterator[None]:
        """If the block raises, the session is as clean as before. The caller sees to the file."""
        transaction = self._autobegin_t()
        deleted = transaction._deleted
        known, marked = set(deleted), dict(self._deleted)
        try:
            yield
        except BaseException:
            for state in set(deleted) - known:
                del deleted[state]
                self._update_impl(state, revert_deletion=True)
            self._deleted = marked
            self._expunge_states(list(self._new), to_transient=True)
            for state in list(self.identity_map._modified):
                state._expire(state.dict, self.identity_map._modified)
            raise

    @contextmanager
    def _failing_as_flush(self) -> Iterator[None]:
        """If the block raises, the transaction is rolled back, and waits for `rollback()`."""
        try:
            yield
        except BaseException:
            if self._transaction and self.is_active:
                self._transaction._begin().rollback(_capture_exception=True)
            raise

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
