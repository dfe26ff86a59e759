"""The state of a group, as one replica knows it."""

from __future__ import annotations

from collections import defaultdict
from operator import attrgetter
from uuid import UUID

from refobjects.engine import outbox
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Context
from refobjects.protocol import clocks
from refobjects.protocol.clocks import moment
from refobjects.results import MemberStatus, Status
from refobjects.store import deletions, held, local_sql, objects
from refobjects.store.store import Store

_DAY = 24 * 3600 * 1_000_000
_SILENT_DAYS = 30
"""A member is worth a warning once it has been silent this long while a deletion waited."""


def status(store: Store, context: Context) -> Status:
    group, names = store.group, store.group.names()
    pending = sorted(deletions.pending(store), key=attrgetter("time", "author", "counter"))
    held_back = defaultdict(list)
    for row in pending:
        for awaited in group.waiting_for({row.author: row.counter}):
            held_back[awaited].append(row)
    active = store.may_write
    members = []
    for member in group.members.values():
        is_self, waiting = member.id == group.me, held_back[member.id]
        known = clocks.join(member.heard, group.frontier)
        lacks = sum(max(0, counter - known.get(a, 0)) for a, counter in group.vector.items())
        members.append(
            MemberStatus(
                name=names[member.id],
                active=active if is_self else member.active,
                is_self=is_self,
                revision=(store.catalog.schema.revision if is_self else member.revision) or None,
                last_heard=None if is_self or not member.heard_at else moment(member.heard_at),
                lacks=lacks if member.active and not is_self else 0,
                holds_back=[UUID(bytes=row.id) for row in waiting],
                holding_since=moment(waiting[0].time) if waiting else None,
            )
        )
    counts = objects.counts(store)
    return Status(
        name=names[group.me],
        active=active,
        group=UUID(bytes=group.id),
        revision=store.catalog.schema.revision or None,
        members=sorted(members, key=lambda member: (not member.active, member.name)),
        objects=counts.shown,
        parked=counts.parked,
        log_entries=sum(group.vector.values()) - sum(group.frontier.values()),
        held_entries=held.count_entries(store),
        pending_deletions=len(pending),
        warnings=_warnings(store, context, active)
        + _silences(members, context)
        + local_sql.warnings(store),
    )


def _silences(members: list[MemberStatus], context: Context) -> list[str]:
    limit = moment(max(0, context.wall() - _SILENT_DAYS * _DAY))
    return [
        f"{member.name!r} has not been heard from since {member.last_heard:%Y-%m-%d}, and keeps "
        "deletions from finishing. If it is lost, evict it."
        for member in members
        if member.last_heard and member.holding_since
        if max(member.last_heard, member.holding_since) < limit
    ]


def _warnings(store: Store, context: Context, active: bool) -> list[str]:
    warnings = []
    if not active:
        warnings.append("This replica has left or was evicted. It can be read, and can rejoin.")
    if store.state.clock > context.wall() + clocks.SKEW:
        leader = store.group.name(store.state.clock_leader or store.group.me)
        warnings.append(
            f"The clock of {leader!r} has been ahead: entries are dated up to "
            f"{moment(store.state.clock):%Y-%m-%d %H:%M} UTC. Later edits still win, but "
            "concurrent ones are not ordered by time. Check the clock there, and here."
        )
    if blocked := outbox.own_header(store, context).blocked:
        warnings.append(f"Entries are waiting: upgrade to revision {blocked}.")
    elif context.has_models and (needed := Records(store).outgrowing(store.catalog.schema)):
        warnings.append(f"The group has moved on: upgrade to revision {needed}.")
    if active and (left := Records(store).unconverted()):
        warnings.append(
            f"A former member's last changes are out of sight until revision {left[0]} converts "
            "them. Upgrade this replica again, as an app does at its start."
        )
    return warnings
