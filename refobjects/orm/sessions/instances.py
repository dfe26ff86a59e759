"""From a session's instances to the file's objects, and back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar
from uuid import UUID

from sqlalchemy import select

from refobjects.errors import RefObjectsError
from refobjects.orm import compat
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.sessions import handles
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.results import Referrer
from refobjects.store import objects
from refobjects.store.inrefs import Inref
from refobjects.store.objects import Object
from refobjects.store.store import Store

T = TypeVar("T")
_PER_QUERY = 5000


def batches(some: Sequence[T]) -> Iterator[Sequence[T]]:
    """Parts that are small enough for an IN."""
    return (some[at : at + _PER_QUERY] for at in range(0, len(some), _PER_QUERY))


def attach(session: BaseSession, instance: Any) -> None:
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


def stored(store: Store, instance: Any) -> Object:
    found = objects.one(store, store.catalog.named[instance.__tablename__].key, instance.id.bytes)
    if found is None or handles.is_outlived(compat.instance_state(instance), store, found):
        raise compat.deleted_error(instance)
    return found


def visible(store: Store, instance: Any) -> Object:
    found = stored(store, instance)
    if not found.shown:
        raise compat.deleted_error(instance)
    return found


def mapping_at(session: BaseSession, store: Store, model: int) -> Mapping:
    return session._binding.family.by_table[store.catalog.models[model].name]


def held(session: BaseSession, store: Store, model: int, id: bytes) -> Any:
    """An object's instance, if the session has one."""
    return session._loaded(mapping_at(session, store, model), UUID(bytes=id))


def load(session: BaseSession, store: Store, some: Iterable[Object]) -> list[Any]:
    """The instances of those that show."""
    shown = defaultdict(list)
    for one in some:
        if one.shown:
            shown[one.model].append(UUID(bytes=one.id))
    loaded: list[Any] = []
    for model, wanted in shown.items():
        cls = mapping_at(session, store, model).cls
        for batch in batches(wanted):
            loaded += session._load_unheard(select(cls).where(cls.id.in_(batch)))
    return loaded


def referrers(session: BaseSession, store: Store, some: Sequence[Inref]) -> list[Referrer]:
    catalog = store.catalog
    distinct = {(inref.field, inref.source.id): inref for inref in some}.values()
    loaded = {one.id: one for one in load(session, store, (inref.source for inref in distinct))}
    found = []
    for inref in distinct:
        key, field = catalog.key(inref.field)
        table, id = catalog.label(key, inref.source.id)
        found.append(Referrer(loaded.get(id), catalog.field_name(key, field), table, id))
    return found
