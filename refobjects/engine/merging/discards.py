"""Which objects a deletion takes that this member had edited, without its author knowing."""

from __future__ import annotations

from collections.abc import Collection

from refobjects.engine import marks, plain_fields
from refobjects.engine.revisions import Records
from refobjects.protocol import clocks
from refobjects.protocol.claims import Claim
from refobjects.protocol.entries import Origin
from refobjects.store import deletions, fields, objects, outrefs
from refobjects.store.merging import states
from refobjects.store.objects import Object
from refobjects.store.store import Store


def edited(store: Store, origin: Origin, group: Collection[int]) -> list[Object]:
    """Those that this member has deleted too are no loss."""
    me = store.group.me
    seen = origin.past.get(me, 0)
    if seen >= store.group.own.counter:
        return []
    found = {
        number
        for number, field, stamp in fields.all_stamps(store, group)
        if stamp.author == me and stamp.counter > seen
        if stamp.stamp >= clocks.EDITED and not clocks.is_weak(stamp.stamp)
        if plain_fields.has_values(store.catalog.key(field).field)
    }
    found |= {n for n, _, one in states.of_objects(store, group) if one.writers.get(me, 0) > seen}
    if assigned := [r for r in outrefs.of(store, group) if r.author == me and r.since > seen]:
        records = Records(store)
        kept = marks.of(store, Claim.KEPT, {outref.target for outref in assigned})
        merges = {(mark.object, mark.dot) for mark in kept}  # They only redirect a reference.
        found |= {
            outref.source
            for outref in assigned
            if not records.is_backfill(outref.dot) and (outref.target, outref.dot) not in merges
        }
    found -= {one.object for one in deletions.hidings(store, found) if one.author == me}
    return objects.by_numbers(store, sorted(found))
