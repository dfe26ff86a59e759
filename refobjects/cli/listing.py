"""The commands that list conflicts, deletions and entries."""

from __future__ import annotations

from itertools import islice
from pathlib import Path
from typing import Any

import click

from refobjects.cli import records
from refobjects.cli.shared import (
    count,
    database_argument,
    json_option,
    print_json,
    print_table,
    reading,
    say,
    short,
    store_of,
    when,
)
from refobjects.inspection import log_listing, naming, reasons
from refobjects.replica import Replica
from refobjects.results import Conflict
from refobjects.store.store import Store


@click.command()
@database_argument
@json_option
def conflicts(database: Path, as_json: bool) -> None:
    """List the Refs that were assigned concurrently or close a cycle, and the duplicates."""
    with Replica.open(database) as replica, store_of(replica) as store:
        found = replica.conflicts()
        if as_json:
            print_json([records.conflict(conflict) for conflict in found])
            return
        for conflict in found:
            _print_conflict(store, conflict)
    if found:
        say(f"{count(len(found), 'conflict')}. Assign a Ref, or merge or edit the duplicates.")
    else:
        say("No conflicts.")


def _print_conflict(store: Store, conflict: Conflict) -> None:
    fields = ", ".join(conflict.fields)
    if conflict.kind == "reference":
        source = naming.describe(store, conflict.table, conflict.ids[0])
        say(f"{fields} of {source} was assigned concurrently:", style="bold")
        target = naming.target_table(store, conflict.table, conflict.fields[0])
        for at, candidate in enumerate(conflict.candidates):
            text = naming.describe(store, target, candidate) if candidate else "None"
            say(f"  {text}{'' if at else ' (latest)'}")
    elif conflict.kind == "cycle":
        source = naming.describe(store, conflict.table, conflict.ids[0])
        say(f"{fields} of {source} shows None, as this target would close a cycle:", style="bold")
        for candidate in filter(None, conflict.candidates):
            say(f"  {naming.describe(store, conflict.table, candidate)}")
    else:
        values = ", ".join(map(short, conflict.values))
        say(f"{conflict.table} ({fields}) is unique, but these share {values}:", style="bold")
        for id in conflict.ids:
            say(f"  {naming.describe(store, conflict.table, id)}")
    say()


@click.command()
@database_argument
@click.option(
    "--status",
    "wanted",
    type=click.Choice(["pending", "trashed", "cancelled"]),
    help="List only these.",
)
@json_option
def deletions(database: Path, wanted: str | None, as_json: bool) -> None:
    """List the pending, the trashed and the cancelled deletions, oldest first."""
    with Replica.open(database) as replica, store_of(replica) as store:
        every = map(records.deletion, replica.deletions())
        found = [record for record in every if wanted in (None, record["status"])]
        if as_json:
            print_json(found)
        elif found:
            headers = ["Deletion", "Started", "By", "Of", "State"]
            print_table(headers, (_deletion_row(store, record) for record in found))
        else:
            say(f"No {wanted or 'pending or cancelled'} deletions.")


def _deletion_row(store: Store, record: dict[str, Any]) -> list[str]:
    subject, state = records.subject(store, record), record["status"]
    if record["cancelled_by"]:
        state += f": {record['cancelled_by']}"
    elif record["expires"]:
        state += f": until {when(record['expires'])}"
    elif state == "pending":
        awaited = record["waiting_for"] + ["the trash"] * bool(reasons.kept_by(store, record["id"]))
        state += f": waiting for {', '.join(awaited)}" * bool(awaited)
    return [record["id"], when(record["started"]), record["author"], subject, state]


@click.command()
@database_argument
@click.argument("id", required=False)
@click.option("--author", metavar="MEMBER", help="List only this member's entries.")
@click.option(
    "--limit",
    type=click.IntRange(min=0),
    default=50,
    show_default=True,
    help="How many entries to list; 0 for all.",
)
@json_option
def log(database: Path, id: str | None, author: str | None, limit: int, as_json: bool) -> None:
    """List the entries that some member may still lack, the latest first.

    With an ID, only those that touch or refer to that object, or that are about that deletion.
    """
    with reading(database) as store:
        about = None if id is None else naming.find(store, id)
        found = list(islice(log_listing.latest(store, about, author), limit + 1 if limit else None))
    shown = found[: limit or None]
    if as_json:
        print_json(shown)
    elif shown:
        print_table(["Time", "Author", "Entry", "Changes"], map(_entry_row, shown))
    else:
        say("No entries. An entry leaves the log once every member has it.")
    if len(found) > len(shown):
        say("There are earlier entries: pass --limit 0 for all.", error=True)


def _entry_row(entry: log_listing.Entry) -> list[object]:
    return [when(entry.time), entry.author, entry.counter, ", ".join(map(_change, entry.changes))]


def _change(change: log_listing.Deed) -> str:
    text = f"{change.action} {change.subject}" + (f".{change.field}" if change.field else "")
    if change.count > 1:
        return f"{text} ({change.count:,} times)"
    return f"{text} {change.ids[0].hex[-8:]}" if change.ids else text


COMMANDS = [conflicts, deletions, log]
