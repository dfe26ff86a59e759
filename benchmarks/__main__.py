"""Prints the benchmark's tables as Markdown."""

from __future__ import annotations

import os
import platform
import sqlite3
from importlib.metadata import version
from pathlib import Path
from uuid import uuid4

import click

from benchmarks import data, growth, members, merging, peers
from benchmarks.measuring import table
from refobjects.protocol.ids import new_id

PARTS = ("peers", "growth", "members", "merging")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option(
    "--chinook",
    envvar="REFOBJECTS_CHINOOK",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The Chinook SQLite file. Without it, data of the same shape is generated.",
)
@click.option("--repeats", default=7, type=click.IntRange(1), help="Rounds beside the peers.")
@click.option("--scale", "scales", multiple=True, default=(10, 64), type=click.IntRange(2))
@click.option("--members", "counts", multiple=True, default=(200, 1000), type=click.IntRange(3))
@click.option("--random-ids", is_flag=True, help="Version 4 UUIDs on all sides, not version 7.")
def main(
    parts: tuple[str, ...],
    chinook: Path | None,
    repeats: int,
    scales: tuple[int, ...],
    counts: tuple[int, ...],
    random_ids: bool,
) -> None:
    """Runs the given parts, or all. Times are medians, and every result is checked."""
    rows, make_id = (
        data.read(chinook) if chinook else data.generate(),
        uuid4 if random_ids else new_id,
    )
    click.echo(
        f"{'Chinook' if chinook else 'Generated data'}, version {make_id().version} UUIDs; "
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, "
        f"SQLAlchemy {version('sqlalchemy')}, apsw {version('apsw')}\n"
    )
    parts = parts or PARTS
    if "peers" in parts:
        click.echo(table("Work", "Baseline", peers.run(rows, data.make_ids(make_id), repeats)))
    if "growth" in parts:
        click.echo(table("Growth", "At 1x", growth.run(rows, make_id, list(scales))))
    if "members" in parts:
        click.echo(table("Group", "2 members", members.run(list(counts))))
    if "merging" in parts:
        click.echo(table("Merging", "Baseline", merging.run(5 * repeats)))


if __name__ == "__main__":
    main()
