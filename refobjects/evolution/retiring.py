"""Letting go of what migrations have dropped, once no member uses it.

Until then a dropped column's values are parked, and a dropped reference protects its target.
References and objects go by entries, so that replicas on any revision follow. Values just go.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from refobjects.engine.database import Database
from refobjects.engine.merging import finishing
from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.evolution import late_work, usage
from refobjects.generators import delete_generator
from refobjects.generators.chunks import chunks
from refobjects.protocol.effectors import Link
from refobjects.protocol.schema import Retired, result_key
from refobjects.store import fields, local_values, objects, outrefs
from refobjects.store.catalog import QualifiedKey
from refobjects.store.store import Store

_BATCH = 50_000
_RELEASED = "released"
"""The local key of the `usage.fingerprint` at which retired keys were last released."""


def release_unused(database: Database) -> None:
    """Lets go of the dropped models and fields that no member uses any more."""
    with database.read() as store:
        done = (
            not store.catalog.schema.retired
            or not store.may_write
            or local_values.get(store, _RELEASED) == usage.fingerprint(store)
            or not unused(store)
            or _awaits_backfill(store)
        )
    while not done:
        with database.write() as writer:
            store, retired = writer.store, unused(writer.store)
            done = _release_references(writer, retired)
            if done and not late_work.may_need_old_values(store):
                _release_values(store, retired)
                if not _any_in_trash(store, retired):
                    local_values.put(store, _RELEASED, usage.fingerprint(store))


def _any_in_trash(store: Store, retired: Sequence[Retired]) -> bool:
    """Whether a restore may yet bring back an object of a dropped model."""
    models = (n for n, key in _keys(store, retired).items() if not key.field)
    left = (one.number for model in models for one in objects.of_model(store, model))
    return bool(finishing.held_by_trash(store, left))


def _awaits_backfill(store: Store) -> bool:
    """Whether a former member's work is, or may yet arrive, in need of what was dropped."""
    records = Records(store)
    unsettled = bool(records.with_backfills()) and not store.group.evictions_stable()
    return unsettled or bool(late_work.revisions(store))


def unused(store: Store) -> list[Retired]:
    """The dropped keys that no other member uses."""
    retired, records = store.catalog.schema.retired, Records(store)
    free = {r for r in {one.revision for one in retired} if not records.users(r)}
    return [one for one in retired if one.revision in free]


def _keys(store: Store, retired: Sequence[Retired]) -> dict[int, QualifiedKey]:
    dropped = {(one.model, key) for one in retired for key in (one.field, result_key(one.field))}
    keys = store.catalog.all_keys().items()
    return {n: key for n, key in keys if key in dropped or (key.model, "") in dropped}


def _release_references(writer: Writer, retired: Sequence[Retired]) -> bool:
    """Releases a batch of these keys' references or objects. Returns whether that was all."""
    store, keys = writer.store, _keys(writer.store, retired)
    if sources := outrefs.sources_in(store, keys, _BATCH):
        found = (one for one in outrefs.of(store, sources) if one.field in keys)
        drop(writer, list(islice(found, _BATCH)))
        return False
    if group := {o.number: o for o in objects.unhidden_of(store, keys, _BATCH)}:
        delete_generator.carry_out(writer, delete_generator.Plan(group))
        return False
    return True


def _release_values(store: Store, retired: Sequence[Retired]) -> None:
    heirs = {(one.model, one.field): one.successor for one in retired}
    plain = []
    for number, (model, field) in _keys(store, retired).items():
        if (model, "") in heirs:
            continue
        heir = store.catalog.fields.get(
            store.catalog.find(model, heirs.get((model, field), "")) or 0
        )
        if heir and not heir.backfilled:
            # Release 1 changed its type, and left no record of whose values nobody converted.
            fields.remove_superseded(store, number, store.catalog.number(model, heir.key))
        else:
            plain.append(number)
    fields.remove_fields(store, plain)


def drop(writer: Writer, some: Sequence[outrefs.Outref]) -> None:
    """Drops references, whether or not this revision knows their fields."""
    catalog = writer.store.catalog
    sources = objects.by_numbers(writer.store, {one.source for one in some})
    id_of = {source.number: source.id for source in sources}
    grouped = defaultdict(list)
    for one in some:
        row = one.dropped_from(id_of[one.source])
        grouped[one.field, one.target_model if one.target else one.field].append(row)
    for (field, target), rows in grouped.items():
        for part in chunks(len(rows)):
            model, many = catalog.key(target).model, catalog.is_many(field)
            writer.emit(Link(*catalog.key(field), model, many, [], rows[part]))
    writer.applier.flush()
