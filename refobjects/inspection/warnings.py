"""What quietly grows the file or stops data arriving, each with its remedy.

A warning is worked out from the present state, so it goes once it is no longer true. What the
next sync is likely to end is told only once it has lasted a day.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice

from refobjects.engine import outbox
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Context
from refobjects.errors import BadMessage
from refobjects.evolution import late_work
from refobjects.inspection import relay_notes
from refobjects.protocol import clocks, entries
from refobjects.protocol.clocks import moment
from refobjects.protocol.entries import Head
from refobjects.protocol.group import Group, Member
from refobjects.protocol.schema import NEWER_LIBRARY
from refobjects.store import held, local_sql, log
from refobjects.store.connecting import checkpoints
from refobjects.store.store import Store

_DAY = 24 * 3600 * 1_000_000
_SILENCE = 30 * _DAY
_NAMED = 3
_LARGE_WAL = 4 * checkpoints.LIMIT


def warnings(store: Store, context: Context) -> list[str]:
    found = list(_about_this_replica(store, context))
    if store.may_write:
        found += _laggards(store, context)
        found += _missing_entries(store, context)
        for where, note in relay_notes.every(store).items():
            found += _about_relay(store.group, context, where, note)
    return found + local_sql.warnings(store)


def some(group: Group, members: Iterable[int]) -> str:
    """The names of a few members."""
    known = group.names()
    names = sorted(repr(known[member]) for member in members)
    rest = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + rest


def _about_this_replica(store: Store, context: Context) -> Iterator[str]:
    if not store.may_write:
        yield "This replica has left or was evicted. It can be read, and can rejoin."
    if store.state.clock > context.wall() + clocks.SKEW:
        leader = store.group.name(store.state.clock_leader or store.group.me)
        yield (
            f"The clock of {leader!r} has been ahead: entries are dated up to "
            f"{moment(store.state.clock):%Y-%m-%d %H:%M} UTC. Later edits still win, but "
            "concurrent ones are not ordered by time. Check the clock there, and here."
        )
    if (size := checkpoints.wal_size(store.path)) > _LARGE_WAL:
        yield (
            f"{store.path}-wal has grown to {size / 1e6:,.0f} MB. It cannot be emptied while a "
            "session that has read stays open, in any process, or while a large transaction runs. "
            "Commit or close idle sessions, and the next commit shrinks it."
        )
    if blocked := outbox.own_header(store, context).blocked:
        yield f"Entries are waiting: upgrade to revision {blocked}."
    elif context.has_models and (needed := Records(store).outgrowing(store.catalog.schema)):
        yield f"The group has moved on: upgrade to revision {needed}."
    if store.may_write and (left := late_work.revisions(store)):
        whose = "a former member" if Records(store).unconverted() else "an older app"
        yield (
            f"Any last changes of {whose} are out of sight until revision {left[0]} "
            "converts them. Upgrade this replica again, as an app does at its start. If this "
            "warning stays, that upgrade logs which value is in the way."
        )


def _laggards(store: Store, context: Context) -> Iterator[str]:
    """The members that hold back the log, and with it any deletions."""
    group, records, now = store.group, Records(store), context.wall()
    head, names = cache(partial(_logged_head, store)), group.names()
    for member in sorted(group.others(), key=lambda member: names[member.id]):
        known = clocks.join(member.heard, group.frontier)
        behind = {a: known.get(a, 0) for a, last in group.vector.items() if known.get(a, 0) < last}
        if not behind:
            continue
        first = min((head(a, counter + 1) for a, counter in behind.items()), key=lambda h: h.time)
        lacks = sum(group.vector[author] - counter for author, counter in behind.items())
        harm = (
            f"The log keeps {lacks:,} {'entry' if lacks == 1 else 'entries'} for it, and no "
            f"deletion made since {moment(first.time):%Y-%m-%d} can finish."
        )
        if max(member.heard_at, first.time) < now - _SILENCE:
            yield (
                f"{names[member.id]!r} has not been heard from since "
                f"{moment(member.heard_at):%Y-%m-%d}. {harm} Sync it or, if it is lost, evict it."
            )
        elif first.time < now - _DAY and _is_blocked(store, records, member, first):
            yield (
                f"{names[member.id]!r} can take no more changes until it upgrades to revision "
                f"{first.needs}. {harm} Update its app and sync it, or evict it."
            )


def _logged_head(store: Store, author: int, counter: int) -> Head:
    return entries.read(log.pieces(store, author, counter))[0]


def _is_blocked(store: Store, records: Records, member: Member, head: Head) -> bool:
    """Whether an entry needs a revision, or a release, that a member is not known to have."""
    revisions = set(head.needs.removesuffix(NEWER_LIBRARY).split(","))
    revisions.intersection_update(store.catalog.schema.lineage)
    return any(
        member.id in records.users(revision)
        and (head.needs.endswith(NEWER_LIBRARY) or not records.has_reached(member.id, revision))
        for revision in revisions
    )


def _missing_entries(store: Store, context: Context) -> Iterator[str]:
    """Entries that wait for a past, a piece or a voucher; or that were reported, and never came."""
    group = store.group
    ahead = [member for member in group.others() if not group.holds(member.heard)]
    times = [*(member.heard_at for member in ahead), *_held_times(store)]
    if times and min(times) < context.wall() - _DAY:
        if outbox.own_header(store, context).blocked:
            return
        count = held.count_entries(store)
        waiting = f", and {count:,} that did cannot be applied without them" if count else ""
        source = some(group, (member.id for member in ahead)) or "the other members"
        yield (
            f"Changes from {moment(min(times)):%Y-%m-%d} or before have not all arrived{waiting}. "
            f"Sync again, or directly with {source}. Evict a member that is lost."
        )


def _held_times(store: Store) -> Iterator[int]:
    """When each author wrote the first of its entries that are held."""
    for author, counter in dict(sorted(held.begun(store), reverse=True)).items():
        with suppress(BadMessage):
            yield entries.read(islice(held.pieces(store, author, counter), 1))[0].time


def _about_relay(
    group: Group, context: Context, where: str, note: relay_notes.Note
) -> Iterator[str]:
    if lacking := group.waiting_for(note.unsent):
        yield (
            f"{where} was full at the last sync, so changes have yet to reach "
            f"{some(group, lacking)}. Sync there and here in turn, or give it more space. Evict "
            "a member that is lost."
        )
    out = {member.id for member in group.members.values() if not member.active}

    def lacks(dots: clocks.Vector) -> bool:
        return not group.holds({a: last for a, last in dots.items() if a not in out})

    if lacks(note.unread):
        yield (
            f"{where} had changes that could not be read at the last sync. Have its files kept "
            "on this device, not only online. Damaged ones are replaced when the others sync."
        )
    elif lacks(note.absent):
        yield (
            f"Other members have changes that {where} did not hold at the last sync. Sync there "
            "and here in turn. If it is full, give it more space, or evict a member that is lost."
        )
    if apart := strangers(group, context, where, note):
        yield apart


def strangers(group: Group, context: Context, where: str, note: relay_notes.Note) -> str:
    """Groups may share a relay on purpose, so this is only for one that hears from nobody."""
    others = group.others()
    if not note.strangers or any(member.heard_at > note.strangers for member in others):
        return ""
    if others and note.strangers > context.wall() - _DAY:
        return ""
    return (
        f"Nothing arrives through {where}: the other replicas that use it were created "
        "separately, so they belong to another group. To share their data, call merge_into() "
        "here, with one of their files or their hub. A relay cannot admit a member. "
        "If they are meant to be apart, sync a second member of this group there."
    )
