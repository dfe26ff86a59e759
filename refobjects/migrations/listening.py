"""Calling the DDL listeners on the replica itself, when `create_all` adds a table to it.

On the scratch database they saw no rows. Those of a new table run as on any engine, and so does one
of the metadata's that writes such a table. Any other has had its turn, so what it does is kept only
if that concerns nothing but what is missing.
"""

from __future__ import annotations

import logging
from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import sort_tables_and_constraints

from refobjects.orm import compat
from refobjects.orm.declaring.creation import DEFERRING
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.store import app_tables
from refobjects.store.app_tables import Definition

log = logging.getLogger("refobjects")


def create(
    connection: sa.Connection,
    db: SessionConnection,
    metadata: sa.MetaData,
    declared: list[Definition],
    missing: list[Definition],
) -> set[str]:
    """Makes some of what is missing. Returns the tables whose rows it saw to, in lower case."""
    ordered: Any = sort_tables_and_constraints(metadata.tables.values())  # type: ignore[no-untyped-call]
    tables = [table for table, _ in ordered if table is not None]
    absent = {one.name.lower() for one in missing if one in declared}
    new = [table for table in tables if table.name.lower() in absent]
    wanted, old, filled = {one.name.lower() for one in missing}, _names(db), set[str]()

    def attempt(target: Any, event: str) -> None:
        for listener in compat.ddl_listeners(target, event):
            before, savepoint = _names(db), connection.begin_nested()
            written = db.write().footprint.tables
            earlier, keep = set(written), False
            written.clear()
            try:
                compat.call_ddl_listener(listener, target, connection, new)
                made, dropped = _names(db) - before, before - _names(db)
                harmless = made <= wanted and not dropped and not old & written
                keep = harmless and bool(wanted & (made | written))
                keep |= target is metadata and bool(absent & written)
            except Exception as error:
                if wanted & written:
                    log.warning("A DDL listener fails on this replica, and is left out: %s", error)
            if keep:
                filled.update(written)
            written |= earlier
            if savepoint.is_active:  # Or the listener has committed.
                (savepoint.commit if keep else savepoint.rollback)()

    db.execute(DEFERRING)
    attempt(metadata, "before_create")
    for table in tables:
        if table not in new:
            attempt(table, "before_create")
            attempt(table, "after_create")
            continue
        table.create(connection, checkfirst=True)
        filled |= db.write().footprint.tables
        if compat.ddl_listeners(table, "after_create"):
            filled.add(table.name.lower())
    attempt(metadata, "after_create")
    return filled


def _names(db: SessionConnection) -> set[str]:
    return {one.name.lower() for one in app_tables.stored_definitions(db)}
