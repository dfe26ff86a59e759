"""Coming and going through a peer: joining, rejoining, merging into its group, and leaving."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from refobjects.engine import files
from refobjects.engine.database import Database
from refobjects.errors import (
    NotAMember,
    OtherGroup,
    PeerUnavailable,
    RefObjectsError,
    SchemaMismatch,
)
from refobjects.membership import admissions, departures, kinship, snapshot
from refobjects.membership import rejoin as replaying
from refobjects.membership.identities import Identity
from refobjects.results import RejoinReport
from refobjects.store.connecting.hooks import OnConnect
from refobjects.sync.attempt import Attempt
from refobjects.sync.exchange import Progress
from refobjects.sync.peers import Peer, Sponsor


def join(
    peer: Peer,
    path: Path,
    name: str,
    token: str | None,
    fit: Callable[[Database], None] | None,
    progress: Progress | None = None,
    on_connect: OnConnect | None = None,
) -> None:
    """Writes a new member's file. `fit` may change its schema before it takes its name."""
    sponsor = _require_sponsor(peer)
    attempt = Attempt(path, name, partial(Identity.new, Database(path).context), token, progress)
    if not (attempt.resumed and path.is_file() and _has_arrived(path, attempt, on_connect)):
        with files.new_file(path) as partial_file:
            sponsor.sponsor(attempt, partial_file)
            with closing(Database.open(partial_file, on_connect=on_connect)) as fresh:
                snapshot.take_over(fresh, attempt.identity)
                if fit:
                    fit(fresh)
    with closing(Database.open(path, on_connect=on_connect)) as database:
        try:
            sponsor.confirm(database)
        except PeerUnavailable as error:
            raise PeerUnavailable(
                f"{error} {path} is complete, but the hub does not know that yet: join again, or "
                "sync, within an hour."
            ) from error
    attempt.discard()


def _has_arrived(path: Path, attempt: Attempt, on_connect: OnConnect | None) -> bool:
    with closing(Database.open(path, on_connect=on_connect)) as database, database.read() as store:
        return store.group.me == attempt.identity.member


def rejoin(
    database: Database,
    peer: Peer,
    name: str | None,
    evict: bool,
    token: str | None = None,
    progress: Progress | None = None,
) -> RejoinReport:
    sponsor = _require_sponsor(peer)
    attempt, group, former = _attempt(database, name, token, progress)
    attempt.succeed(group, former, database.context.place, evict)
    if attempt.identity.member == former:  # An earlier run was cut after it had done the work.
        report = _nothing_replayed(database, "rejoin")
    else:
        report = _replace(database, sponsor, attempt, "rejoin")
    return _conclude(database, sponsor, attempt, report)


def merge_into(
    database: Database, peer: Peer, name: str | None, token: str | None, progress: Progress | None
) -> RejoinReport:
    """A rejoin into another group. A replica that is in the peer's already only finishes up."""
    sponsor = _require_sponsor(peer)
    attempt, group, former = _attempt(database, name, token, progress)
    if is_there := sponsor.is_in(group):
        with suppress(NotAMember):  # Its admission may have lapsed since the run that was cut.
            report = _conclude(database, sponsor, attempt, _nothing_replayed(database, "merge"))
            with database.read() as store:
                if store.may_write:
                    return report
    else:
        with database.read() as store:
            stranger = kinship.Stranger.of(store, database.context)
        sponsor.examine(attempt, stranger)
    if attempt.identity.member == former:
        attempt.renew()
    attempt.succeed(group if is_there else None, former, database.context.place, False)
    return _conclude(database, sponsor, attempt, _replace(database, sponsor, attempt, "merge"))


def _attempt(
    database: Database, name: str | None, token: str | None, progress: Progress | None
) -> tuple[Attempt, bytes, int]:
    """With the replica's group and identity until now."""
    with database.read() as store:
        group, former, former_name = store.group.id, store.group.me, store.group.own.name
    path, new_identity = Path(database.path or ""), partial(Identity.new, database.context)
    return Attempt(path, name or former_name, new_identity, token, progress), group, former


def _nothing_replayed(database: Database, call: str) -> RejoinReport:
    """For a run that finds the work done. The one that did it may have left its scratch file."""
    path = Path(database.path or "")
    files.sweep(path.parent)
    kept, _ = _kept_files(path, call)
    with database.read() as store:
        return RejoinReport(store.group.own.name, kept, 0, 0, 0, {}, [])


def _conclude(
    database: Database, sponsor: Sponsor, attempt: Attempt, report: RejoinReport
) -> RejoinReport:
    try:
        sponsor.confirm(database)
        attempt.discard()
        sponsor.sync(database, attempt.progress)
    except (PeerUnavailable, SchemaMismatch):  # The report must not be lost. The next sync tells.
        return replace(report, synced=False)
    return report


def _replace(database: Database, sponsor: Sponsor, attempt: Attempt, call: str) -> RejoinReport:
    (_, kept), former = _kept_files(attempt.target, call), attempt.application.former
    # The sponsor evicts the former identity, so a file that cannot be written must fail first.
    with database.borrow() as store:
        store.begin_write()
    with files.scratch_file(attempt.target) as partial_file:
        sponsor.sponsor(attempt, partial_file)
        with closing(Database.open(partial_file, on_connect=database.on_connect)) as fresh:
            snapshot.take_over(fresh, attempt.identity)
            with fresh.read() as store:
                name, was_known = store.group.own.name, former in store.group.members
                if attempt.application.group not in (None, store.group.id):
                    raise OtherGroup(admissions.NOT_FORMER)
            done = replaying.rejoin(database, fresh, partial(snapshot.backup, database, kept))
    if attempt.application.replace and not was_known:
        # Its admission has only now come along, out of the old log, so no sponsor evicted it.
        with database.write() as writer:
            if (member := writer.store.group.members.get(former)) and member.active:
                departures.evict(writer, member)
    return RejoinReport(
        name, kept, done.created, done.edited, done.deleted, done.recreated, done.skipped
    )


def _kept_files(path: Path, call: str) -> tuple[Path, Path]:
    """Where the latest rejoin or merge put the old file, and where the next one will."""
    stem = f"{path}.before-{call}"
    free = next(n for n in count(1) if not os.path.lexists(f"{stem}-{n}"))
    return Path(f"{stem}-{max(1, free - 1)}"), Path(f"{stem}-{free}")


def leave(database: Database, peer: Peer | None) -> None:
    """A first sync proves the peer, so that a wrong address does not leave the replica half out."""
    with database.read() as store:
        active = store.group.own.active
        if store.state.dismissed:
            raise NotAMember(
                f"{store.group.own.name!r} is out of its group already. If it left, the group has "
                "heard of that. If it was evicted, it may hold unsynced work: to hand that over, "
                "call rejoin(peer), and then leave."
            )
    if active and peer:
        peer.sync(database, None)
    with database.write() as writer:
        if writer.store.group.own.active:
            departures.leave(writer)
    if peer:
        peer.sync(database, None)


def _require_sponsor(peer: Peer) -> Sponsor:
    if not isinstance(peer, Sponsor):
        raise RefObjectsError(
            "A folder or a NATS stream only carries changes, and cannot admit a member. "
            "Join, rejoin or merge through another member: its file, or the address that serves it."
        )
    return peer
