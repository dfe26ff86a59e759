"""The generators of writes to merged fields.

A write is the difference from the value that its author had loaded, which may be older than the
present one. A text's first edit carries the whole text along, unless every replica is sure to have
that very text and no other in its place.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple
from uuid import UUID

from refobjects.engine import deferred, marks
from refobjects.engine.merging import finishing, merged_fields
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.errors import WriteRefused
from refobjects.generators.chunks import chunks
from refobjects.protocol import clocks
from refobjects.protocol.claims import Claim
from refobjects.protocol.effectors import Merge, Value
from refobjects.protocol.merging import cells
from refobjects.protocol.merging.cells import Base, Hand, State
from refobjects.protocol.schema import Field, Merging
from refobjects.store import deletions, objects
from refobjects.store.merging import states
from refobjects.store.merging.states import Merged
from refobjects.store.store import Store

_GENERATED = 7
"""The version of the UUIDs that the library makes."""


class Before(NamedTuple):
    """What the ORM knows of a field's earlier values, by id."""

    held: Mapping[bytes, Value]
    """What the column held. It is needed where the field merges, and has no state yet."""
    loaded: Mapping[bytes, Value]
    """What its author had loaded, if that may be something else."""


def hand(writer: Writer) -> Hand:
    stamp = clocks.stamp(clocks.tick(writer.store.state.clock, writer.context.now()))
    return Hand(stamp, writer.opening)


def update(
    writer: Writer, model: str, key: str, new: dict[int, tuple[bytes, Value]], before: Before
) -> set[int]:
    """Logs what the ORM has written to a column. `new` has each object's id and value.

    Returns the objects that it has seen to. In the others the field is plain.
    """
    store = writer.store
    number = store.catalog.number(model, key)
    field, found = store.catalog.fields[number], states.of_field(store, number, new)
    firsts = {n: before.held[new[n][0]] for n in new if field.merged and n not in found}
    if not found and not firsts:
        return set()
    bases, author = merged_fields.bases(store, number, firsts), hand(writer)
    claimed = _made_elsewhere_too(store, firsts) if field.merged == "text" else ()
    changes: defaultdict[Merging, list[tuple[bytes, bytes]]] = defaultdict(list)
    begun, unchanged = {}, {}
    for at in sorted([*found, *firsts]):
        id, value = new[at]
        kind = found[at].kind if at in found else field.merged or "text"
        present = firsts[at] if at in firsts else cells.value(kind, found[at].state)
        loaded = before.loaded.get(id, present)
        try:
            if at in found:
                change = cells.edit(kind, found[at].state, loaded, value, author)
            else:
                shared = at not in claimed and _is_shared(field, id, bases[at])
                change = cells.first_edit(kind, bases[at], shared, loaded, value, author)
        except ValueError as error:
            raise WriteRefused(
                f"{field.name} of {store.catalog.describe(model, id)} was not written: {error}.",
                objects=[store.catalog.label(model, id)],
            ) from None
        if change is None:
            unchanged.update({at: present} if present != value else {})
            continue
        changes[kind].append((id, cells.encode(change)))
        if at in firsts:  # The column no longer has what the effector would begin from.
            begun[at] = Merged(kind, {}, cells.begun(kind, bases[at], change))
    states.put(store, number, begun)
    cache = writer.applier.objects
    merged_fields.show(store, cache, number, list(new), [id for id, _ in new.values()], unchanged)
    for kind, some in changes.items():
        _emit(writer, model, key, kind, some, written=True)
    return {*found, *firsts}


def _made_elsewhere_too(store: Store, numbers: Collection[int]) -> set[int]:
    """Those that another replica may have created as well: under a chosen id, or by a backfill."""
    found = {mark.object for mark in marks.of(store, Claim.CREATED, numbers)}
    if numbers and (records := Records(store)):
        some = objects.by_numbers(store, numbers)
        found.update(one.number for one in some if records.is_backfill(one.created))
    return found


def _is_shared(field: Field, id: bytes, held: Base) -> bool:
    """It is if the object's only creation gave it, and no app or backfill writes it whole."""
    given = not held.stamp and held.value != field.fill
    replaceable = field.was_plain or field.backfilled
    return given and not replaceable and UUID(bytes=id).version == _GENERATED


def log_deferred(writer: Writer, writes: Iterable[deferred.Write]) -> list[deferred.Write]:
    """Logs what the fields lack of these states. Returns those that wait for a hidden object.

    An edit keeps its place in time. Or what a revision makes of it would beat later edits.
    """
    store, waiting = writer.store, []
    by_field: defaultdict[tuple[str, str, Merging, bool], list[deferred.Write]] = defaultdict(list)
    for write in writes:
        if write.merging:
            is_edit = write.stamp >= clocks.EDITED
            by_field[write.model, write.field, write.merging, is_edit].append(write)
    for (model, key, kind, is_edit), some in by_field.items():
        ids = {one.number: one.id for one in objects.by_numbers(store, {w.object for w in some})}
        hidden = deletions.hidden(store, ids) - finishing.held_by_trash(store, ids)
        waiting += [write for write in some if write.object in hidden]
        found = states.of_field(store, store.catalog.number(model, key), ids)
        changes, stamps = [], []
        for write in some:
            theirs = found.get(write.object) or Merged(kind, {}, State())
            due = write.object in ids and write.object not in hidden and theirs.kind == kind
            if due and (change := cells.beyond(kind, cells.decode(write.value), theirs.state)):
                changes.append((ids[write.object], cells.encode(change)))
                stamps.append(write.stamp)
        _emit(writer, model, key, kind, changes, False, stamps if is_edit else None)
    writer.applier.merges.flush()
    return waiting


def _emit(
    writer: Writer,
    model: str,
    key: str,
    kind: Merging,
    rows: Sequence[tuple[bytes, bytes]],
    written: bool,
    stamps: list[int] | None = None,
) -> None:
    changes = [change for _, change in rows]
    for part in chunks(len(rows), [changes]):
        packed = b"".join(id for id, _ in rows[part])
        writer.emit(
            Merge(model, key, kind, packed, changes[part], stamps and stamps[part]), written
        )
