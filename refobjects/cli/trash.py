"""The commands that list the trash, restore from it and empty it."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from uuid import UUID

import click

from refobjects.cli import records
from refobjects.cli.shared import (
    count,
    database_argument,
    json_option,
    print_json,
    say,
    short,
    store_of,
    tally,
    when,
)
from refobjects.errors import RefObjectsError
from refobjects.inspection import naming, reasons
from refobjects.replica import Replica
from refobjects.results import Deletion
from refobjects.store import deletions
from refobjects.store.store import Store


@click.command()
@database_argument
@json_option
def trash(database: Path, as_json: bool) -> None:
    """List the deletions that can be restored, oldest first, with their values."""
    with Replica.open(database) as replica, store_of(replica) as store:
        found = [
            records.deletion(one)
            | {"hides": reasons.hidden_by(store, one.id.bytes), "values": one.values}
            for one in replica.trash()
        ]
        if as_json:
            print_json(found)
            return
        for record in found:
            say(naming.describe(store, record["table"], record["object_id"]), style="bold")
            say(f"Deleted by {record['author']} at {when(record['started'])}, as {record['id']}.")
            say(f"Until {when(record['expires'])} the trash keeps {tally(record['hides'])}.")
            for name, value in record["values"].items():
                say(f"  {name} = {'(not shown)' if naming.is_private(name) else short(value)}")
            say()
    if found:
        say(f"{count(len(found), 'deletion')}. `refobjects restore` brings one back.")
    else:
        say("The trash is empty.")


@click.command()
@database_argument
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@json_option
def restore(database: Path, ids: tuple[str, ...], as_json: bool) -> None:
    """Bring back trashed deletions, each named by its id or by any of its objects'."""
    with Replica.open(database) as replica:
        named = _named(replica, ids, by_any_object=True)
        hiding = [one for one in replica.deletions() if one.status != "cancelled"]
        for deletion in named:
            deletion.restore()
        back = [one for one in hiding if one.status == "cancelled"]
        if as_json:
            print_json({"restored": list(map(records.deletion, back))})
            return
        for subject in _subjects(replica, back):
            say(f"Restored {subject}.")


@click.command()
@database_argument
@click.argument("ids", metavar="[ID...]", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Empty the whole trash.")
@json_option
def empty(database: Path, ids: tuple[str, ...], everything: bool, as_json: bool) -> None:
    """Delete trashed objects for good, on every device. This cannot be undone."""
    if bool(ids) == everything:
        raise click.UsageError("Either name what to empty, or pass --all for the whole trash.")
    with Replica.open(database) as replica:
        named = replica.trash() if everything else _named(replica, ids, by_any_object=False)
        subjects = _subjects(replica, named)
        if named:  # With none, it would take whatever has come in since.
            replica.empty_trash(*named)
        emptied = list(map(records.deletion, named))
        with store_of(replica) as store:
            kept = any(reasons.kept_by(store, one.id) for one in named)
    if as_json:
        print_json({"emptied": emptied})
        return
    for line in [f"Emptied {subject}." for subject in subjects] or ["The trash is empty."]:
        say(line)
    if kept:
        say("That finishes only once the trash holds nothing that refers to it. `why` says what.")
    elif awaited := sorted({name for record in emptied for name in record["waiting_for"]}):
        say(f"Sync with {', '.join(awaited)} to finish that.")


def _subjects(replica: Replica, some: Iterable[Deletion]) -> list[str]:
    with store_of(replica) as store:
        return [records.subject(store, records.deletion(one)) for one in some]


def _named(replica: Replica, texts: Iterable[str], by_any_object: bool) -> list[Deletion]:
    """Raises unless all are in the trash, so that a slip in one id changes nothing."""
    listed = {one.id.bytes: one for one in replica.trash()}
    with store_of(replica) as store:
        ids = [id for text in texts for id in _in_trash(store, text, listed, by_any_object)]
    return [listed[id] for id in dict.fromkeys(ids)]


def _in_trash(
    store: Store, text: str, listed: dict[bytes, Deletion], by_any_object: bool
) -> list[bytes]:
    advice = "is not in the trash. `refobjects trash` lists what is, and `why` explains this one."
    found = naming.find(store, text)
    if isinstance(found, bytes):
        if found not in listed:
            raise RefObjectsError(f"Deletion {UUID(bytes=found)} {advice}")
        return [found]
    named = naming.name(store, found)
    rows = [row for row in deletions.pending_of(store, found.number) if row.id in listed]
    if named.state != "trashed" or not rows:
        raise RefObjectsError(f"{named} {advice}")
    if ids := [row.id for row in rows if by_any_object or row.object == found.id]:
        return ids
    whole = listed[rows[0].id]
    raise RefObjectsError(
        f"{named} went to the trash with others, and can only be emptied with them. To empty "
        f"{records.subject(store, records.deletion(whole))}, name deletion {whole.id}."
    )


COMMANDS = [trash, restore, empty]
