"""Objects whose pure causal transaction was cut for good, before their required references.

They never show, yet their other references protect targets, so `collect()` removes them. It notes
their ids, and should their author come back after all, its rejoin creates them again.
"""

from __future__ import annotations

from collections.abc import Iterable

from refobjects.engine.revisions import REPLAYED
from refobjects.protocol import ids
from refobjects.protocol.effectors import Note
from refobjects.store import inrefs, notes, objects, outrefs
from refobjects.store.objects import Object
from refobjects.store.store import Store

_REMOVED = "unfinished"


def cut_off(store: Store) -> set[int]:
    """The members whose transactions may have been cut for good."""
    gone = {member.id for member in store.group.members.values() if not member.active}
    return gone | notes.on_topic(store, REPLAYED).keys()


def find(store: Store) -> list[Object]:
    """The unfinished objects, with those that cannot show without them."""
    group, catalog = store.group, store.catalog
    authors = [m for m in cut_off(store) if group.members[m].revision == catalog.schema.revision]
    if not authors or not group.evictions_stable():
        return []
    parked = {
        o.number: o
        for o in objects.parked_unhidden_by(store, authors)
        if o.model in catalog.models and group.is_stable(o.author, o.counter)
    }
    present = {(outref.source, outref.field) for outref in outrefs.of(store, parked)}
    lacking = []
    for found in parked.values():
        table = catalog.models[found.model]
        required = [catalog.number(table.key, ref.key) for ref in table.refs if ref.required]
        if any((found.number, field) not in present for field in required):
            lacking.append(found.number)
    return [parked[number] for number in inrefs.with_all_referrers(store, lacking, parked)]


def note(store: Store, removed: Iterable[Object]) -> Note:
    earlier = notes.on_topic(store, _REMOVED).get(store.group.me, b"")
    return Note(_REMOVED, earlier + b"".join(found.id for found in removed))


def removed(group: Store, old: Store) -> dict[int, Object]:
    """The objects of an old replica that its group removed as unfinished."""
    noted = ids.unpack(b"".join(notes.on_topic(group, _REMOVED).values()))
    return {found.number: found for found in objects.by_ids(old, noted)} if noted else {}
