"""The generators of creations and edits: they check preconditions, then emit effectors.

`written` says that the ORM has already made the change in the application's tables. With
`checked=False` the objects only have to exist, so they may be parked: rejoins and migrations
need that.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from refobjects.engine import deferred
from refobjects.engine.merging import finishing
from refobjects.engine.writer import Writer
from refobjects.errors import ObjectDeleted, RefTypeError, Unreachable, WriteRefused
from refobjects.generators import acyclic, merged_edits, reachability, trash_generator
from refobjects.generators.chunks import chunks
from refobjects.protocol import claims, ids
from refobjects.protocol.claims import Claim
from refobjects.protocol.effectors import Column, Create, Link, RefColumn, Update, Value
from refobjects.protocol.schema import Reference
from refobjects.store import deletions, objects, outrefs
from refobjects.store.outrefs import Outref

Pair = tuple[bytes, bytes]
"""The ids of a source and a target. A target of `ids.NIL` is None."""


@dataclass
class NewRows:
    """New objects of one model, column by column, by field key."""

    model: str
    ids: list[bytes]
    values: dict[str, Sequence[Value]]
    refs: dict[str, Sequence[bytes]]


def reference(writer: Writer, model: str, field: str) -> Reference:
    catalog = writer.store.catalog
    return catalog.references[catalog.number(model, field)]


def create(writer: Writer, batches: Sequence[NewRows], written: bool = False) -> None:
    """Creates objects, which may refer to each other in any order and in cycles."""
    coming: defaultdict[str, set[bytes]] = defaultdict(set)
    for batch in batches:
        _require_unused(writer, batch)
        coming[batch.model].update(batch.ids)
    for batch in batches:
        for field, targets in batch.refs.items():
            ref = reference(writer, batch.model, field)
            require_targets(writer, batch.model, ref, set(targets) - coming[ref.target])
            if ref.acyclic:
                acyclic.check_new(writer.store, batch.model, field, batch.ids, targets)

    later: defaultdict[tuple[str, str], list[Pair]] = defaultdict(list)
    for batch in _targets_first(writer, batches):
        for part in chunks(len(batch.ids), batch.values.values()):
            created = batch.ids[part]
            coming[batch.model].difference_update(created)
            refs = []
            for field, column in batch.refs.items():
                ref, targets = reference(writer, batch.model, field), column[part]
                target, absent = ref.target, coming[ref.target]
                if writer.delivery == "causal" and not ref.required:
                    absent = set(targets) - {ids.NIL}
                if not absent.isdisjoint(targets):
                    pairs = zip(created, targets, strict=True)
                    later[batch.model, field] += ((s, t) for s, t in pairs if t in absent)
                    targets = [ids.NIL if id in absent else id for id in targets]
                refs.append(RefColumn(field, target, b"".join(targets)))
            columns = [Column(field, list(values[part])) for field, values in batch.values.items()]
            writer.emit(Create(batch.model, b"".join(created), columns, refs), written)
            if len(writer.store.group.members) > 1:
                claim_themselves(writer, Claim.CREATED, batch.model, ids.chosen(created))
    # Required references go first. An object that shows after a prefix then stays, since all
    # that it comes to refer to is complete.
    for model, field in sorted(later, key=lambda key: not reference(writer, *key).required):
        ref, added = reference(writer, model, field), later[model, field]
        for part in chunks(len(added)):
            writer.emit(Link(model, field, ref.target, False, added[part], []), written)
    writer.applier.flush()


def update(
    writer: Writer,
    model: str,
    edited: Sequence[bytes],
    columns: Mapping[str, Sequence[Value]],
    before: merged_edits.Before,
) -> None:
    """Logs what the ORM has written to one column, or to those of a composite.

    An object's plain fields get one stamp, and so win or lose together.
    """
    numbers = require_objects(writer, model, edited)
    claim_edited(writer, model, edited)
    if writer.store.format > 1 and len(columns) == 1:
        [(key, values)] = columns.items()
        rows = dict(zip(numbers, zip(edited, values, strict=True), strict=True))
        merged = merged_edits.update(writer, model, key, rows, before)
        plain = [row for number, row in rows.items() if number not in merged]
        edited, columns = [id for id, _ in plain], {key: [value for _, value in plain]}
    parts = chunks(len(edited), columns.values())
    for part in (
        (slice(at, at + 1) for at in range(len(edited))) if writer.delivery == "causal" else parts
    ):
        packed = b"".join(edited[part])
        updates = [
            Update(model, key, packed, list(values[part])) for key, values in columns.items()
        ]
        writer.emit_together(updates, written=True)
    writer.applier.flush()


def update_stamped(writer: Writer, writes: Iterable[deferred.Write] = ()) -> None:
    """Logs writes that bring their own stamps, if they win, and the deferred ones that are due.

    Those to hidden objects are deferred, unless the trash holds these.
    """
    store, writes = writer.store, [*deferred.load(writer.store), *writes]
    waiting = merged_edits.log_deferred(writer, writes)
    for (model, field), some in deferred.winning(store, writes).items():
        hidden = deletions.hidden(store, some)
        hidden -= finishing.held_by_trash(store, hidden)
        waiting += [some[number] for number in hidden]
        found = objects.by_numbers(store, sorted(some.keys() - hidden))
        values, stamps = (
            [some[o.number].value for o in found],
            [some[o.number].stamp for o in found],
        )
        for part in chunks(len(found), [values]):
            packed = b"".join(one.id for one in found[part])
            writer.emit(Update(model, field, packed, values[part], stamps[part]))
    deferred.save(store, waiting)
    writer.applier.flush()


def claim(writer: Writer, reason: Claim, model: str, target: str, pairs: Sequence[Pair]) -> None:
    """Cancels the concurrent deletions of the pairs' targets."""
    for part in chunks(len(pairs)):
        dot = (writer.store.group.me, writer.next_counter())
        writer.emit_together([*claims.effectors(reason, model, target, pairs[part], dot)])


def claim_themselves(writer: Writer, reason: Claim, model: str, some: Iterable[bytes]) -> None:
    claim(writer, reason, model, model, [(id, id) for id in some])


def claim_edited(writer: Writer, model: str, some: Iterable[bytes]) -> None:
    """For a user's edit of any field. It cancels concurrent deletions, if the model says so."""
    if not writer.store.catalog.tables[model].delete_wins:
        claim_themselves(writer, Claim.EDITED, model, dict.fromkeys(some))


def claim_parents(writer: Writer, model: str, ref: Reference, left: Iterable[Pair]) -> None:
    """A deletion that cascades from the parent which an object has left must not take it."""
    if ref.on_delete == "cascade":
        pairs = sorted({(source, parent) for source, parent in left if parent != ids.NIL})
        claim(writer, Claim.MOVED, model, ref.target, pairs)


def assign(
    writer: Writer,
    model: str,
    field: str,
    pairs: Sequence[Pair],
    *,
    written: bool = False,
    checked: bool = True,
    anew: bool = False,
) -> None:
    """Assigns a Ref, replacing the values seen here. Each source may appear once.

    With `anew`, it is logged even where that changes nothing.
    """
    ref = reference(writer, model, field)
    field_number = writer.store.catalog.number(model, field)
    sources = require_objects(writer, model, [source for source, _ in pairs], checked)
    seen = defaultdict(list)
    for outref in outrefs.of(writer.store, sources, field_number):
        seen[outref.source].append(outref)
    changing = [
        (source, target, seen[number])
        for (source, target), number in zip(pairs, sources, strict=True)
        if anew or ({old.target_id for old in seen[number]} or {ids.NIL}) != {target}
    ]
    require_targets(writer, model, ref, {target for _, target, _ in changing}, checked)
    if checked:
        claim_edited(writer, model, (source for source, _, _ in changing))
    if checked and ref.acyclic:
        parents = writer.applier.objects.numbers(
            writer.store.catalog.number(model), [target for _, target in pairs]
        )
        moves = dict(zip(sources, parents, strict=True))
        if breaks := acyclic.check_moves(writer.store, model, field, moves):
            assign(writer, model, field, [(id, ids.NIL) for id in breaks], checked=False)
    left = [(s, old.target_id) for s, new, olds in changing for old in olds if old.target_id != new]
    claim_parents(writer, model, ref, left)
    for part in chunks(len(changing)):
        added = [(source, target) for source, target, _ in changing[part]]
        dropped = [old.dropped_from(source) for source, _, olds in changing[part] for old in olds]
        writer.emit(Link(model, field, ref.target, False, added, dropped), written)
    if writer.delivery == "causal":  # A deletion may have seen the first claim, and not the move.
        claim_parents(writer, model, ref, left)
    writer.applier.flush()


def add(
    writer: Writer,
    model: str,
    field: str,
    pairs: Sequence[Pair],
    *,
    written: bool = False,
    checked: bool = True,
) -> None:
    """Adds elements to RefSets. One that is there gets a new reference in place of the old."""
    ref = reference(writer, model, field)
    require_targets(writer, model, ref, {target for _, target in pairs}, checked)
    for part in chunks(len(pairs)):
        seen = seen_elements(writer, model, ref, pairs[part], checked)
        # A reference added by this very entry has the id that a new one would get.
        own = (writer.store.group.me, writer.next_counter())
        kept = {(source, old.target_id) for source, old in seen if old.dot == own}
        added = [pair for pair in pairs[part] if pair not in kept]
        dropped = [old.dropped_from(source) for source, old in seen if old.dot != own]
        writer.emit(Link(model, field, ref.target, True, added, dropped), written)
    writer.applier.flush()


def remove(
    writer: Writer,
    model: str,
    field: str,
    pairs: Sequence[Pair],
    *,
    written: bool = False,
    checked: bool = True,
) -> None:
    """Drops the references seen here between these pairs, and writes nothing in their place."""
    ref = reference(writer, model, field)
    for part in chunks(len(pairs)):
        if seen := seen_elements(writer, model, ref, pairs[part], checked):
            claim_parents(writer, model, ref, ((source, old.target_id) for source, old in seen))
            dropped = [old.dropped_from(source) for source, old in seen]
            writer.emit(Link(model, field, ref.target, ref.many, [], dropped), written)
    writer.applier.flush()


def seen_elements(
    writer: Writer, model: str, ref: Reference, pairs: Sequence[Pair], checked: bool
) -> list[tuple[bytes, Outref]]:
    """The outrefs between these pairs, each with the id of its source."""
    number, source_ids = writer.store.catalog.number, [source for source, _ in pairs]
    sources = require_objects(writer, model, source_ids, checked)
    targets = writer.applier.objects.numbers(number(ref.target), [target for _, target in pairs])
    id_of = dict(zip(sources, source_ids, strict=True))
    wanted = {(source, target) for source, target in zip(sources, targets, strict=True) if target}
    found = outrefs.between(writer.store, number(model, ref.key), wanted)
    return [(id_of[old.source], old) for old in found]


def require_objects(
    writer: Writer, model: str, wanted: Sequence[bytes], checked: bool = True
) -> list[int]:
    """The numbers of objects that must be visible, or with `checked=False` must exist."""
    cache, catalog = writer.applier.objects, writer.store.catalog
    numbers = cache.numbers(catalog.number(model), wanted)
    if 0 in numbers or (checked and not cache.parked.isdisjoint(numbers)):
        for id, number in zip(wanted, numbers, strict=True):
            if not number or (checked and number in cache.parked):
                raise _missing(writer, model, id)
    return numbers


def require_targets(
    writer: Writer, model: str, ref: Reference, targets: set[bytes], checked: bool = True
) -> None:
    catalog = writer.store.catalog
    if ids.NIL in targets and (ref.required or ref.many):
        raise RefTypeError(f"{catalog.table_name(model)}.{ref.name} needs a target, not None.")
    wanted = sorted(targets - {ids.NIL})
    numbers = require_objects(writer, ref.target, wanted, checked)
    if checked and catalog.tables[ref.target].lifetime == "referenced":
        for target in reachability.unreachable(writer.store, numbers, writer.started):
            raise Unreachable(
                f"Nothing here reaches {catalog.describe(ref.target, target.id)} any more, so "
                "another replica may be deleting it. Create a new one, and refer to that.",
                objects=[catalog.label(ref.target, target.id)],
            )


def _missing(writer: Writer, model: str, id: bytes) -> Exception:
    catalog = writer.store.catalog
    known = objects.by_ids(writer.store, [id])
    found = {catalog.key(other.model).model for other in known}
    if found and model not in found:
        other = found.pop()
        return RefTypeError(
            f"{catalog.describe(other, id)} is not a {catalog.table_name(model)}.",
            objects=[catalog.label(other, id)],
        )
    told = (
        "has been deleted, or has not reached this replica. "
        "Query for an object that exists, or create a new one"
    )
    if trash_generator.recoverable(writer.store, (one.number for one in known)):
        told = "has been deleted, and is in the trash. Restore it first"
    return ObjectDeleted(
        f"{catalog.describe(model, id)} {told}.", objects=[catalog.label(model, id)]
    )


def _require_unused(writer: Writer, batch: NewRows) -> None:
    catalog = writer.store.catalog
    if ids.NIL in batch.ids:
        raise WriteRefused("The nil UUID cannot be an id. Leave `id` out to get a new one.")
    for used in objects.by_ids(writer.store, batch.ids):
        model = catalog.key(used.model).model
        deleted = bool(deletions.hidden(writer.store, [used.number]))
        until = " until that deletion is done: sync, or evict a lost member" * deleted
        if trash_generator.recoverable(writer.store, [used.number]):
            until = " while it is in the trash: restore it, or empty that"
        raise (ObjectDeleted if deleted else WriteRefused)(
            f"The id of {catalog.describe(model, used.id)}{', which was deleted,' * deleted} "
            f"cannot be used again{until}. Leave `id` out to get a new one.",
            objects=[catalog.label(model, used.id)],
        )


def _targets_first(writer: Writer, batches: Sequence[NewRows]) -> Iterator[NewRows]:
    """Orders the batches so that, cycles apart, references point backwards."""
    waiting = list(batches)
    while waiting:
        models = {batch.model for batch in waiting}
        blockers = [
            {reference(writer, batch.model, field).target for field in batch.refs}
            & models - {batch.model}
            for batch in waiting
        ]
        yield waiting.pop(min(range(len(waiting)), key=lambda at: len(blockers[at])))
