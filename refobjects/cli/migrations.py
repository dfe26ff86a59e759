"""The command that sets up migrations."""

from __future__ import annotations

from pathlib import Path

import click

from refobjects.cli.shared import say


@click.command()
@click.argument("database", required=False, type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--models",
    default="models.py",
    show_default=True,
    help="The models: a file or a module, with :Base after it if it has several base classes.",
)
@click.option(
    "--directory",
    default="alembic",
    show_default=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the environment and its revisions.",
)
@click.option("--empty", is_flag=True, help="Do not write the first revision.")
def init(database: Path | None, models: str, directory: Path, empty: bool) -> None:
    """Write an Alembic environment here, with a first revision for the models as they are.

    DATABASE is the replica that `alembic upgrade head` migrates. It need not exist yet.
    """
    from refobjects.migrations.authoring import scaffold

    root = Path.cwd().resolve()
    for path in scaffold.write(root, directory, models, database, not empty):
        say(f"Wrote {path.relative_to(root) if path.is_relative_to(root) else path}")
    named = "" if database else "-x db=REPLICA "
    say("After each change to the models, run:")
    say('  alembic revision --autogenerate -m "What changed"')
    say(f"  alembic {named}upgrade head")


COMMANDS = [init]
