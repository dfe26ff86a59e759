"""What an old replica removed. That left no row, so it shows as what the group has and it lacks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from refobjects.engine import marks
from refobjects.engine.revisions import REPLAY, REPLAYED
from refobjects.engine.writer import Writer
from refobjects.generators import delete_generator
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.membership.rejoin.counterparts import Counterparts
from refobjects.protocol.claims import Claim
from refobjects.protocol.clocks import Dot
from refobjects.store import deletions, inrefs, notes, objects, outrefs
from refobjects.store.catalog import QualifiedKey
from refobjects.store.merging import trash
from refobjects.store.objects import Object
from refobjects.store.store import Store

_BATCH = 10_000


def _paired(old: Store, new: Store) -> Iterator[list[tuple[Object, Object | None]]]:
    """The group's undeleted objects, in batches, each with the old replica's own if it has one."""
    for theirs in objects.unhidden_batches(new, _BATCH):
        found = objects.by_ids(old, [o.id for o in theirs])
        ours = {(o.id, old.catalog.key(o.model)): o for o in found}
        yield [(o, ours.get((o.id, new.catalog.key(o.model)))) for o in theirs]


def dropped_references(old: Store, new: Store, past: CommonPast) -> list[outrefs.Outref]:
    """The group's references that the old replica had, and has dropped."""
    dropped, known = [], _drops(old, past)
    for batch in _paired(old, new):
        ours = {theirs.number: own.number for theirs, own in batch if own}
        held = defaultdict(set)
        for r in outrefs.of(old, ours.values()):
            held[r.source, old.catalog.key(r.field), r.target_id].add(r.dot)
        for r in outrefs.of(new, ours):
            cell = (ours[r.source], new.catalog.key(r.field))
            same = held.get((*cell, r.target_id), ())
            if r.since <= past.common.get(r.author, 0):
                gone = r.dot not in same
            else:  # Another replay gave it a new id, and perhaps a target that was made again.
                replayed = r.counter <= past.absorbed.get(r.author, 0)
                if not replayed and past.is_merge(*r.dot):  # It has seen only part of that work.
                    dots = known.get((*cell, r.target_id), ())
                    replayed = any(past.is_replay_of(dot, r.dot) for dot in dots)
                gone = replayed and not same and (*cell, past.copies.get(r.target_id)) not in held
            if gone:
                dropped.append(r)
    return dropped


def _drops(old: Store, past: CommonPast) -> dict[tuple[int, QualifiedKey, bytes], list[Dot]]:
    """The dots of the references that the group has had, and that undelivered work dropped."""
    rows = inrefs.dropped_after(old, past.undelivered())
    ids = {one.number: one.id for one in objects.by_numbers(old, {row.target for row in rows})}
    found = defaultdict(list)
    for row in rows:
        if row.target in ids and not past.is_undelivered(row.author, row.counter):
            cell = (row.source, old.catalog.key(row.field), ids[row.target])
            found[cell].append((row.author, row.counter))
    return found


class Again(NamedTuple):
    """A deletion to repeat."""

    group: list[Object]
    objection: str | None
    """The reason to give it up, if the group has made a claim against it."""
    period: int = 0
    """Its time in the trash."""


def deleted_groups(
    old: Store, new: Store, past: CommonPast, counterparts: Counterparts, copies: dict[bytes, int]
) -> list[Again]:
    """The group's objects that the old replica deleted, by deletion, in order.

    `copies` has the ids of the objects created again, each with its original's old number.
    """
    rows = {r.number: r for r in deletions.pending(old) if past.is_undelivered(r.author, r.counter)}
    groups: dict[int, list[Object]] = {number: [] for number in rows}
    purged = {}
    for batch in _paired(old, new):
        by_ours = defaultdict(list)
        for theirs, own in batch:
            by_ours[own.number if own else copies.get(theirs.id, 0)].append((theirs, own))
        for hiding in deletions.hidings(old, by_ours):
            if hiding.deletion in groups:
                groups[hiding.deletion] += [
                    theirs
                    for theirs, own in by_ours[hiding.object]
                    if own is None or theirs.author == new.group.me or counterparts.of(own)
                ]
        for theirs, own in batch:
            if own is None and _had_seen(past, theirs):
                purged[theirs.number] = theirs
    spared = _cancelled_since(old, new, past)
    found = [
        Again(group, _objection(new, past, group, group if len(purged) > 1 else []))
        for group in _connected(new, purged)
        if spared.isdisjoint(one.id for one in group)
    ]
    for number, group in groups.items():
        cascade = [one for one in group if one.id != rows[number].object]
        if group:
            objection = _objection(new, past, group, cascade)
            kept = trash.of(old, [number]).get(number)
            group.sort(key=lambda one: one.id != rows[number].object)
            period = kept.period if kept and not kept.emptied else 0
            found.append(Again(group, objection or _moved_out(old, new, past, cascade), period))
    return found


def _objection(
    new: Store, past: CommonPast, group: list[Object], cascade: list[Object]
) -> str | None:
    """`cascade` has those of the group that may have gone only because their parent did."""
    claimed = [(one.number, one.created, Claim.CREATED) for one in group]
    for claim in (Claim.CREATED, Claim.KEPT, Claim.EDITED, Claim.RESTORED, Claim.MOVED):
        some = cascade if claim is Claim.MOVED else group
        claimed += [
            (m.object, m.dot, claim) for m in marks.of(new, claim, (o.number for o in some))
        ]
    ids = {one.number: one.id for one in group}
    for number, dot, claim in claimed:
        seen = past.had_seen(*dot) or past.had_seen_claims(dot, ids[number])
        if dot[0] != new.group.me and not seen and _is_news(new, number, dot, claim):
            [one] = objects.by_numbers(new, [number])
            return (
                f"{new.catalog.describe(new.catalog.key(one.model).model, one.id)} was not "
                f"deleted: {new.group.name(dot[0])!r} has {claim.strip('()')} it."
            )
    return None


def _moved_out(old: Store, new: Store, past: CommonPast, cascade: list[Object]) -> str | None:
    """Finds a move that left no mark, because it was made or received on release 1."""
    ids = {one.number: one.id for one in cascade}
    held = {(ids[r.source], new.catalog.key(r.field), r.target_id) for r in outrefs.of(new, ids)}
    named = {(one.id, new.catalog.key(one.model)) for one in cascade}
    found = objects.by_ids(old, list(ids.values()))
    ours = {one.number: one.id for one in found if (one.id, old.catalog.key(one.model)) in named}
    cascading = old.catalog.cascading
    parents = [r for r in outrefs.of(old, ours) if r.field in cascading]
    deleted = deletions.hidden(old, (r.target for r in parents))
    for r in parents:
        id, key = ours[r.source], old.catalog.key(r.field)
        left = past.had_seen(r.author, r.since) and (id, key, r.target_id) not in held
        if left and r.target in deleted:
            return f"{old.catalog.describe(key.model, id)} was not deleted: the group has moved it."
    return None


def _is_news(new: Store, number: int, dot: Dot, claim: Claim) -> bool:
    """Another member's replay of a creation is no second creation, unless the id was chosen."""
    replay = dot[1] == REPLAY and notes.get(new, REPLAYED, dot[0]) is not None
    return not (replay and claim is Claim.CREATED and not marks.creation_times(new, [number]))


def _cancelled_since(old: Store, new: Store, past: CommonPast) -> set[bytes]:
    """The first objects of the deletions that the old replica took for done, and are cancelled."""
    recorded = {row.id for row in deletions.recorded(old)}
    return {
        row.object
        for row in deletions.recorded(new)
        if row.packed_cause and row.id not in recorded
        if row.counter <= past.common.get(row.author, 0)
    }


def _had_seen(past: CommonPast, theirs: Object) -> bool:
    """Whether the old replica had applied an object's creation, or the one that it replays."""
    author, counter = theirs.author, theirs.counter
    return counter <= past.common.get(author, 0) or (
        counter <= past.absorbed.get(author, 0) and theirs.id not in past.copies
    )


def _connected(store: Store, some: dict[int, Object]) -> Iterator[list[Object]]:
    """Purged deletions have left no record, so objects that refer to each other go together."""
    neighbours = defaultdict(list)
    for outref in outrefs.of(store, some):
        if outref.target in some:
            neighbours[outref.source].append(outref.target)
            neighbours[outref.target].append(outref.source)
    left = dict(some)
    while left:
        group = [left.popitem()[1]]
        for found in group:
            group += (left.pop(number) for number in neighbours[found.number] if number in left)
        yield group


def unneeded(store: Store, copies: list[Object]) -> list[Object]:
    """The copies that were made only for objects which the replay has gone on to delete."""
    left = {found.number: found for found in copies}
    for number in deletions.hidden(store, left):
        del left[number]
    level = {
        inref.target
        for inref in inrefs.live(store, left)
        if not inref.hidden_by and inref.source.number not in left
    }
    while level:
        for number in level:
            del left[number]
        level = {outref.target for outref in outrefs.of(store, level)} & left.keys()
    return list(left.values())


def delete_again(writer: Writer, group: list[Object], period: int = 0) -> str | None:
    """Deletes exactly these objects, or returns why not."""
    store, catalog = writer.store, writer.store.catalog
    hidden = deletions.hidden(store, (found.number for found in group))
    left = {found.number: found for found in group if found.number not in hidden}
    plan = delete_generator.exact_plan(store, list(left.values()))
    if isinstance(plan, inrefs.Inref):
        target, (model, field) = left[plan.target], catalog.key(plan.field)
        return (
            f"{catalog.describe(catalog.key(target.model).model, target.id)} was not deleted: "
            f"{catalog.field_name(model, field)} of {catalog.describe(model, plan.source.id)} "
            "refers to it."
        )
    if left:
        plan.period = period
        delete_generator.carry_out(writer, plan)
    return None
