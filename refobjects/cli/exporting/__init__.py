"""The command that writes the application's tables as a plain SQLite file.

Start with `copying`, which builds the file. `portable` takes out of a table's definition whatever
only the application's own connections have.
"""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import click

from refobjects.cli.exporting import copying
from refobjects.cli.shared import count, database_argument, json_option, print_json, say, warn
from refobjects.engine.database import Database, storage_error
from refobjects.engine.files import new_file
from refobjects.errors import StorageError


@click.command()
@database_argument
@click.argument("out", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--local", is_flag=True, help="Include the rows of this device's private tables.")
@json_option
def export(database: Path, out: Path, local: bool, as_json: bool) -> None:
    """Write the application's tables to OUT: plain SQLite, with no bookkeeping and no secret."""
    if os.path.lexists(out):
        raise StorageError(f"{out} already exists, and export overwrites nothing. Name a new file.")
    with closing(Database.open(database)) as source, source.borrow() as store, new_file(out) as new:
        try:
            done = copying.write(store, new, local)
        except sqlite3.Error as error:
            damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_CORRUPT
            raise storage_error(error, database if damaged else out) or error from None
    if as_json:
        print_json({"path": out, **done._asdict()})
        return
    rows, tables = count(sum(done.tables.values()), "row"), count(len(done.tables), "table")
    say(f"Wrote {out}: {rows} in {tables}.")
    if done.private:
        say(f"Left empty, as this device's own: {', '.join(done.private)}. --local includes them.")
    for warning in done.warnings:
        warn(warning)


COMMANDS = [export]
