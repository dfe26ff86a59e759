"""A session's INSERT, UPDATE and DELETE statements, each of which is taken whole or not at all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import TYPE_CHECKING, Any

from sqlalchemy import CursorResult, Result
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session
from sqlalchemy.orm.exc import StaleDataError

from refobjects.errors import ObjectDeleted, WriteRefused
from refobjects.orm import compat
from refobjects.orm.declaring.id_type import parsed
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.driver.capture import MissingValue, Mode
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions import (
    deleting,
    flushing,
    merged_attributes,
    placed_rows,
    subclass_rules,
)
from refobjects.orm.sessions.base_session import BaseSession


class _RowsGone(ObjectDeleted, StaleDataError):
    """A bulk update by id found fewer rows than it was given."""


def _captured(method: Callable[..., None]) -> Callable[..., None]:
    @wraps(method)
    def capturing(session: BulkSession, *args: Any, **kwargs: Any) -> None:
        with session._capturing(Mode.CAPTURE):
            method(session, *args, **kwargs)

    return capturing


class BulkSession(BaseSession):
    if not TYPE_CHECKING:  # SQLAlchemy's signatures stand.
        bulk_save_objects = _captured(Session.bulk_save_objects)
        bulk_insert_mappings = _captured(Session.bulk_insert_mappings)
        bulk_update_mappings = _captured(Session.bulk_update_mappings)

    def _on_dml(self, statement: Any, parameters: Any, run: Callable[..., Any]) -> Any:
        inner = getattr(statement, "element", statement)
        table = getattr(inner.table, "element", inner.table)
        if mapping := self._binding.family.by_table.get(getattr(table, "name", "")):
            if inner.is_delete:
                return self._bulk_delete(
                    partial(run, parameters), returning=compat.has_returning(inner)
                )
            if compat.takes_rows(inner):
                _require_columns(mapping, parameters)
            parameters = _with_parsed_ids(parameters)
        try:
            with self._capturing(Mode.CAPTURE):
                result = run(parameters)
                if mapping and self._binding.ordered and not isinstance(result, CursorResult):
                    # The objects that it returns are loaded now, to be given their positions.
                    return result.freeze()() if compat.has_returning(inner) else result
                return result
        except IntegrityError as error:
            same_id = mapping and str(error.orig).endswith(
                f"UNIQUE constraint failed: {table.name}.id"
            )
            if same_id and getattr(inner, "select", None) is not None:
                raise MissingValue(
                    f"{error.orig}. An insert from a SELECT must give each row an id of its own: "
                    "select func.lower(func.hex(func.randomblob(16))) for that.",
                    [],
                ) from error
            raise

    @contextmanager
    def _capturing(self, mode: Mode) -> Iterator[SessionConnection]:
        """Runs one bulk statement, which is taken back whole if a generator refuses it."""
        if self.autoflush:
            self._save()
        db = self._db()
        before = db.capture.mode
        if before is mode is Mode.CAPTURE:  # It is part of a flush, whose rows are not all in.
            yield db
            return
        try:
            with db.attempt():
                db.write()
                db.capture.mode = mode
                yield db
                assigned = db.capture.assigned() | placed_rows.follow_capture(self)
                if self._binding.has_subclasses:
                    subclass_rules.check(self)
                db.generate()
            flushing.follow_statement(self, assigned)
            flushing.follow_breaks(self, db)
            merged_attributes.follow(self, db)
        except BaseException as error:
            if self.is_active and not self._is_flushing():
                self._forget_statement()
            if isinstance(error, StaleDataError):
                raise _RowsGone(
                    f"{error} The others have been deleted or changed: query for them again."
                ) from None
            raise
        finally:
            db.capture.mode = before

    def _forget_statement(self) -> None:
        """Unloads what a statement that was taken back may have put in the loaded objects."""
        for state in self.identity_map.all_states():
            if not state.modified and (instance := state.obj()) is not None:
                self.expire(instance)

    def _bulk_delete(self, run: Callable[..., Result[Any]], returning: bool) -> Result[Any]:
        """Runs the statement to learn its rows, takes it back, and deletes them as one group."""
        self._save()
        with self._capturing(Mode.CAPTURE_DELETES) as db:
            db.savepoint("_ro_matching")
            result, named = run(synchronize_session=False), db.capture.deleted
            if returning:  # The objects are loaded now, to be marked as deleted below.
                result = result.freeze()()
            db.rollback_to("_ro_matching")
            db.release("_ro_matching")
            if named:
                deleting.delete_matched(self, named)
        return result


def _require_columns(mapping: Mapping, parameters: Any) -> None:
    """SQLAlchemy would drop, without a word, a reference among a bulk statement's rows."""
    rows = parameters if isinstance(parameters, list | tuple) else [parameters or {}]
    for owner, name in ((one, name) for one in mapping.tree() for name in one.own):
        if any(name in row for row in rows):
            remedy = f"Give {name}_id" if name in owner.refs else "Change it on the objects"
            raise WriteRefused(
                f"A bulk statement sets only columns, and {owner.cls.__name__}.{name} is none. "
                f"{remedy} instead."
            )


def _with_parsed_ids(parameters: Any) -> Any:
    """SQLAlchemy looks the rows of a bulk update up among the loaded objects, by their ids."""
    if isinstance(parameters, list) and any(isinstance(row.get("id"), str) for row in parameters):
        return [{**row, "id": parsed(row["id"])} if "id" in row else row for row in parameters]
    return parameters
