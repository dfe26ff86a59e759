"""Which value a write to a merged field is a change of: the last one that the app had.

- The app has a value that it read or wrote, or asked for by `refresh()`, `populate_existing` or
  `set_committed_value()`. Until it has had one, the one that was last loaded counts.
- So neither an expiry nor a load that comes with another attribute moves an open editor's base.
- A write that is rolled back was never made, so its retry is the same change.
- `merge()` carries a copy's change over, once.
- What SQL computes is a change of the present value, and then counts as the session's last write.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID
from weakref import WeakKeyDictionary

from sqlalchemy import ClauseElement, Column, Connection, event
from sqlalchemy.orm import Mapper
from sqlalchemy.orm.attributes import flag_modified

from refobjects.orm import compat
from refobjects.orm.compat import State, columns
from refobjects.orm.declaring import merged_columns
from refobjects.orm.driver.dialect import Dialect
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions import tracked_json
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.protocol.effectors import Value
from refobjects.store import app_tables

_DIALECT = Dialect()
_NOTHING = Ellipsis
"""No value. It is still itself when an instance has been pickled."""


class Basis(NamedTuple):
    """What an instance keeps for one merged attribute, in its `info`."""

    stored: Value
    """What the next write is a change of, in the column's form."""
    value: Any
    """What the app has made of that, if anything. It may have been changed in place."""
    had: bool = True
    """False if it was only loaded."""
    behind: bool = False
    """Whether the attribute has since been given a value that the app has not looked at."""
    copy: tuple[State, Value] | None = None
    """The instance that `merge()` took an unflushed change from, and its value then."""


class MergedAttribute:
    """One merged column of one class."""

    def __init__(self, name: str, column: Column[Any]) -> None:
        self.name, self.place = name, (str(column.table.name), str(column.name))
        self._key = f"refobjects_basis_{name}"
        self._is_json = merged_columns.kind_of(column) == "keys"
        kind = column.type.dialect_impl(_DIALECT)
        self._to_stored = kind.bind_processor(_DIALECT) or _same
        self._from_stored = kind.result_processor(_DIALECT, None) or _same

    def _basis(self, state: State) -> Basis | None:
        return compat.info(state).get(self._key)

    def _keep(self, state: State, basis: Basis | None) -> None:
        compat.info(state)[self._key] = basis

    def _basis_of(self, value: Any, had: bool = True) -> Basis | None:
        """None for SQL, and for what the column's type refuses. A flush would report that."""
        if not isinstance(value, ClauseElement) and not hasattr(value, "__clause_element__"):
            with suppress(Exception):
                return Basis(self._to_stored(value), value, had)
        return None

    def _differs(self, value: Any, basis: Basis) -> bool:
        new = self._basis_of(value)
        return new is None or new.stored != basis.stored

    def loaded(self, state: State, replaces: bool | None = True) -> None:
        basis = self._basis(state)
        if replaces or (replaces is not None and not (basis and basis.had)):
            self._keep(state, self._basis_of(state.dict[self.name], had=bool(replaces)))
        elif basis:
            self._keep(state, basis._replace(behind=True))

    def read(self, state: State, value: Any) -> Any:
        basis = before = self._basis(state)
        is_new = not basis or basis.behind or basis.value is not value
        if is_new and state.key and not compat.has_unflushed(state, self.name):
            basis = self._basis_of(value)
        if self._is_json and self.name in state.dict:
            value = tracked_json.track(value, state.obj(), self.name, self._changed_in_place)
            state.dict[self.name] = value
        if basis is not before or (basis and not (basis.had and basis.value is value)):
            self._keep(state, basis and basis._replace(value=value, had=True, behind=False))
        return value

    def assign(self, state: State, value: Any, go_on: Callable[[], None]) -> None:
        basis, was_changed = self._basis(state), compat.has_unflushed(state, self.name)
        copy = basis.copy if basis and was_changed else None
        if (source := self._merge_source(state)) and (theirs := self._basis(source)):
            if theirs.behind or not self._differs(value, theirs):
                if not was_changed:
                    self._keep(state, Basis(theirs.stored, _NOTHING, behind=True))
                return
            basis, new = theirs, self._basis_of(value)
            copy = new and (source, new.stored)
        before = self._basis(state)
        try:
            go_on()
        finally:
            self._keep(state, before)  # What a validator reads, the editor has not seen.
        if basis and compat.has_unflushed(state, self.name):
            value = state.dict[self.name]
            self._keep(state, Basis(basis.stored, value, copy=copy))
            if not columns.is_written(state, self.name) and self._differs(value, basis):
                columns.have_written(state, self.name)

    def _merge_source(self, state: State) -> State | None:
        session = state.session
        if state.key and isinstance(session, BaseSession) and (source := session.merging):
            is_copy = source is not state and source.dict.get("id") == state.dict.get("id")
            if is_copy and (not source.key or session._is_of_group(source)):
                return source
        return None

    def _changed_in_place(self, owner: tracked_json.Owner) -> None:
        state = compat.instance_state(owner.instance)
        basis = self._basis(state)
        if owner.root is (basis.value if basis else state.dict.get(self.name)):
            if compat.is_deleted(state):
                raise compat.deleted_error(owner.instance)
            flag_modified(owner.instance, self.name)

    def flagged(self, state: State, _: object) -> None:
        """The app may have changed a dict that it took out before a commit or a merge."""
        if not (basis := self._basis(state)):
            return
        if not compat.has_unflushed(state, self.name):
            basis = basis._replace(copy=None)
        is_gone = basis.behind or self.name not in state.dict
        if is_gone and basis.had and isinstance(basis.value, dict | list):
            columns.put_back(state, self.name, basis.value)
            basis = basis._replace(behind=False)
        elif basis.behind and self.name in state.dict:
            basis = self._basis_of(state.dict[self.name]) or basis
        self._keep(state, basis._replace(had=True))

    def inserted(self, state: State, db: SessionConnection) -> None:
        is_known = self.name in state.dict or self.name not in state.expired_attributes
        self._keep(state, self._basis_of(state.dict.get(self.name)) if is_known else None)
        db.undoing.append(partial(self._keep, state, None))

    def updated(self, state: State, db: SessionConnection) -> None:
        """A flush has sent the instance's changes, which are yet to be merged."""
        if not columns.is_written(state, self.name):
            return
        if not (new := self._basis_of(state.dict.get(self.name))):
            return
        if basis := self._basis(state):
            db.capture.loaded[self.place].setdefault(state.dict["id"].bytes, basis.stored)
            if basis.copy and (theirs := self._basis(basis.copy[0])):
                self._move(basis.copy[0], theirs._replace(stored=basis.copy[1]), db)
        self._move(state, new, db)

    def merged(self, state: State, written: Value, present: Value, db: SessionConnection) -> None:
        """Shows what a write has come to."""
        if compat.has_unflushed(state, self.name):
            return
        basis = self._basis(state)
        if not basis or basis.stored != written:
            self._move(state, Basis(written, _NOTHING, behind=True), db)
        if self.name in state.dict:
            value = self._from_stored(present)
            if (value == state.dict[self.name]) is not True:
                columns.show(state, self.name, value)

    def _move(self, state: State, new: Basis, db: SessionConnection) -> None:
        db.undoing.append(partial(self._take_back, state, self._basis(state)))
        self._keep(state, new)

    def _take_back(self, state: State, old: Basis | None) -> None:
        """A session that is closed expires nothing, so the attribute may outlast its write."""
        basis = self._basis(state)
        if old and basis and basis.value is not _NOTHING:
            old = Basis(old.stored, basis.value)
        if old and old.value is not _NOTHING and self.name in state.dict:
            state.dict[self.name], old = old.value, old._replace(behind=False)
        self._keep(state, old)


_attributes: WeakKeyDictionary[type, list[MergedAttribute]] = WeakKeyDictionary()


def _same(value: Any) -> Any:
    return value


def instrument(mapper: Mapper[Any], cls: type) -> None:
    """Call it once a model's mapper is configured."""
    own = [
        MergedAttribute(one.key, column)
        for one in mapper.column_attrs
        if isinstance(column := one.columns[0], Column) and merged_columns.kind_of(column)
    ]
    if not own:
        return
    _attributes[cls] = own
    for one in own:
        columns.intercept(getattr(cls, one.name), one.read, one.assign, one.loaded)
        event.listen(getattr(cls, one.name), "modified", one.flagged, raw=True)
    columns.on_load(cls, _loaded)
    event.listen(cls, "after_insert", partial(_saved, MergedAttribute.inserted), raw=True)
    event.listen(cls, "after_update", partial(_saved, MergedAttribute.updated), raw=True)


def _loaded(state: State, names: Collection[str] | None, replaces: bool | None) -> None:
    for one in _attributes.get(state.class_, ()):
        is_filled = one.name in state.dict and (names is None or one.name in names)
        if is_filled and not compat.has_unflushed(state, one.name):
            one.loaded(state, replaces)


def refreshed(instance: object, names: Iterable[str] | None) -> None:
    _loaded(compat.instance_state(instance), set(names) if names else None, True)


def _saved(step: Callable[..., None], mapper: object, connection: Connection, state: State) -> None:
    if isinstance(db := connection.connection.dbapi_connection, SessionConnection):
        for one in _attributes[state.class_]:
            step(one, state, db)


def follow(session: BaseSession, db: SessionConnection) -> None:
    """After a flush or a statement, the session's instances show the merged values.

    They are not expired, since a detached object or an async session could not load them.
    """
    while db.capture.merged:
        (name, column), written = db.capture.merged.popitem()
        root = session._binding.family.by_table[name]
        held = {id: one for id in written if (one := session._loaded(root, UUID(id))) is not None}
        with db.reading() as store:
            table = store.catalog.named[name]
            at = app_tables.columns(table).index(column)
            rows = list(app_tables.select(db, table, list(held))) if held else []
        for row in rows:
            instance = held[row[0]]
            for one in _attributes.get(type(instance), ()):
                if one.place == (name, column):
                    one.merged(compat.instance_state(instance), written[row[0]], row[at], db)
            session._expire_as_written(instance, ())  # For a savepoint to take it back.
