"""Listing the work of which a rejoin cannot tell whether the group has had it, and leaves out."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator

from refobjects.engine import plain_fields
from refobjects.membership.rejoin.common_past import CommonPast
from refobjects.membership.rejoin.counterparts import Counterparts
from refobjects.protocol.effectors import Value
from refobjects.store import fields, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.store import Store

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 200


def listed(old: Store, new: Store, past: CommonPast, counterparts: Counterparts) -> Iterator[str]:
    """The objects that the doubtful entries touch, on either side, where the sides differ."""
    named = _touched(old, past) | _touched(new, past)
    for model, id in sorted(named):
        ours = objects.one(old, model, id)
        if ours is None:
            yield told(new, model, id, "whether this replica has deleted it")
        elif not past.is_undelivered(*ours.created):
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


def _touched(store: Store, past: CommonPast) -> set[tuple[str, bytes]]:
    since = {author: past.common[author] for author in past.doubtful}
    edited = {edit.object for edit in fields.edits_after(store, since)}
    later = [*objects.created_after(store, since), *outrefs.sources_set_after(store, since)]
    found = objects.by_numbers(store, edited.union(later))
    numbers = [one.number for one in found]
    writes = [(one.number, one.created) for one in found]
    writes += [(number, stamp.dot) for number, _, stamp in fields.all_stamps(store, numbers)]
    writes += [(outref.source, outref.dot) for outref in outrefs.of(store, numbers)]
    touched = {n for n, (a, c) in writes if since.get(a, c) < c <= past.doubtful.get(a, 0)}
    return {(store.catalog.key(one.model).model, one.id) for one in found if one.number in touched}


def _values(store: Store, one: Object) -> dict[str, Value]:
    return plain_fields.read(store, [one])[one.number]


def _targets(store: Store, source: Object) -> set[tuple[object, bytes]]:
    return {(store.catalog.key(r.field), r.target_id) for r in outrefs.of(store, [source.number])}
