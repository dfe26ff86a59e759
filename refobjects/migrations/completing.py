"""Giving a replica the local tables, and what the DDL events make, that it does not have yet.

A newcomer needs that if its sponsor has an older app. So does `create_all` on a replica's engine.
"""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, cast

import sqlalchemy as sa

from refobjects.engine.database import Database, storage_error
from refobjects.errors import SchemaMismatch, WriteRefused
from refobjects.migrations import listening, locating
from refobjects.orm.declaring import constraints, creation
from refobjects.orm.declaring.creation import Plan
from refobjects.orm.declaring.family import Family
from refobjects.orm.driver.session_connection import SessionConnection
from refobjects.orm.sessions.binding import binding_of
from refobjects.store import app_tables, sql
from refobjects.store.app_tables import Definition
from refobjects.store.connecting import hooks
from refobjects.store.derived import feeds, filling
from refobjects.store.lacking import set_aside
from refobjects.store.store import Store

log = logging.getLogger("refobjects")


def unrevised(added: list[Definition], revised: Collection[str]) -> list[Definition]:
    """What the events make and the revisions, whose statements are given, do not. It is logged."""
    made = {sql.words(statement) for statement in revised} if added else set()
    indexes = {words[words.index("index") + 1] for words in made if "index" in words[:3]}
    found = [
        one
        for one in added  # A revision spells the index of a model in its own way.
        if sql.words(one.statement) not in made and one.name.lower() not in indexes
    ]
    if found:
        log.warning(
            "The models' DDL events make %s, but this replica follows their revisions, which "
            "lack them or differ. Write one with `alembic revision --autogenerate`.",
            ", ".join(repr(one.name) for one in found),
        )
    return found


def complete_newcomer(database: Database, family: Family) -> None:
    """No fault in the application's own SQL stops a join."""
    with database.read() as store:
        unfilled = filling.unfilled(store.db, store.catalog.schema.managed)
    if unfilled:  # The sponsor is on release 1, or lacks a function.
        with database.write() as writer:
            filling.refill(writer.store.db, writer.store.catalog.schema.managed, unfilled)
    if not creation.has_events(family):
        return
    plan = creation.plan(family)
    try:
        with database.write() as writer:
            store = writer.store
            tables = [] if store.catalog.schema.revision else _missing_tables(store, plan)
            _create(store, plan, tables + _missing(store, family, plan))
    except SchemaMismatch as error:
        log.warning("%s", error)


def _missing(store: Store, family: Family, plan: Plan) -> list[Definition]:
    """What the events make, and this replica should have and has not."""
    stored = {one.name.lower(): one for one in app_tables.stored_definitions(store.db)}
    missing = [one for one in plan.added if one.name.lower() not in stored]
    if revision := store.catalog.schema.revision:
        return _revised(family, revision, missing) if missing else []
    for one in plan.added:
        if sql.words(stored.get(one.name.lower(), one).statement) != sql.words(one.statement):
            log.warning(
                "%r stays as this replica has it, though a DDL event now makes it otherwise. "
                "To change it on every device, use a migration.",
                one.name,
            )
    return missing


def _revised(family: Family, revision: str, missing: list[Definition]) -> list[Definition]:
    """A replica with revisions gets nothing ahead of them, or the one that makes it would fail."""
    from refobjects.migrations.running import rehearsal

    location = locating.migrations_of(family)
    stage = rehearsal.stage_of(family, location) if location else None
    left = unrevised(missing, stage.statements if stage else ())
    if stage and stage.schema.revision != revision and left != missing:
        log.warning("This replica lacks what the models' DDL events make, until it is upgraded.")
        return []
    return [one for one in missing if one not in left]


def _missing_tables(store: Store, plan: Plan) -> list[Definition]:
    present = {name.lower() for name in app_tables.all_names(store.db)}
    return [one for one in plan.declared if one.table.lower() not in present]


def _create(store: Store, plan: Plan, missing: list[Definition]) -> None:
    db, managed = store.db, store.catalog.schema.managed
    present = app_tables.all_names(db)
    made = {one.statement for one in missing if one.name in present}
    for statement in [creation.DEFERRING, *plan.statements(missing)]:
        if statement in made:  # A listener has run it.
            continue
        try:
            if store.insists:
                set_aside.define(db, statement)
            else:
                db.execute(statement)
        except sqlite3.Error as error:
            if storage_error(error, store.path):
                raise
            raise SchemaMismatch(
                f"This replica does not get what the models add to it, since {statement!r} fails "
                f"on it ({error}). Correct that, and call create_all(replica.engine)."
            ) from error
    filling.refill(db, managed, feeds.outdated(db, managed, {one.name for one in missing}))


def _create_all(
    metadata: sa.MetaData,
    ordinary: Callable[..., None],
    bind: Any,
    tables: Sequence[sa.Table] | None = None,
    *arguments: Any,
    **options: Any,
) -> None:
    """SQLAlchemy would call the metadata's listeners each time, and they have had their turn."""
    binding = binding_of(bind)
    if binding is None or binding.family.metadata is not metadata:
        ordinary(bind, tables, *arguments, **options)
        return
    with hooks.rehearsing(binding.database.on_connect):
        family, plan = binding.family, creation.plan(binding.family)
    names = None if tables is None else {table.name for table in tables}
    with bind.begin() if isinstance(bind, sa.Engine) else nullcontext(bind) as connection:
        connection.exec_driver_sql("SELECT 1").close()  # So that SQLAlchemy has begun too.
        db = cast(SessionConnection, connection.connection.dbapi_connection)
        with db.reading() as store:
            missing = _missing_tables(store, plan) + _missing(store, family, plan)
        if missing := [one for one in missing if names is None or one.table in names]:
            with db.attempt():
                db.write()
                since = app_tables.all_names(db)  # Another process may have come first.
                missing = [one for one in missing if one.name not in since]
                if creation.has_events(family) and any(one.kind == "table" for one in missing):
                    filled = listening.create(connection, db, metadata, plan.declared, missing)
                    plan.rows = {t: plan.rows[t] for t in plan.rows if t.lower() not in filled}
                with db.generating() as writer:
                    _create(writer.store, plan, missing)


def _drop_all(
    metadata: sa.MetaData,
    ordinary: Callable[..., None],
    bind: Any,
    tables: Sequence[sa.Table] | None = None,
    *arguments: Any,
    **options: Any,
) -> None:
    chosen = metadata.tables.values() if tables is None else tables
    if binding_of(bind) and any(constraints.MANAGED in table.info for table in chosen):
        raise WriteRefused(
            "drop_all() would destroy this replica, and tell no other member. To start afresh, "
            "close it and create one at a new path. To remove a model, write a migration."
        )
    ordinary(bind, tables, *arguments, **options)


@sa.event.listens_for(sa.Table, "after_parent_attach")
def _take_over(_: sa.Table, metadata: sa.MetaData) -> None:
    """No event can stand in for these two methods, so the models' metadata gets its own."""
    is_ours = any(isinstance(value, Family) for value in metadata.info.values())
    if is_ours and "create_all" not in vars(metadata):
        vars(metadata).update(
            create_all=partial(_create_all, metadata, metadata.create_all),
            drop_all=partial(_drop_all, metadata, metadata.drop_all),
        )
