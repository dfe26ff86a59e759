"""The command that adopts an existing SQLite database."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from refobjects.cli.shared import (
    count,
    json_option,
    print_json,
    print_table,
    progress_bar,
    say,
    short,
)

if TYPE_CHECKING:
    from refobjects.adopt.report import Dangling, OnDangling, Report, Undeclared

_FILE = click.Path(dir_okay=False, path_type=Path)
_ROWS_SHOWN = 10
_OUTCOMES = {"stop": "", "null": ", kept without the reference", "drop": ", left out"}
_UNDECLARED = {
    "given": "References given by --ref",
    "inferred": "References inferred from names and values",
    "offered": "Undeclared references, which nothing protects: --infer-refs takes them",
    "doubtful": "Possible references, left as plain data",
}


@click.command()
@click.argument("source", type=_FILE)
@click.argument("replica", type=_FILE)
@click.option("--models", required=True, type=_FILE, help="The Python module to write.")
@click.option("--name", help="The first member's name. The default is that of its file.")
@click.option(
    "--dangling",
    type=click.Choice(["stop", "null", "drop"]),
    default="stop",
    show_default=True,
    help="For rows that refer to nothing: list them and stop, keep them without the reference, "
    "or leave them out with all that depends on them.",
)
@click.option(
    "--infer-refs",
    is_flag=True,
    help="Take the relations that names and values give away, though no foreign key declares them.",
)
@click.option(
    "--ref",
    "refs",
    multiple=True,
    metavar="TABLE.COLUMN=TARGET",
    help="Declare a relation, as in book.author_id=author. May be repeated.",
)
@click.option("--dry-run", is_flag=True, help="Print the report, and write nothing.")
@json_option
def adopt(
    source: Path,
    replica: Path,
    models: Path,
    name: str | None,
    dangling: OnDangling,
    infer_refs: bool,
    refs: tuple[str, ...],
    dry_run: bool,
    as_json: bool,
) -> None:
    """Write models and a filled REPLICA for the SQLite database SOURCE, which is only read."""
    # Imported here, so that the other commands start without sqlite-utils.
    from refobjects.adopt import adopt as adopt_database
    from refobjects.adopt.report import DanglingRows

    try:
        with progress_bar() as bar:
            task = bar.add_task("")
            report = adopt_database(
                source,
                replica,
                models,
                name=name,
                on_dangling=dangling,
                infer_refs=infer_refs,
                refs=refs,
                dry_run=dry_run,
                progress=lambda stage, done, total: bar.update(
                    task, description=stage, completed=done, total=total
                ),
            )
    except DanglingRows as error:
        if as_json:
            print_json({"dangling": error.dangling})
        else:
            _print_dangling(error.dangling)
        raise
    if as_json:
        print_json(report)
        return
    _print_report(report)
    sizes = f"{count(report.objects, 'object')} and {count(report.references, 'reference')}"
    say(f"{'Would write' if dry_run else 'Wrote'} {models}, and {replica} with {sizes}.")


def _print_report(report: Report) -> None:
    print_table(
        ["Table", "Rows", "Becomes"], ((t.table, f"{t.rows:,}", t.becomes) for t in report.tables)
    )
    say()
    renamed = [
        f"{table.table}.{column} is {table.becomes}.{' and .'.join(names)}"
        for table in report.tables
        for column, names in table.fields.items()
        if not any(_is_alike(column, name) for name in names)
    ]
    for title, lines in (
        ("Renamed", renamed),
        ("Converted or changed", [f"{n.subject}: {n.message}" for n in report.changed]),
        ("Left behind", [f"{n.subject}: {n.message}" for n in report.left_behind]),
        *(
            (title, [_describe(one) for one in report.undeclared if one.status == status])
            for status, title in _UNDECLARED.items()
        ),
    ):
        if lines:
            say(title, style="bold")
            for line in lines:
                say(f"  {line}")
            say()
    _print_dangling(report.dangling)


def _describe(one: Undeclared) -> str:
    target = "" if one.status == "doubtful" else f" -> {one.targets[0]}"
    return f"{one.table}.{one.column}{target}: {one.message}"


def _is_alike(column: str, attribute: str) -> bool:
    plain = attribute.replace("_", "")
    return column.lower().replace("_", "") in (plain, f"{plain}id") and attribute[-1] != "_"


def _print_dangling(found: list[Dangling]) -> None:
    for one in found:
        target = f"{'a dropped' if one.target_dropped else 'no'} row of {one.target}"
        say(
            f"{one.table} ({', '.join(one.columns)}) refers to {target} in "
            f"{count(one.count, 'row')}{_OUTCOMES[one.action]}:",
            style="bold",
        )
        for row in one.rows[:_ROWS_SHOWN]:
            key = ", ".join(f"{name}={short(value)}" for name, value in row.key.items())
            say(f"  {key} -> {', '.join(map(short, row.value))}")
        if one.count > _ROWS_SHOWN:
            say(f"  and {one.count - _ROWS_SHOWN:,} more; --json lists {len(one.rows):,}")
        say()


COMMANDS = [adopt]
