"""Writing a revision from the difference between the models and the revisions so far.

Alembic compares the user's own tables, and `comparison` the managed ones.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import sqlalchemy as sa
from alembic.autogenerate import renderers
from alembic.operations import MigrateOperation, ops

from refobjects.errors import DeclarationError
from refobjects.migrations.authoring import cautions
from refobjects.migrations.authoring.comparison import Comparison
from refobjects.migrations.authoring.revision_source import comment
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.running import runner
from refobjects.orm.declaring import constraints, creation
from refobjects.orm.declaring.family import Family
from refobjects.store import app_tables, file_format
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


@contextmanager
def own_tables(store: Store) -> Iterator[sa.Connection]:
    """A database of just the user's own ordinary tables, which is all that Alembic gets to see."""
    unmanaged = app_tables.unmanaged(store.db, store.catalog.schema)
    statements = app_tables.definitions(store.db, unmanaged, triggers=False)
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        for statement in statements + file_format.stamp(runner.heads(store.catalog.schema)):
            db.execute(statement)
        with runner.connection_to(db) as connection:
            yield connection


def options(
    store: Store, types: dict[Key, Any], family: Family, then: Callable[..., None] | None
) -> dict[str, Any]:
    """The options of Alembic's `configure`, for a store that is at the last revision."""
    family.configure()
    unmanaged = sa.MetaData(naming_convention=family.metadata.naming_convention)
    for table in family.metadata.tables.values():
        if constraints.MANAGED not in table.info:
            table.to_metadata(unmanaged)

    def add_lines(context: Any, revision: Any, scripts: list[ops.MigrationScript]) -> None:
        if context.opts["revision_context"].command_args.get("autogenerate", True):
            operations = scripts[0].upgrade_ops_list[-1].ops
            at = max(
                (n + 1 for n, op in enumerate(operations) if isinstance(op, ops.DropTableOp)),
                default=0,
            )
            notes, lines = _changes(store, types, family)
            notes += [f"CHECK: {one}" for one in cautions.of_own_tables(operations)]
            operations[at:at] = map(Line, lines)
            for note in notes:
                runner.log.warning("%s", " ".join(line[2:] for line in comment(note)))
            operations[:0] = [Line(line) for note in notes for line in comment(note)]
        if then:
            then(context, revision, scripts)

    return {
        "target_metadata": unmanaged,
        "render_as_batch": True,
        "process_revision_directives": add_lines,
    }


def _changes(store: Store, types: dict[Key, Any], family: Family) -> tuple[list[str], list[str]]:
    with closing(sqlite3.connect(":memory:")) as wanted:
        for statement in creation.definitions(family):
            try:
                wanted.execute(statement)
            except sqlite3.Error as error:
                raise DeclarationError(
                    f"SQLite refuses what the models declare ({error}). Correct this: {statement}"
                ) from error
        return Comparison(store, types, family, wanted).run()
