"""The state of a group, as one replica knows it."""

from __future__ import annotations

from collections import defaultdict
from operator import attrgetter
from uuid import UUID

from refobjects.engine.merging import finishing
from refobjects.engine.writer import Context
from refobjects.generators import trash_generator
from refobjects.inspection.warnings import warnings
from refobjects.protocol import clocks
from refobjects.protocol.clocks import moment
from refobjects.results import MemberStatus, Status
from refobjects.store import deletions, held, objects
from refobjects.store.merging import trash
from refobjects.store.store import Store


def status(store: Store, context: Context) -> Status:
    group, names = store.group, store.group.names()
    rows = sorted(deletions.pending(store), key=attrgetter("time", "author", "counter"))
    trashed = trash.of(store, (row.number for row in rows))
    pending = [row for row in rows if row.number not in trashed or trashed[row.number].emptied]
    held_back = defaultdict(list)
    for row in pending:
        dots = finishing.awaited(store, row.number)[0] if trashed else {row.author: row.counter}
        for awaited in group.waiting_for(dots):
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
        warnings=warnings(store, context),
        trashed_deletions=len(trash_generator.listed(store)) if trashed else 0,
    )
