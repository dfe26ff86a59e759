"""The commands that look after one replica and its group."""

from __future__ import annotations

from pathlib import Path

import click

from refobjects.cli.shared import (
    ca_option,
    count,
    database_argument,
    json_option,
    print_json,
    print_table,
    say,
    warn,
    when,
)
from refobjects.replica import Replica
from refobjects.results import MemberStatus


@click.command()
@database_argument
@json_option
def status(database: Path, as_json: bool) -> None:
    """Show the members, what each lacks, and who holds back which deletions."""
    with Replica.open(database) as replica:
        state = replica.status()
    if as_json:
        print_json(state)
        return
    say(f"{state.name}, in group {state.group}", style="bold")
    say(f"Revision:   {state.revision or 'none'}")
    say(f"Objects:    {state.objects:,} visible, {state.parked:,} hidden or parked")
    say(f"Log:        {count(state.log_entries, 'entry', 'entries')}, {state.held_entries:,} held")
    trashed = f", {state.trashed_deletions:,} in the trash" * bool(state.trashed_deletions)
    say(f"Deletions:  {state.pending_deletions:,} pending{trashed}")
    say()
    print_table(
        ["Member", "State", "Revision", "Last heard", "Lacks", "Holds back"],
        map(_member_row, state.members),
    )
    if any(member.holds_back for member in state.members):
        say()
        say(
            "`refobjects deletions` lists them. Sync with those members, or evict one that is lost."
        )
    for warning in state.warnings:
        warn(warning)


def _member_row(member: MemberStatus) -> list[str]:
    state = "active" if member.active else "evicted or left"
    held = f"{count(len(member.holds_back), 'deletion')} since {when(member.holding_since)}"
    return [
        member.name,
        f"{state} (this replica)" if member.is_self else state,
        member.revision or "-",
        when(member.last_heard) or ("-" if member.is_self else "never"),
        count(member.lacks, "entry", "entries") if member.lacks else "-",
        held if member.holds_back else "-",
    ]


@click.command()
@database_argument
@click.option("--against", metavar="PEER", help="Name the objects that differ on this member, too.")
@ca_option
@json_option
def check(database: Path, against: str | None, ca_file: Path | None, as_json: bool) -> None:
    """Verify every invariant. The exit status is 1 if one is violated."""
    with Replica.open(database) as replica:
        problems = replica.check(against, ca_file=ca_file)
    if as_json:
        print_json({"sound": not problems, "problems": problems})
    elif problems:
        for problem in problems:
            say(problem)
        say(
            f"{database} has {count(len(problems), 'problem')}. "
            "Where no remedy is named, keep a copy, and clone a new replica from a sound member.",
            style="red",
        )
    else:
        say(
            f"{database} is sound{f', and agrees with {against}' if against else ''}.",
            style="green",
        )
    if problems:
        raise click.exceptions.Exit(1)


@click.command()
@database_argument
@click.argument("new", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--name", help="The new member's name. The default is that of its file.")
@json_option
def clone(database: Path, new: Path, name: str | None, as_json: bool) -> None:
    """Admit a new member, and write its replica to NEW."""
    with Replica.open(database) as replica, replica.clone(new, name=name) as newcomer:
        state = newcomer.status()
    if as_json:
        print_json({"name": state.name, "path": new, "objects": state.objects})
    else:
        say(f"Admitted {state.name}: {new} holds {count(state.objects, 'object')}.")


@click.command()
@database_argument
@click.argument("copy", type=click.Path(dir_okay=False, path_type=Path))
def backup(database: Path, copy: Path) -> None:
    """Write a consistent COPY of the whole file, which may be in use. It is no new member."""
    with Replica.open(database) as replica:
        replica.backup(copy)
    say(f"Wrote {copy}. If you restore it, bring it back into its group with `refobjects rejoin`.")


@click.command()
@database_argument
@click.argument("member")
@json_option
def evict(database: Path, member: str, as_json: bool) -> None:
    """Stop waiting for a lost MEMBER. It can come back with `rejoin`."""
    with Replica.open(database) as replica:
        before = replica.status()
        replica.evict(member)
        after = replica.status()
    done = before.pending_deletions - after.pending_deletions
    others = [one.name for one in after.members if one.active and not one.is_self]
    if as_json:
        print_json({"evicted": member, "deletions_done": done, "to_tell": others})
        return
    say(f"Evicted {member}. Its unsynced work is kept on it, and returns if it rejoins.")
    if done > 0:
        say(f"That finished {count(done, 'deletion')}.")
    if others:
        say(f"Sync to tell {', '.join(others)}. Deletions go on once they all know.")


@click.command()
@database_argument
@json_option
def collect(database: Path, as_json: bool) -> None:
    """Delete the "referenced" objects that nothing can reach again."""
    with Replica.open(database) as replica:
        collected = replica.collect()
    if as_json:
        print_json({"collected": collected})
    else:
        say(f"Collected {count(collected, 'object')}.")


COMMANDS = [status, check, clone, backup, evict, collect]
