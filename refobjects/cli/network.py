"""The commands that talk to other replicas."""

from __future__ import annotations

import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from queue import Empty, SimpleQueue

import click

from refobjects.arguments import OnProgress
from refobjects.cli import records
from refobjects.cli.shared import (
    EXISTING_FILE,
    Failure,
    ca_option,
    count,
    database_argument,
    json_option,
    print_json,
    progress_bar,
    safe,
    say,
    warn,
    when,
)
from refobjects.errors import NotAMember, OtherGroup
from refobjects.replica import Replica
from refobjects.results import RejoinReport, SyncProgress, SyncReport, SyncState
from refobjects.sync import peers

TOKEN_VARIABLE = "REFOBJECTS_TOKEN"
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

_token_option = click.option(
    "--token",
    envvar=TOKEN_VARIABLE,
    help=f"The invitation, or - to read it from standard input. Default: ${TOKEN_VARIABLE}.",
)


@click.command()
@database_argument
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    help="The port to listen on; 0 takes a free one.",
)
@click.option(
    "--cert-file", type=EXISTING_FILE, help="Serve HTTPS with this certificate chain (PEM)."
)
@click.option("--key-file", type=EXISTING_FILE, help="The certificate's private key (PEM).")
@click.option("--allow-plain-http", is_flag=True, help="Serve without TLS beyond loopback.")
def serve(
    database: Path,
    host: str,
    port: int,
    cert_file: Path | None,
    key_file: Path | None,
    allow_plain_http: bool,
) -> None:
    """Serve DATABASE as a hub that other members sync with."""
    with Replica.open(database) as replica:
        server = peers.transport("http.server").Server(
            replica._database, host, port, cert_file, key_file, allow_plain_http
        )
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
        logging.getLogger("refobjects").setLevel(logging.INFO)
        server.serve_until_stopped(lambda address: say(f"Serving {replica.name!r} at {address}"))


def _duration(context: click.Context, option: click.Parameter, text: str) -> timedelta:
    match = re.fullmatch(r"([1-9][0-9]{0,5})([smhd]?)", text)
    if match is None:
        raise click.BadParameter("give a time such as 90s, 15m, 24h or 7d.")
    return timedelta(seconds=int(match[1]) * _UNITS[match[2] or "s"])


@click.command()
@database_argument
@click.option(
    "--expires",
    default="24h",
    show_default=True,
    callback=_duration,
    metavar="TIME",
    help="How long it is good for: 90s, 15m, 24h, 7d.",
)
@click.option("--revoke", is_flag=True, help="Revoke all open invitations instead.")
@json_option
def invite(database: Path, expires: timedelta, revoke: bool, as_json: bool) -> None:
    """Print a token that admits one device through the hub that serves DATABASE."""
    with Replica.open(database) as replica:
        if revoke:
            revoked = replica.revoke_invitations()
            if as_json:
                print_json({"revoked": revoked})
            else:
                say(f"Revoked {count(revoked, 'open invitation')}.")
            return
        token, until = replica.invite(expires=expires), datetime.now(UTC) + expires
    if as_json:
        print_json({"token": token, "expires": until})
    else:
        say(token)
        if sys.stdout.isatty():
            say(f"It admits one device, until {when(until)}. Keep it secret.", error=True)


def _read_token(token: str | None, required: bool) -> str:
    if token == "-" or (token is None and required):
        if sys.stdin.isatty():
            return str(click.prompt("Invitation", hide_input=True, err=True))
        if token is None:
            raise click.UsageError(f"Give the invitation with --token, or in ${TOKEN_VARIABLE}.")
        return sys.stdin.readline()
    return token or ""


@click.command()
@database_argument
@click.argument("address")
@click.option("--name", help="The new member's name. Default: the file's.")
@_token_option
@ca_option
@json_option
def join(
    database: Path,
    address: str,
    name: str | None,
    token: str | None,
    ca_file: Path | None,
    as_json: bool,
) -> None:
    """Make DATABASE a new member, through the hub at ADDRESS. Run it again to resume."""
    if re.match(r"https?:/", database.as_posix()):
        raise click.UsageError("The new database comes first, and then the hub's address.")
    token = _read_token(token, required=True)
    with _progress("Downloading") as progress:
        replica = Replica.join(
            address, database, name=name, token=token, ca_file=ca_file, progress=progress
        )
    with replica:
        state = replica.status()
    if as_json:
        print_json({"name": state.name, "path": database, "objects": state.objects})
    else:
        say(f"{database} is now the member {state.name!r}.")


@click.command()
@database_argument
@click.argument("peer")
@click.option("--watch", is_flag=True, help="Keep syncing, promptly on change, until interrupted.")
@click.option(
    "--interval",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="With --watch, the longest time between idle syncs.",
)
@ca_option
@json_option
def sync(
    database: Path,
    peer: str,
    watch: bool,
    interval: float | None,
    ca_file: Path | None,
    as_json: bool,
) -> None:
    """Exchange changes with PEER: a database, or an http(s)://, folder:// or nats:// address."""
    if interval and not watch:
        raise click.UsageError("--interval needs --watch.")
    with Replica.open(database) as replica:
        if watch:
            _watch(replica, peer, interval, ca_file, as_json)
            return
        with _progress("Syncing") as progress:
            report = replica.sync(peer, progress, ca_file=ca_file)
        if as_json:
            print_json(_record(report))
        else:
            _show(report)


def _record(report: SyncReport) -> dict[str, object]:
    return {
        "sent": report.sent,
        "received": report.received,
        "bytes_sent": report.bytes_sent,
        "bytes_received": report.bytes_received,
        "cancelled": [records.deletion(deletion) for deletion in report.cancelled],
        "conflicts": [records.conflict(conflict) for conflict in report.conflicts],
        "discarded": [{"table": table, "id": id} for table, id in report.discarded],
    }


def _show(report: SyncReport, prefix: str = "") -> None:
    say(f"{prefix}Sent {count(report.sent, 'entry', 'entries')}, received {report.received:,}.")
    if report.cancelled:
        cancelled = count(len(report.cancelled), "deletion was", "deletions were")
        say(f"{prefix}{cancelled} cancelled: see `refobjects deletions`.", style="yellow")
    if report.conflicts:
        conflicts = count(len(report.conflicts), "conflict")
        say(f"{prefix}{conflicts} arose: see `refobjects conflicts`.", style="yellow")
    for table, id in report.discarded:
        say(f"{prefix}{table} {id} was edited here, and deleted elsewhere.", style="yellow")


def _watch(
    replica: Replica, peer: str, interval: float | None, ca_file: Path | None, as_json: bool
) -> None:
    """Prints each sync that moved something, and each change between working and failing."""
    states: SimpleQueue[SyncState] = SimpleQueue()
    logging.getLogger("refobjects").setLevel(logging.ERROR)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    shown = None
    with (
        suppress(KeyboardInterrupt),
        replica.sync_in_background(peer, on_state=states.put, interval=interval, ca_file=ca_file),
    ):
        while True:
            state = _next(states)
            error, report = state.error, state.report if state.phase == "synced" else None
            if isinstance(error, OtherGroup) or (
                isinstance(error, NotAMember) and not replica.status().active
            ):
                raise Failure(str(error))
            moved = report and (report.sent or report.received)
            if state.phase == "syncing" or (shown == (state.phase, str(error)) and not moved):
                continue
            shown, now = (state.phase, str(error)), datetime.now(UTC)
            if as_json:
                line = {"time": now, "phase": state.phase, "error": error and str(error)}
                print_json({**line, **(_record(report) if report else {})}, indent=None)
            elif report:
                _show(report, f"{when(now)}  ")
            else:
                say(f"{when(now)}  {state.phase.title()}, and retrying: {error}", style="yellow")


def _next(states: SimpleQueue[SyncState]) -> SyncState:
    while True:
        with suppress(Empty):
            return states.get(timeout=1)  # On Windows an endless wait would not hear Ctrl-C.


@click.command()
@database_argument
@click.argument("peer")
@click.option("--name", help="The new member's name. Default: the former one.")
@click.option(
    "--replace", is_flag=True, help="Evict the former identity, wherever it last synced from."
)
@_token_option
@ca_option
@json_option
def rejoin(
    database: Path,
    peer: str,
    name: str | None,
    replace: bool,
    token: str | None,
    ca_file: Path | None,
    as_json: bool,
) -> None:
    """Bring an evicted, copied or restored DATABASE back through PEER, with its unsynced work."""
    token = _read_token(token, required=_is_hub(peer))
    with Replica.open(database) as replica, _progress("Rejoining") as progress:
        report = replica.rejoin(
            peer, name=name, replace=replace, token=token, ca_file=ca_file, progress=progress
        )
    _tell_of_replay(database, report, as_json)


@click.command("merge-into")
@database_argument
@click.argument("peer")
@click.option("--name", help="Its name in that group. Default: the present one.")
@_token_option
@ca_option
@json_option
def merge_into(
    database: Path,
    peer: str,
    name: str | None,
    token: str | None,
    ca_file: Path | None,
    as_json: bool,
) -> None:
    """Make DATABASE a member of PEER's group, and bring all its objects along."""
    token = _read_token(token, required=_is_hub(peer))
    with Replica.open(database) as replica, _progress("Merging") as progress:
        report = replica.merge_into(peer, token, name=name, ca_file=ca_file, progress=progress)
    _tell_of_replay(database, report, as_json)


def _is_hub(peer: str) -> bool:
    return peer.lower().startswith(("http://", "https://"))


def _tell_of_replay(database: Path, report: RejoinReport, as_json: bool) -> None:
    if not report.synced:
        warn("The peer went away, or must upgrade, so it lacks the replayed work. Sync soon.")
    if as_json:
        print_json(report)
        return
    say(f"{database} is now the member {report.name!r}. The old file is {report.old_file}.")
    created, edited = count(report.created, "new object"), count(report.edited, "edit")
    say(f"Replayed {created}, {edited} and {count(report.deleted, 'deleted object')}.")
    for old, new in report.recreated.items():
        say(f"The group had deleted {old}. It was created again as {new}.")
    for reason in report.skipped:
        warn(reason)


@click.command()
@database_argument
@click.argument("peer", required=False)
@ca_option
def leave(database: Path, peer: str | None, ca_file: Path | None) -> None:
    """Take DATABASE out of its group for good, handing its last changes to PEER."""
    with Replica.open(database) as replica:
        replica.leave(peer, ca_file=ca_file)
        if peer is None:
            say(f"{replica.name!r} has stopped writing. Keep the file until it has synced once.")
        else:
            say(f"{replica.name!r} has left, and its changes are handed over.")


@contextmanager
def _progress(description: str) -> Iterator[OnProgress]:
    with progress_bar() as bar:
        task = bar.add_task(safe(description), total=None)

        def show(now: SyncProgress) -> None:
            if now.bytes_total:
                bar.update(task, completed=now.bytes_received, total=now.bytes_total)
            else:
                bar.update(task, completed=now.sent + now.received, total=now.total)

        yield show


COMMANDS = [serve, invite, join, sync, rejoin, merge_into, leave]
