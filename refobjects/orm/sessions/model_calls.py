"""What a model's methods do: deleting, merging, and asking about references."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import select

from refobjects.errors import (
    NotYetStable,
    ObjectDeleted,
    RefObjectsError,
    RefTypeError,
    RootObject,
    StillReferenced,
)
from refobjects.generators import delete_generator, edits
from refobjects.generators.delete_generator import Plan
from refobjects.inspection import conflicts
from refobjects.orm import compat
from refobjects.orm.declaring.mapping import mapping_of
from refobjects.orm.driver import capture
from refobjects.orm.sessions import handles
from refobjects.orm.sessions.base_session import BaseSession, keys
from refobjects.protocol import ids
from refobjects.protocol.claims import Claim
from refobjects.results import Deletion, Referrer
from refobjects.store import deletions, inrefs, objects, outrefs
from refobjects.store.inrefs import Inref
from refobjects.store.objects import Object
from refobjects.store.store import Store

_PER_QUERY = 5000


def delete(session: BaseSession, instances: Sequence[Any]) -> Deletion:
    """Deletes objects as one group. For those deleted already, that deletion stands."""
    for instance in instances:
        if instance not in session and not compat.is_deleted(compat.instance_state(instance)):
            _attach(session, instance)
    session._save()
    db = session._db()
    with db.attempt():
        store = db.write().store
        found = [_stored(store, instance) for instance in instances]
        if named := [(store.catalog.key(o.model).model, o.id) for o in found if o.shown]:
            for instance, stored in zip(instances, found, strict=True):
                if stored.shown:  # So that it can still be read afterwards.
                    compat.load_expired(compat.instance_state(instance))
            return delete_named(session, named)
        for row in deletions.pending_of(store, found[0].number):
            started = [deletion for deletion in db.deletions if deletion.id.bytes == row.id]
            return started[0] if started else Deletion(db.database, store, row.id, row)
        raise compat.deleted_error(instances[0])


def _attach(session: BaseSession, instance: Any) -> None:
    state = compat.instance_state(instance)
    if state.transient:
        raise RefObjectsError(
            f"This {type(instance).__name__} was never saved, so there is nothing to delete.",
            objects=[(instance.__tablename__, instance.id)],
        )
    if state.key and state.key in session.identity_map:
        session._check_attach(state)
    else:
        session.add(instance)


def delete_named(session: BaseSession, named: Sequence[tuple[str, bytes]]) -> Deletion:
    db = session._db()
    try:
        with db.generating() as writer:
            id, plan = delete_generator.delete(writer, named)
    except StillReferenced as refusal:
        refusal.referrers = _referrers(session, db.store, refusal.referrers)
        raise
    deletion = Deletion(db.database, db.store, id, deletions.by_id(db.store, id))
    deletion._uncommitted = True
    db.deletions.append(deletion)
    if len(session.identity_map):
        _forget_deleted(session, db.store, plan)
    return deletion


def _forget_deleted(session: BaseSession, store: Store, plan: Plan) -> None:
    """Brings the session's loaded objects in line with a deletion."""
    catalog, family = store.catalog, session._binding.family

    def loaded(model: int, id: bytes) -> Any:
        return session._loaded(family.by_table[catalog.models[model].name].cls, UUID(bytes=id))

    found = (loaded(o.model, o.id) for o in plan.group.values() if o.shown)
    session._mark_deleted([instance for instance in found if instance is not None])
    for inref in plan.nulled:
        if (source := loaded(inref.source.model, inref.source.id)) is not None:
            ref = catalog.references[inref.field]
            session._expire_as_written(source, [ref.name] if ref.many else [ref.name, ref.place])
    mirrors: dict[int, list[str]] = {}
    for outref in outrefs.of(store, plan.group):
        if outref.field not in mirrors and (known := catalog.references.get(outref.field)):
            mapping = family.by_table[catalog.table_name(catalog.key(outref.field).model)]
            mirrors[outref.field] = mapping.mirrors(known.name)
        if outref.target and (names := mirrors.get(outref.field)):
            target = loaded(outref.target_model, outref.target_id)
            if target is not None:
                session._expire_as_written(target, names)


def may_delete(session: BaseSession, instance: Any, ignoring: Iterable[Any]) -> bool:
    session._save()
    session._renew()
    with session._db().reading() as store:
        try:
            found = visible(store, instance)
            delete_generator.plan(store, [found], _ignored(store, ignoring))
        except (StillReferenced, NotYetStable, RootObject, ObjectDeleted):
            return False
        return store.may_write


def _ignored(store: Store, ignoring: Iterable[Any]) -> set[tuple[int, int]]:
    ignored = set()
    for one in ignoring:
        if not isinstance(one, Referrer) and not mapping_of(one):
            raise RefTypeError(f"`ignoring` takes objects or referrers, not {type(one).__name__}.")
        for source in objects.by_ids(store, [one.id.bytes]):
            field = 0
            if isinstance(one, Referrer) and one.source is not None:
                field = store.catalog.number(*keys(store, one.table, one.field))
            ignored.add((source.number, field))
    return ignored


def referrers(session: BaseSession, instance: Any) -> list[Referrer]:
    session._save()
    with session._db().reading() as store:
        return _referrers(session, store, _live_inrefs(store, instance))


def _live_inrefs(store: Store, instance: Any) -> list[Inref]:
    live = inrefs.live(store, [visible(store, instance).number])
    return [inref for inref in live if not inref.hidden_by]


def _referrers(session: BaseSession, store: Store, some: Sequence[Inref]) -> list[Referrer]:
    catalog = store.catalog
    distinct = {(inref.field, inref.source.id): inref for inref in some}.values()
    shown = defaultdict(list)
    for inref in distinct:
        if inref.source.shown:
            shown[inref.source.model].append(UUID(bytes=inref.source.id))
    loaded = {}
    for model, wanted in shown.items():
        cls = session._binding.model(catalog.models[model].name)
        for at in range(0, len(wanted), _PER_QUERY):
            query = select(cls).where(cls.id.in_(wanted[at : at + _PER_QUERY]))
            loaded.update({source.id: source for source in session.scalars(query).unique()})
    found = []
    for inref in distinct:
        key, field = catalog.key(inref.field)
        table, id = catalog.label(key, inref.source.id)
        found.append(Referrer(loaded.get(id), catalog.field_name(key, field), table, id))
    return found


def candidates(session: BaseSession, instance: Any, field: str) -> list[Any]:
    mapping = session._binding.family.by_table[instance.__tablename__]
    if field not in mapping.refs:
        raise RefTypeError(
            f"{type(instance).__name__} has no Ref called {field!r}. "
            f"Its Refs are: {', '.join(mapping.refs) or 'none'}."
        )
    session._save()
    return stored_candidates(session, instance, field)


def stored_candidates(session: BaseSession, instance: Any, field: str) -> list[Any]:
    model = instance.__mapping__.targets[field].cls
    with session._db().reading() as store:
        number = store.catalog.number(*keys(store, instance.__tablename__, field))
        found = conflicts.candidates(store, visible(store, instance).number, number)
    with session.no_autoflush:
        return [None if id == ids.NIL else session.get(model, UUID(bytes=id)) for id in found]


def merge_into(session: BaseSession, instance: Any, other: Any) -> Deletion | None:
    if type(other) is not type(instance) or other.id == instance.id:
        raise RefTypeError(f"merge_into() takes another {type(instance).__name__}.")
    if compat.instance_state(other).transient:
        session.add(other)
    elif other not in session:
        _attach(session, other)
    session._save()
    db, old, new = session._db(), instance.id.bytes, other.id.bytes
    with db.attempt():
        with db.generating() as writer:
            store = writer.store
            table = store.catalog.models[visible(store, other).model]
            sources = defaultdict(set)
            for inref in _live_inrefs(store, instance):
                known = inref.field in store.catalog.references and inref.source.shown
                if known and not inref.loose and inref.source.id != old:
                    sources[inref.field].add(inref.source.id)
            for field, some in sources.items():
                ref, key = store.catalog.references[field], store.catalog.key(field)
                edits.redirect(writer, *key, sorted(some), old, new)
                referrer = store.catalog.tables[key.model]
                for unique in (unique for unique in referrer.uniques if ref.place in unique):
                    capture.require_unique(store.db, referrer, unique, map(bytes.hex, some))
            if table.lifetime != "referenced":
                edits.claim_themselves(writer, Claim.KEPT, table.key, [new])
        deletion = None
        if table.lifetime != "referenced":
            deletion = delete_named(session, [(table.key, old)])
    everything: list[Any] = list(session.identity_map.values())
    for loaded in everything:
        if mapping := mapping_of(loaded):
            session._expire_as_written(loaded, [*mapping.fields, *mapping.refs.values()])
    return deletion


def _stored(store: Store, instance: Any) -> Object:
    found = objects.one(store, store.catalog.named[instance.__tablename__].key, instance.id.bytes)
    if found is None or handles.is_outlived(compat.instance_state(instance), store, found):
        raise compat.deleted_error(instance)
    return found


def visible(store: Store, instance: Any) -> Object:
    found = _stored(store, instance)
    if not found.shown:
        raise compat.deleted_error(instance)
    return found
