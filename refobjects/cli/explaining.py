"""The commands that explain one object or one deletion."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any
from uuid import UUID

import click

from refobjects.cli import drawing, records
from refobjects.cli.shared import (
    count,
    database_argument,
    json_option,
    print_json,
    reading,
    say,
    store_of,
    tally,
    when,
)
from refobjects.inspection import naming, neighbourhood, reasons
from refobjects.inspection.reasons import Duplicate, NamedReference, Reasons
from refobjects.protocol.claims import Claim
from refobjects.replica import Replica
from refobjects.results import Cancellation
from refobjects.store.store import Store

_STATES = {
    "trashed": "It is in the trash.",
    "hidden": "It is deleted, and kept hidden until the deletion is done or cancelled.",
    "unknown_model": "It is parked: this revision has no model for it. Upgrade to see it.",
    "incomplete": "It is parked: what it refers to has not all arrived or cannot be shown. "
    "Sync, or upgrade.",
}


@click.command()
@database_argument
@click.argument("id")
@json_option
def why(database: Path, id: str, as_json: bool) -> None:
    """Say what keeps an object alive, or a deletion pending."""
    with Replica.open(database) as replica, store_of(replica) as store:
        found = naming.find(store, id)
        if isinstance(found, bytes):
            record = _deletion(replica, store, UUID(bytes=found))
            if as_json:
                print_json({"kind": "deletion", **record})
            else:
                _print_deletion(store, record)
            return
        explained = reasons.of_object(store, found)
        deletions = [_deletion(replica, store, one) for one in explained.deletions]
        if as_json:
            print_json({"kind": "object", **asdict(explained), "deletions": deletions})
            return
        _print_object(explained)
        for record in deletions:
            say()
            _print_deletion(store, record)


def _deletion(replica: Replica, store: Store, id: UUID) -> dict[str, Any]:
    record = records.deletion(replica.deletion(id))
    awaited = [m for m in replica.status().members if m.name in record["waiting_for"]]
    return record | {
        "last_heard": {member.name: member.last_heard for member in awaited},
        "hides": reasons.hidden_by(store, id.bytes),
        "relies_on": reasons.relied_on(store, id.bytes),
        "kept_by": reasons.kept_by(store, id),
        "emptied_by": reasons.emptied_by(store, id),
        "restorable": record["status"] == "trashed" and replica.deletion(id) in replica.trash(),
    }


def _print_deletion(store: Store, record: dict[str, Any]) -> None:
    say(f"Deletion {record['id']} is {record['status']}.", style="bold")
    if record["status"] == "done":
        say("Every member has seen it, and its objects are gone for good.")
        return
    subject = naming.describe(store, record["table"], record["object_id"])
    say(f"{record['author']} deleted {subject} at {when(record['started'])}.")
    if cause := record["cancelled_by"]:
        say(_cause(store, cause))
        say("So its objects came back. They can be deleted again once nothing refers to them.")
        return
    say(f"It hides {tally(record['hides'])}.")
    for relied in record["relies_on"]:
        say(f"It is cancelled too if deletion {relied} is, which hides a referrer.")
    if record["restorable"]:
        say(f"`refobjects restore` brings that back, until {when(record['expires'])}.")
    elif record["status"] == "trashed":
        say("It cannot be restored: another deletion takes the same objects for good.")
    else:
        _print_awaited(record)


def _cause(store: Store, cause: Cancellation) -> str:
    source = f"a since deleted {cause.source_table}"
    if cause.source_id:
        source = naming.describe(store, cause.source_table, cause.source_id)
    target = naming.describe(store, cause.target_table, cause.target_id)
    if cause.field == Claim.RESTORED:
        return f"Then {cause.author} restored {target}."
    if cause.field in (Claim.CREATED, Claim.KEPT, Claim.EDITED):
        return f"Meanwhile {cause.author} {cause.field.strip('()')} {target}."
    if cause.field == Claim.MOVED:
        return f"Meanwhile {cause.author} moved {source}{f' out of {target}' * (source != target)}."
    return f"Meanwhile {cause.author} pointed {cause.field} of {source} at {target}."


def _print_awaited(record: dict[str, Any]) -> None:
    if record["emptied_by"]:
        say(f"{record['emptied_by']} has emptied it from the trash.")
    for trashed in record["kept_by"]:
        say(f"It is kept while deletion {trashed} is in the trash, since a restore would need it.")
    for member, heard in record["last_heard"].items():
        say(
            f"It waits for {member}, "
            + (f"last heard at {when(heard)}." if heard else "not heard from yet.")
        )
    if record["kept_by"]:
        say("`refobjects empty` lets it finish sooner.")
    else:
        say("Sync to finish it, or evict a member that is lost.")


def _print_object(found: Reasons) -> None:
    say(found.object, style="bold")
    if found.verdict in _STATES:
        say(_STATES[found.verdict])
    elif found.verdict == "root" and found.root == found.object:
        say("It is a root, and is never deleted.")
    elif found.verdict == "root":
        say(f"It cannot be deleted: the cascade would take {found.root}, which is a root.")
    elif found.verdict == "not_yet_stable":
        say("Nothing here refers to it, but another replica still may.")
        say(
            f"It can be deleted or collected after news of {', '.join(found.waiting_for) or 'all'}."
        )
    elif found.verdict == "referred_to":
        number = "at least " * found.more_blockers + count(len(found.blockers), "reference")
        say(f"It is kept alive by {number}:")
        for link in found.blockers:
            say(f"  {_blocker(link, found)}")
    else:
        say("Nothing keeps it alive: it can be deleted.")
        if found.cascade:
            say(f"That would cascade to {tally(found.cascade)}.")
        if found.cleared:
            say(f"That would clear {count(found.cleared, 'reference')}.")
    if len(found.reached_by) > 1:
        say(f"It is reached from {found.reached_by[0].source}:")
        for link in found.reached_by:
            say(f"  {link.field} -> {link.target}")
    elif (
        found.lifetime == "referenced" and found.object.state == "visible" and not found.reached_by
    ):
        say("Nothing reaches it, so `refobjects collect` takes it once every member knows that.")
    if found.restored_by:
        say(f"{found.restored_by} has brought it back from the trash.")
    for link in found.cycles:
        say(f"Its {link.field} shows None until it is assigned: {link.target} would close a cycle.")
    for duplicate in found.duplicates:
        _print_duplicate(duplicate)


def _print_duplicate(same: Duplicate) -> None:
    say(f"By their {', '.join(same.fields)}, these are to be merged into {same.kept}:")
    for other in same.others:
        say(f"  {other}")
    if same.needs_upgrade:
        say("That waits: a member is on a later revision, which may allow duplicates. Upgrade.")
    for one in same.unsettled:
        say(f"That waits for {one}: an older app wrote it, and its value may not be its own yet.")
    for link in same.obstacles:
        say(f"That waits for {link.field} of {link.source}, which cannot be redirected here.")
    if not (same.needs_upgrade or same.unsettled or same.obstacles):
        say("The next sync does that.")


def _blocker(link: NamedReference, found: Reasons) -> str:
    text = f"{link.field} of {link.source}"
    if link.target != found.object:
        text += f", to {link.target}, which would be deleted with it"
    if link.on_delete is None:
        return f"{text} (a field of another revision)"
    return text + (" (hidden by a cycle)" if link.cycle else " (in conflict)" * link.conflicted)


@click.command()
@database_argument
@click.argument("id")
@click.option(
    "--format",
    "language",
    type=click.Choice(["mermaid", "dot"]),
    default="mermaid",
    show_default=True,
    help="The language of the drawing.",
)
@click.option(
    "--depth",
    type=click.IntRange(min=0),
    default=2,
    show_default=True,
    help="How many references to follow from the object, in either direction.",
)
@click.option(
    "--limit",
    type=click.IntRange(min=1),
    default=50,
    show_default=True,
    help="The most objects to draw.",
)
@json_option
def graph(database: Path, id: str, language: str, depth: int, limit: int, as_json: bool) -> None:
    """Draw the references around an object, marking the hidden and the conflicted."""
    with reading(database) as store:
        drawn = neighbourhood.around(store, naming.find_object(store, id), depth, limit)
    if as_json:
        print_json(drawn)
        return
    for line in drawing.dot(drawn) if language == "dot" else drawing.mermaid(drawn):
        say(line)
    if drawn.truncated:
        say(f"Only the nearest {limit:,} objects are drawn: raise --limit for more.", error=True)


COMMANDS = [why, graph]
