"""Listing the work of which a rejoin cannot tell whether the group has had it, and leaves out."""

from __future__ import annotations

import reprlib
from collections.abc import Collection, Iterable, Iterator

from refobjects.engine import plain_fields
from refobjects.membership.rejoin import removed_work
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.membership.rejoin.counterparts import Counterparts
from refobjects.protocol.effectors import Value
from refobjects.store import deletions, fields, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.store import Store

_Name = tuple[str, bytes]
"""A model's key and an id."""
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 200


def listed(
    old: Store, new: Store, past: CommonPast, counterparts: Counterparts, kept: Collection[bytes]
) -> Iterator[str]:
    """The objects that the doubtful entries touch, on either side, where the sides differ.

    `kept` has the ids of those that the replay creates as the old replica has them.
    """
    if not past.doubtful:
        return
    deleted = _deleted(old, past)
    named = deleted | _touched(old, past) | _touched(new, past)
    if not past.undelivered():  # Or else the replay sees to these.
        named |= _taken_from(old, new, past, counterparts)
    for model, id in sorted(named):
        ours = objects.one(old, model, id)
        if ours is None:
            yield told(new, model, id, "whether this replica has deleted it")
        elif not (id in kept or past.is_undelivered(*ours.created)):
            if (model, id) in deleted and counterparts.survives(ours):
                yield told(old, model, id, "whether the group has had its deletion")
            other = counterparts.of(ours)
            own, shown = _values(old, ours), _values(new, other.theirs) if other else {}
            differing = {key: value for key, value in own.items() if shown.get(key, ...) != value}
            if differing or not other or _targets(old, ours) != _targets(new, other.theirs):
                yield told(old, model, id, "whether the group has had its changes", differing)


def told(
    store: Store, model: str, id: bytes, doubt: str, values: dict[str, Value] | None = None
) -> str:
    name = store.catalog.field_name
    had = ", ".join(f"{name(model, key)} = {_SHORT.repr(v)}" for key, v in (values or {}).items())
    return (
        f"{store.catalog.describe(model, id)} stays as the group has it: the rejoin cannot tell "
        f"{doubt}.{f' The old file has {had}.' if had else ''}"
    )


def _touched(store: Store, past: CommonPast) -> set[_Name]:
    since = {author: past.common[author] for author in past.doubtful}
    edited = {edit.object for edit in fields.edits_after(store, since)}
    later = [*objects.created_after(store, since), *outrefs.sources_set_after(store, since)]
    found = objects.by_numbers(store, edited.union(later))
    numbers = [one.number for one in found]
    writes = [(one.number, one.created) for one in found]
    writes += [(number, stamp.dot) for number, _, stamp in fields.all_stamps(store, numbers)]
    writes += [(outref.source, outref.dot) for outref in outrefs.of(store, numbers)]
    touched = {n for n, (a, c) in writes if since.get(a, c) < c <= past.doubtful.get(a, 0)}
    return _names(store, (one for one in found if one.number in touched))


def _deleted(old: Store, past: CommonPast) -> set[_Name]:
    doubtful = [
        row.number
        for row in deletions.pending(old)
        if past.common.get(row.author, 0) < row.counter <= past.doubtful.get(row.author, 0)
    ]
    return _names(old, objects.by_numbers(old, deletions.groups(old, doubtful)))


def _taken_from(old: Store, new: Store, past: CommonPast, counterparts: Counterparts) -> set[_Name]:
    """The group's objects that the old replica has purged, or dropped a reference of."""
    sources = {outref.source for outref in removed_work.dropped_references(old, new, past)}
    groups = removed_work.deleted_groups(old, new, past, counterparts, {})
    purged = (one for group, *_ in groups for one in group)
    return _names(new, [*objects.by_numbers(new, sources), *purged])


def _names(store: Store, some: Iterable[Object]) -> set[_Name]:
    return {(store.catalog.key(one.model).model, one.id) for one in some}


def _values(store: Store, one: Object) -> dict[str, Value]:
    return plain_fields.read(store, [one])[one.number]


def _targets(store: Store, source: Object) -> set[tuple[object, bytes]]:
    return {(store.catalog.key(r.field), r.target_id) for r in outrefs.of(store, [source.number])}
