"""Objects whose pure causal transaction was cut for good, before their required references.

They never show, yet their other references protect targets, so `collect()` removes them. It notes
their ids, and should their author come back after all, its rejoin creates them again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from refobjects.engine.revisions import REPLAYED, Records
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
    group, catalog, records = store.group, store.catalog, Records(store)
    if not (authors := cut_off(store)) or not group.evictions_stable():
        return []
    if records.is_anyone_ahead():
        return []  # A later revision may do without a Ref that is required here.
    parked = {
        o.number: o
        for o in objects.parked_unhidden_by(store, authors)
        if o.model in catalog.models and group.is_stable(o.author, o.counter)
    }
    present = {(outref.source, outref.field) for outref in outrefs.of(store, parked)}
    lacking = []
    for found in parked.values():
        if any((found.number, field) not in present for field in _due(store, records, found)):
            lacking.append(found.number)
    return [parked[number] for number in inrefs.with_all_referrers(store, lacking, parked)]


def _due(store: Store, records: Records, found: Object) -> Iterator[int]:
    """The Refs that an object's creation had to set. It may get any other from a backfill."""
    schema, table = store.catalog.schema, store.catalog.models[found.model]
    since = {key: known.split(",") for model, key, known in schema.required if model == table.key}
    creation = found.created, (found.id, "")
    for ref in (ref for ref in table.refs if ref.required):
        if ref.key in since:
            due = all(records.is_beyond(*creation, revision) for revision in since[ref.key])
        else:
            due = store.group.members[found.author].revision == schema.revision
        if due:
            yield store.catalog.number(table.key, ref.key)


def note(store: Store, removed: Iterable[Object]) -> Note:
    earlier = notes.on_topic(store, _REMOVED).get(store.group.me, b"")
    return Note(_REMOVED, earlier + b"".join(found.id for found in removed))


def removed(group: Store, old: Store) -> dict[int, Object]:
    """The objects of an old replica that its group removed as unfinished."""
    noted = ids.unpack(b"".join(notes.on_topic(group, _REMOVED).values()))
    return {found.number: found for found in objects.by_ids(old, noted)} if noted else {}
