"""The generator of deletions.

- The group is the named objects and all that cascades from them. It may hold no root.
- A visible referrer outside the group refuses the deletion, unless its field is `set_null`: then
  just that reference is dropped first. A cascade does not follow a conflicted reference.
- A hidden referrer does not refuse it: the deletion relies on one that hides the referrer.
- A named `"referenced"` object must be stably unreferenced.
- It goes to the trash if a named object's model has one, for the longest of their periods.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from refobjects.engine import revisions
from refobjects.engine.merging import finishing
from refobjects.engine.writer import Writer
from refobjects.errors import NotYetStable, RootObject, StillReferenced
from refobjects.generators import cleared, edits, reachability, trash_generator, unfinished
from refobjects.protocol import clocks, ids
from refobjects.protocol.effectors import Delete, Trash
from refobjects.store import deletions, inrefs, objects
from refobjects.store.inrefs import Inref
from refobjects.store.objects import Object
from refobjects.store.store import Store

MOST_REFERRERS = 100
Ignored = Collection[tuple[int, int]]
"""(source, field) pairs to leave out of account. A field of 0 stands for all."""


@dataclass
class Plan:
    group: dict[int, Object]
    """The named objects first."""
    nulled: list[Inref] = field(default_factory=list)
    relies_on: set[bytes] = field(default_factory=set)
    period: int = 0
    """Its time in the trash, in microseconds."""


def plan(store: Store, named: Sequence[Object], ignored: Ignored = ()) -> Plan:
    """What deleting these visible objects would do. Raises if it would be refused."""
    if paper := [o for o in named if reachability.is_referenced(store, o.model)]:
        _require_stably_unreferenced(store, paper, ignored)
    made = Plan(_cascade(store, named, ignored, referenced_only=False))
    blockers = []
    for inref in _from_outside(store, made.group, ignored):
        reference = store.catalog.references.get(inref.field)
        if inref.hidden_by:
            made.relies_on.add(inref.hidden_by)
        elif reference and reference.on_delete == "set_null" and _is_plain(inref):
            made.nulled.append(inref)
        else:
            blockers.append(inref)
            if len(blockers) == MOST_REFERRERS:
                break
    if blockers:
        raise _still_referenced(store, made.group, blockers)
    return made


def exact_plan(store: Store, group: Sequence[Object]) -> Plan | Inref:
    """A plan to delete just these objects, with no delete rule, or a reference that prevents it."""
    made = Plan({found.number: found for found in group})
    for inref in _from_outside(store, made.group, ()):
        if not inref.hidden_by:
            return inref
        made.relies_on.add(inref.hidden_by)
    return made


def delete(
    writer: Writer, named: Sequence[tuple[str, bytes]], trash: bool = True
) -> tuple[bytes, Plan]:
    """Deletes (model, id) objects as one group. Returns the deletion's id and what it did."""
    by_model = defaultdict(list)
    for model, id in named:
        by_model[model].append(id)
    numbers = [n for item in by_model.items() for n in edits.require_objects(writer, *item)]
    made = plan(writer.store, objects.by_numbers(writer.store, numbers))
    if trash:
        seconds = max(writer.store.catalog.tables[model].trash or 0 for model in by_model)
        made.period = math.ceil(seconds * 1e6)
    if made.period:  # A program that is never restarted and never syncs has no other occasion.
        trash_generator.empty_expired(writer)
    return carry_out(writer, made), made


def carry_out(writer: Writer, made: Plan) -> bytes:
    key = writer.store.catalog.key
    nulled = defaultdict(list)
    for inref in made.nulled:
        nulled[key(inref.field)].append((inref.source.id, made.group[inref.target].id))
    for (model, name), pairs in nulled.items():
        edits.remove(writer, model, name, pairs)
    group = defaultdict(list)
    for found in made.group.values():
        group[found.model].append(found.id)
    salt = writer.context.rng.getrandbits(32)
    id = ids.deletion_id(writer.store.group.me, writer.next_counter(), salt)
    packed = [(key(model).model, b"".join(some)) for model, some in group.items()]
    with writer.together():
        if made.nulled and (made.period or made.relies_on or writer.store.group.others()):
            cleared.note(writer, made.group, made.nulled)
        writer.emit(Delete(id, packed, b"".join(sorted(made.relies_on))))
        if made.period:
            writer.emit(Trash(id, made.period))
    writer.applier.flush()
    return id


def collect(writer: Writer) -> int:
    """Deletes what nothing can reach again. Returns how many objects that is."""
    count = 0
    if cut := unfinished.find(writer.store):
        made = exact_plan(writer.store, cut)
        if isinstance(made, Plan):  # If not, a rejoin is finishing them.
            writer.emit(unfinished.note(writer.store, cut))
            carry_out(writer, made)
            count += len(cut)
    if garbage := reachability.garbage(writer.store):
        carry_out(writer, Plan({o.number: o for o in garbage}))
    return count + len(garbage)


def _is_plain(inref: Inref) -> bool:
    """Whether a delete rule may act on a reference: it has arrived whole, and its source shows."""
    return bool(inref.source.shown) and not inref.loose


def _is_ignored(inref: Inref, ignored: Ignored) -> bool:
    return (inref.source.number, 0) in ignored or (inref.source.number, inref.field) in ignored


def _cascade(
    store: Store, named: Sequence[Object], ignored: Ignored, referenced_only: bool
) -> dict[int, Object]:
    catalog = store.catalog
    cascading = catalog.cascading
    group = {o.number: o for o in named}
    level = list(group)
    while level and cascading:
        found = {
            inref.source.number: inref.source
            for inref in inrefs.live(store, level, cascading)
            if _is_plain(inref)
            and not inref.conflicted
            and not _is_ignored(inref, ignored)
            and (not referenced_only or reachability.is_referenced(store, inref.source.model))
        }
        level = [number for number in found if number not in group]
        group.update(found)
    for member in group.values():
        table = catalog.models[member.model]
        if table.lifetime == "root" and member.shown:
            raise RootObject(
                f"{catalog.describe(table.key, member.id)} is a root, so it is never deleted. "
                "If a cascade reaches it, point it elsewhere first; or change its lifetime.",
                objects=[catalog.label(table.key, member.id)],
            )
    return group


def _from_outside(store: Store, group: dict[int, Object], ignored: Ignored) -> Iterator[Inref]:
    for inref in inrefs.live(store, group):
        if inref.source.number not in group and not _is_ignored(inref, ignored):
            yield inref


def _require_stably_unreferenced(store: Store, named: list[Object], ignored: Ignored) -> None:
    group = _cascade(store, named, ignored, referenced_only=True)
    dots = reachability.unstable_dots(store, group.values())
    blockers = []
    for inref in _from_outside(store, group, ignored):
        row = deletions.by_id(store, inref.hidden_by) if inref.hidden_by else None
        awaited, trashed = finishing.awaited(store, row.number) if row else ({}, set())
        if row and not trashed:
            dots = clocks.join(dots, awaited)
        else:
            blockers.append(inref)
            if len(blockers) == MOST_REFERRERS:
                break
    if blockers:
        raise _still_referenced(store, group, blockers)
    if dots and store.group.others():
        model = store.catalog.key(named[0].model).model
        names = [store.group.name(member) for member in store.group.waiting_for(dots)]
        raise NotYetStable(
            f"Another replica may still refer to {store.catalog.describe(model, named[0].id)}. "
            f"Sync until there is news of {', '.join(map(repr, names)) or 'all'}, then try again.",
            objects=[store.catalog.label(model, named[0].id)],
            waiting_for=names,
        )


def _still_referenced(store: Store, group: dict[int, Object], blockers: list[Inref]) -> Exception:
    catalog, first = store.catalog, blockers[0]
    target = group[first.target]
    model, source = catalog.key(target.model).model, catalog.key(first.field)
    if first.hidden_by:
        remedy = "That object can still be restored: empty the trash first."
    elif users := revisions.users(store, source):
        remedy = (
            f"That field is dropped here, but belongs to another revision, still in use by "
            f"{', '.join(map(repr, users))}: upgrade or evict them, then sync."
        )
    elif first.field not in catalog.references and revisions.Records(store).unconverted():
        remedy = "That field is dropped, but a backfill may need it: upgrade this replica again."
    elif first.field not in catalog.references or first.source.model not in catalog.models:
        remedy = "That field belongs to another revision: upgrade, or delete from another replica."
    elif not _is_plain(first):
        remedy = "That reference has only partly arrived: sync, then try again."
    elif first.conflicted:
        remedy = "That reference is in conflict: assign it first."
    else:
        remedy = "Delete the referrers first, or point them elsewhere."
    others = len(blockers) - 1
    more = f" and {'at least ' * (others + 1 == MOST_REFERRERS)}{others} more" if others else ""
    return StillReferenced(
        f"{catalog.describe(model, target.id)} is still referred to by "
        f"{catalog.field_name(*source)} of {catalog.describe(source.model, first.source.id)}"
        f"{more}. {remedy}",
        objects=[catalog.label(model, target.id)],
        referrers=blockers,
    )
