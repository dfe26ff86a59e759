"""Putting back the references that a cancelled deletion's "set_null" rules had cleared.

Whichever replica first sees the target again does it, by the record of `generators/cleared.py`.
They are made as a backfill's are: only where the Ref has no later value, and giving way to a user's
concurrent one. A source that is hidden stays in the record until it shows.
"""

from __future__ import annotations

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from refobjects.engine import deferred, marks, revisions
from refobjects.engine.writer import Writer
from refobjects.evolution import backfill_queue, retiring
from refobjects.evolution.backfill_queue import Pointer, Work
from refobjects.generators import cleared, edits
from refobjects.protocol import clocks, ids
from refobjects.protocol.claims import CLEARED, Claim
from refobjects.protocol.clocks import Dot
from refobjects.store import deletions, fields, notes, objects, outrefs
from refobjects.store.fields import Stamp
from refobjects.store.objects import Object
from refobjects.store.store import Store

_STAMP = attrgetter("stamp")


class Due(NamedTuple):
    pointers: list[Pointer]
    rest: deferred.Write
    """What remains of the record."""


class _Record(NamedTuple):
    field: int
    target: Object
    stamp: Stamp
    sources: list[cleared.Sources]


def records(store: Store, hidden: bool = False) -> Iterator[_Record]:
    """Those of the targets that are not hidden, or else of those that are."""
    for field, (_, key) in store.catalog.all_keys().items():
        if key.startswith(CLEARED):
            values = {n: value for n, value in fields.parked_column(store, field).items() if value}
            some = deletions.hidden(store, values)
            stamps = fields.stamps(store, field, some := some if hidden else values.keys() - some)
            for one in objects.by_numbers(store, some):
                yield _Record(field, one, stamps[one.number], cleared.decode(values[one.number]))


def due(store: Store) -> Iterator[Due]:
    found, latest = list(records(store)), {}
    for record in sorted([*found, *records(store, hidden=True)] if found else [], key=_STAMP):
        for one in record.sources:
            latest.update({(one.model, one.field, id): record.target for id in ids.unpack(one.ids)})
    for record in found:
        pointers, rest = _sort(store, record)
        # A Ref that was cleared of another target later has been assigned in between.
        pointers = [
            replace(one, replaces=_put_back_before(store, one, record.stamp))
            for one in pointers
            if latest[one.model, one.field, one.source] == record.target
            or store.catalog.is_many(store.catalog.number(one.model, one.field))
        ]
        if rest != record.sources:
            key, stamp = store.catalog.key(record.field), clocks.weak_stamp(record.stamp.stamp)
            yield Due(
                pointers, deferred.Write(*key, record.target.number, cleared.encode(rest), stamp)
            )


def _put_back_before(store: Store, pointer: Pointer, stamp: Stamp) -> list[Dot]:
    """The Ref's values from an earlier record, put back by a replica that lacked this one."""
    catalog, found = store.catalog, []
    field = catalog.number(pointer.model, pointer.field)
    source = not catalog.is_many(field) and objects.one(store, pointer.model, pointer.source)
    for outref in outrefs.of(store, [source.number], field) if source else ():
        stamps = fields.all_stamps(store, [outref.target])
        theirs = [one for _, f, one in stamps if catalog.key(f).field.startswith(CLEARED)]
        if theirs and max(theirs) < stamp and revisions.Records(store).is_backfill(outref.dot):
            found.append(outref.dot)
    return found


def _sort(store: Store, record: _Record) -> tuple[list[Pointer], list[cleared.Sources]]:
    catalog, pointers, rest = store.catalog, [], []
    for one in record.sources:
        if catalog.find(one.model, one.field) not in catalog.references:
            dropped = {(gone.model, gone.field) for gone in retiring.unused(store)}
            if dropped.isdisjoint({(one.model, one.field), (one.model, "")}):
                rest.append(one)  # It is left to a replica whose revision has the field.
            continue
        found = [
            source
            for source in objects.by_ids(store, ids.unpack(one.ids))
            if source.model == catalog.find(one.model)
            and (_is_replay(store, record.stamp.dot) or _is_from(store, source, one.created))
        ]
        hidden = deletions.hidden(store, (source.number for source in found))
        pointers += [
            Pointer(one.model, one.field, s.id, record.target.id)
            for s in found
            if s.number not in hidden
        ]
        if hidden:
            rest.append(replace(one, ids=b"".join(s.id for s in found if s.number in hidden)))
    return pointers, rest


def _is_from(store: Store, source: Object, created: Dot) -> bool:
    """A second creation of its id, or a rejoin's replay of the first, gives it another dot."""
    return (
        source.created == created
        or any(mark.dot == created for mark in marks.of(store, Claim.CREATED, [source.number]))
        or _is_replay(store, source.created)
    )


def _is_replay(store: Store, dot: Dot) -> bool:
    return dot[1] == revisions.REPLAY and notes.get(store, revisions.REPLAYED, dot[0]) is not None


def perform(writer: Writer) -> None:
    """Every reference in its entry gives way to a user's."""
    if found := list(due(writer.store)):
        pointers = [pointer for one in found for pointer in one.pointers]
        backfill_queue.catch_up(writer, Work(pointers=pointers))
        edits.update_stamped(writer, [one.rest for one in found])
