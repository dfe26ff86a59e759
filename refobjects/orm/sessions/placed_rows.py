"""Positions that are written straight to rows: those that a statement or a merge gave a parent."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import groupby
from uuid import UUID

from sqlalchemy.orm.attributes import set_committed_value

from refobjects.orm import compat
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.driver.capture import Mode
from refobjects.orm.driver.siblings import Siblings
from refobjects.orm.sessions.base_session import BaseSession, keys
from refobjects.protocol import ids
from refobjects.store import app_tables, objects, outrefs, sql
from refobjects.store.sql import quote


def siblings(session: BaseSession, root: Mapping, name: str, parent: UUID | str | None) -> Siblings:
    db, spelled = session._db(), parent.hex if isinstance(parent, UUID) else parent
    return Siblings(db, root.table.name, name, spelled, db.write().store.group.me)


def follow_capture(session: BaseSession) -> set[tuple[str, str]]:
    """Rows that have just got a parent and no position go to the end. Call it before they are
    logged. Returns the (table, Ref) names whose stored positions have been changed.
    """
    capture, changed = session._db().capture, set()
    for root, name in session._binding.ordered:
        table, position = root.table.name, f"{name}_position"
        new, placed = capture.written(table, "id"), set(capture.written(table, position))
        if not placed.issubset(new):
            changed.add((table, name))
        if moved := [id for id in capture.written(table, f"{name}_id") if id not in placed]:
            to_end(session, root, name, _with_another_parent(session, root, name, moved))
        if new:
            # The rows of other classes have no such Ref.
            held = "" if name in root.refs else f"AND t.{quote(f'{name}_id')} IS NOT NULL"
            condition = f"WHERE t.{quote(position)} IS NULL {held} ORDER BY 1, j.key"
            _append(session, root, name, _rows(session, root, name, new, condition), Mode.PASS)
    return changed


def to_end(session: BaseSession, root: Mapping, name: str, some: Iterable[str]) -> None:
    """Among themselves they keep their order."""
    order = f"ORDER BY 1, t.{quote(f'{name}_position')}, t.id"
    _append(session, root, name, _rows(session, root, name, some, order), Mode.CAPTURE)


def write(
    session: BaseSession, root: Mapping, name: str, given: dict[str, str], mode: Mode = Mode.CAPTURE
) -> None:
    """`Mode.PASS` is for rows whose creation has yet to be logged, with what they hold by then."""
    if not given:
        return
    db, position = session._db(), f"{name}_position"
    store = db.write().store
    before, db.capture.mode = db.capture.mode, mode
    try:
        pairs = [(key, id) for id, key in given.items()]
        app_tables.update(store, store.catalog.named[root.table.name], position, pairs)
    finally:
        db.capture.mode = before
    if session._is_flushing():  # Its new objects are not in the identity map yet.
        session._after_this_flush.append(partial(_show, session, root, position, given))
    else:
        _show(session, root, position, given)


def _show(session: BaseSession, root: Mapping, position: str, given: dict[str, str]) -> None:
    for id, key in given.items() if len(session.identity_map) else ():
        loaded = session._loaded(root, UUID(id))
        if loaded is None or not hasattr(type(loaded), position):
            continue
        if not compat.has_unflushed(compat.instance_state(loaded), position):
            set_committed_value(loaded, position, key)


def _rows(
    session: BaseSession, root: Mapping, name: str, some: Iterable[str], rest: str
) -> list[tuple[str | None, str]]:
    """The parent and the id of each."""
    query = (
        f"SELECT t.{quote(f'{name}_id')}, t.id FROM json_each(?) j "
        f"CROSS JOIN {quote(root.table.name)} t ON t.id = j.value {rest}"
    )
    return session._db().execute(query, (sql.listed(some),)).fetchall()


def _append(
    session: BaseSession, root: Mapping, name: str, rows: list[tuple[str | None, str]], mode: Mode
) -> None:
    for parent, group in groupby(rows, lambda row: row[0]):
        others, own = siblings(session, root, name, parent), [id for _, id in group]
        others.lift(own)
        others.put(own, None, after=False)
        write(session, root, name, {id: others.keys.pop(id) for id in own}, mode)
        write(session, root, name, others.keys)


def _with_another_parent(
    session: BaseSession, root: Mapping, name: str, written: list[str]
) -> list[str]:
    """Those whose Ref has not just been given the value that it had."""
    store = session._db().store
    field = store.catalog.number(*keys(store, root.table.name, name))
    found = objects.by_ids(store, list(map(bytes.fromhex, written)))
    id_of = {one.number: one.id.hex() for one in found}
    was = {id_of[old.source]: old.target_id.hex() for old in outrefs.of(store, id_of, field)}
    none = ids.NIL.hex()
    rows = _rows(session, root, name, written, "")
    return [id for parent, id in rows if (parent or none) != was.get(id, none)]
