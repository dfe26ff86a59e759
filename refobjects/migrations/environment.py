"""What the `env.py` of an Alembic environment calls."""

from __future__ import annotations

from contextlib import closing
from logging.config import fileConfig
from pathlib import Path
from typing import Any, cast

import sqlalchemy as sa
from alembic import context
from alembic.runtime.environment import EnvironmentContext
from alembic.util import CommandError

from refobjects.engine.database import Database
from refobjects.engine.files import new_file
from refobjects.errors import RefObjectsError
from refobjects.membership import founding
from refobjects.migrations import locating
from refobjects.migrations.authoring import autogenerate
from refobjects.migrations.running import rehearsal, runner, upgrading
from refobjects.orm.driver.connect_hooks import Hook
from refobjects.protocol.schema import Schema
from refobjects.store.connecting import hooks
from refobjects.store.connecting.hooks import OnConnect

__all__ = ["run"]


def run(*, on_connect: OnConnect | None = None, **options: Any) -> None:
    """Carries out the current Alembic command. `options` go to Alembic's `context.configure`."""
    hook = Hook(on_connect)
    with hooks.rehearsing(hook):
        _run(hook, options)


def _run(hook: Hook, options: dict[str, Any]) -> None:
    if context.is_offline_mode():
        raise CommandError("A migration's bookkeeping depends on the data, so --sql cannot work.")
    if context.config.cmd_opts and context.config.file_config.has_section("loggers"):
        fileConfig(context.config.file_config, disable_existing_loggers=False)
    with runner.quiet():
        context.configure(dialect_name="sqlite")
    environment = cast(EnvironmentContext, context.get_context().environment_context)
    steps = environment.context_opts["fn"]
    try:
        if "revision_context" in environment.context_opts:
            _compare(environment, steps, options)
        elif steps.__name__ == "downgrade":
            raise CommandError(runner.NO_DOWNGRADE)
        else:
            with closing(
                _open(environment, hook, may_create=steps.__name__ == "upgrade")
            ) as database:
                upgrading.migrate(database, environment, steps, **options)
    except RefObjectsError as error:
        raise CommandError(str(error)) from error


def _compare(environment: EnvironmentContext, steps: runner.Steps, options: dict[str, Any]) -> None:
    """The models are compared with the revisions so far, so no replica is needed."""
    spec = environment.config.get_section_option(locating.SECTION, "models")
    if not spec:
        raise CommandError(f"Name the models in {locating.INI}: [refobjects] models = module:Base")
    _, family = locating.load(spec)
    with (
        rehearsal.replayed(environment.script) as (database, stages),
        database.read() as store,
        autogenerate.own_tables(store) as connection,
    ):
        types, then = stages[-1].types if stages else {}, "process_revision_directives"
        ours = autogenerate.options(store, types, family, options.pop(then, None))
        with runner.quiet():
            environment.configure(connection, **ours | options)
        environment.run_migrations()


def _open(environment: EnvironmentContext, hook: Hook, may_create: bool) -> Database:
    if named := environment.get_x_argument(as_dictionary=True).get("db"):
        if may_create and not Path(named).exists():
            raise CommandError(
                f"There is no replica at {named}. Check the path. So that a slip starts no new "
                f"group, only the file that {locating.INI} names is made if it is missing. Make "
                "another with Replica.create() or `refobjects clone`."
            )
        return Database.open(named, on_connect=hook)
    url = environment.config.get_main_option("sqlalchemy.url")
    parsed = sa.make_url(url) if url and url.startswith("sqlite") else None
    if parsed is None or not parsed.database:
        raise CommandError(
            "Name the replica, as in `alembic -x db=app.db upgrade head`, "
            f"or set sqlalchemy.url = sqlite:///app.db in {locating.INI}."
        )
    path = Path(parsed.database)
    if may_create and not path.exists():
        runner.log.warning("There is no replica at %s. Starting a new group there.", path)
        with new_file(path) as partial, closing(Database(partial, on_connect=hook)) as database:
            first = rehearsal.stages(environment.script)[:1]
            schema, statements = (first[0].schema, first[0].statements) if first else (Schema(), [])
            founding.found(database, schema, statements, path.stem)
    return Database.open(path, on_connect=hook)
