"""Writing a revision from the difference between the models and the revisions so far.

Alembic compares the user's own tables, `comparison` the managed ones, and `ddl_events` whatever the
models' listeners make.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import sqlalchemy as sa
from alembic.autogenerate import renderers
from alembic.operations import MigrateOperation, ops

from refobjects.migrations.authoring import cautions, ddl_events
from refobjects.migrations.authoring.comparison import Comparison
from refobjects.migrations.authoring.revision_source import comment
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.running import runner
from refobjects.orm.declaring import constraints, creation, listeners
from refobjects.orm.declaring.creation import Plan
from refobjects.orm.declaring.family import Family
from refobjects.store import app_tables, file_format
from refobjects.store.connecting import hooks
from refobjects.store.derived import feeds, virtual_tables
from refobjects.store.lacking import set_aside
from refobjects.store.store import Store


class Line(MigrateOperation):
    """One statement or comment of a revision."""

    def __init__(self, source: str) -> None:
        self.source = source

    def to_diff_tuple(self) -> tuple[str, str]:
        return ("refobjects", " ".join(self.source.split()))


@renderers.dispatch_for(Line)
def _render(_: object, line: Line) -> str:
    return line.source


def _is_comment(operation: MigrateOperation) -> bool:
    lines = operation.source.splitlines() if isinstance(operation, Line) else [""]
    return all(line.startswith("#") for line in lines)


@contextmanager
def own_tables(store: Store) -> Iterator[sa.Connection]:
    """A database of just the user's own ordinary tables, which is all that Alembic gets to see."""
    unmanaged = app_tables.unmanaged(store.db, store.catalog.schema)
    statements = app_tables.definitions(store.db, unmanaged, triggers=False)
    with closing(hooks.scratch(None, store.db.on_connect)) as db:
        for statement in statements + file_format.stamp(runner.heads(store.catalog.schema)):
            set_aside.define_as_written(db, statement)
        with runner.connection_to(db) as connection:
            yield connection


def options(
    store: Store, types: dict[Key, Any], family: Family, then: Callable[..., None] | None
) -> dict[str, Any]:
    """The options of Alembic's `configure`, for a store that is at the last revision."""
    family.configure()
    plan = creation.plan(family)
    hidden = _not_alembics(store, family, plan)
    unmanaged = sa.MetaData(naming_convention=family.metadata.naming_convention)
    for table in family.metadata.tables.values():
        if constraints.MANAGED not in table.info:
            table.to_metadata(unmanaged)

    def add_lines(context: Any, revision: Any, scripts: list[ops.MigrationScript]) -> None:
        if context.opts["revision_context"].command_args.get("autogenerate", True):
            operations = scripts[0].upgrade_ops_list[-1].ops
            operations[:] = _without(hidden, operations)
            rebuilt = {op.table_name for op in operations if isinstance(op, ops.ModifyTableOps)}
            at = max(
                (n + 1 for n, op in enumerate(operations) if isinstance(op, ops.DropTableOp)),
                default=0,
            )
            lines, (notes, first, last) = _changes(store, types, family, plan, rebuilt)
            notes += [f"CHECK: {one}" for one in cautions.of_own_tables(operations)]
            operations[at:at] = map(Line, lines)
            if any("trash=timedelta(" in line for line in lines):
                # Not in place: Alembic's scripts all begin with one and the same set.
                scripts[0].imports = {*scripts[0].imports, "from datetime import timedelta"}
            operations[:] = [*map(Line, first), *operations, *map(Line, last)]
            for note in notes:
                runner.log.warning("%s", " ".join(line[2:] for line in comment(note)))
            operations[:0] = [Line(line) for note in notes for line in comment(note)]
            if operations and all(map(_is_comment, operations)):
                operations.append(Line("pass"))
        if then:
            then(context, revision, scripts)

    return {
        "target_metadata": unmanaged,
        "render_as_batch": True,
        "process_revision_directives": add_lines,
    }


def _changes(
    store: Store, types: dict[Key, Any], family: Family, plan: Plan, rebuilt: set[str]
) -> tuple[list[str], ddl_events.Changes]:
    """The lines for the managed tables, and those around them with all the notes."""
    managed = {t.name for t in family.metadata.tables.values() if constraints.MANAGED in t.info}
    with closing(hooks.scratch(None, store.db.on_connect)) as wanted:
        for statement in plan.statements():
            listeners.execute_declared(wanted, statement)
        notes, lines = Comparison(store, types, family, wanted).run()
        around = ddl_events.changes(store, plan, wanted, managed, rebuilt)
    return lines, around._replace(notes=notes + around.notes)


def _without(hidden: set[str], operations: list[MigrateOperation]) -> list[MigrateOperation]:
    """An `include_object` of our own would give way to one in the application's env.py."""
    kept = []
    for one in operations:
        names = (getattr(one, key, None) or "" for key in ("table_name", "index_name"))
        if isinstance(one, ops.ModifyTableOps):
            one.ops = _without(hidden, one.ops)
        if hidden.isdisjoint(map(str.lower, names)) and getattr(one, "ops", True):
            kept.append(one)
    return kept


def _not_alembics(store: Store, family: Family, plan: Plan) -> set[str]:
    """The names of what events make, of virtual tables, and of undeclared derived ones."""
    declared = {name.lower() for name in family.metadata.tables}
    derived = feeds.derived(store.db, store.catalog.schema.managed) - declared
    return {*(one.name.lower() for one in plan.added), *virtual_tables.of(store.db), *derived}
