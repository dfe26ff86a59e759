"""Letting go of what migrations have dropped, once no member uses it.

Until then a dropped column's values are parked, and a dropped reference protects its target.
References and objects go by entries, so that replicas on any revision follow. Values just go.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from refobjects.engine.revisions import Records
from refobjects.engine.writer import Writer
from refobjects.generators import delete_generator, edits
from refobjects.protocol.effectors import Link
from refobjects.protocol.schema import Retired
from refobjects.store import links, objects, sql
from refobjects.store.store import Store

_BATCH = 50_000


def unused(store: Store, records: Records) -> list[Retired]:
    retired = store.catalog.schema.retired
    free = {r for r in {one.revision for one in retired} if not records.users(r)}
    return [one for one in retired if one.revision in free]


def release(writer: Writer, retired: Sequence[Retired]) -> bool:
    """Releases a batch of what these keys hold. Returns whether that was all."""
    store, db = writer.store, writer.store.db
    models = {one.model for one in retired if not one.field}
    dropped = {(one.model, one.field): one.successor for one in retired}
    keys = {
        number: (model, field)
        for number, model, field in db.execute("SELECT number, model, field FROM _ro_key")
        if model in models or (model, field) in dropped
    }
    if not keys:
        return True
    listed = sql.listed(keys)
    query = f"SELECT DISTINCT source FROM _ro_outref WHERE field IN {sql.EACH} LIMIT {_BATCH}"
    if sources := [row[0] for row in db.execute(query, (listed,))]:
        outrefs = (one for one in links.outrefs(store, sources) if one.field in keys)
        drop(writer, list(islice(outrefs, _BATCH)))
        return False
    rows = db.execute(
        f"""SELECT * FROM _ro_object WHERE model IN {sql.EACH}
        AND number NOT IN (SELECT object FROM _ro_hidden) LIMIT {_BATCH}""",
        (listed,),
    )
    if group := {row[0]: objects.Object._make(row) for row in rows.fetchall()}:
        delete_generator.carry_out(writer, delete_generator.Plan(group))
        return False
    plain = []
    for number, (model, field) in keys.items():
        heir = dropped.get((model, field), "")
        if heir and model not in models and (model, heir) not in dropped:
            _forget_converted(store, number, store.catalog.number(model, heir))
        elif model not in models:
            plain.append(number)
    for table in ("_ro_parked", "_ro_stamp"):
        db.execute(f"DELETE FROM {table} WHERE field IN {sql.EACH}", (sql.listed(plain),))
    return True


def _forget_converted(store: Store, field: int, heir: int) -> None:
    """Keeps the values that nobody converted, as when their author was lost before it upgraded."""
    stamp = "(SELECT stamp FROM _ro_stamp s WHERE s.object = old.object AND s.field = {})".format
    for table in ("_ro_parked", "_ro_stamp"):
        store.db.execute(
            f"DELETE FROM {table} AS old WHERE field = ?1 "
            f"AND {stamp('?2')} > coalesce({stamp('?1')}, 0)",
            (field, heir),
        )


def drop(writer: Writer, outrefs: Sequence[links.Outref]) -> None:
    """Drops references, whether or not this revision knows their fields."""
    catalog = writer.store.catalog
    sources = objects.by_numbers(writer.store, {one.source for one in outrefs})
    id_of = {source.number: source.id for source in sources}
    grouped = defaultdict(list)
    for one in outrefs:
        row = (id_of[one.source], one.target_id, one.author, one.counter)
        grouped[one.field, one.target_model if one.target else one.field].append(row)
    for (field, target), rows in grouped.items():
        for part in edits.chunks(len(rows)):
            model, many = catalog.key(target)[0], catalog.is_many(field)
            writer.emit(Link(*catalog.key(field), model, many, [], rows[part]))
    writer.applier.flush()
