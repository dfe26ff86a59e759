"""What a model's methods do: merging, and asking about references."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any
from uuid import UUID

from refobjects.errors import (
    NotYetStable,
    ObjectDeleted,
    RefTypeError,
    RootObject,
    StillReferenced,
)
from refobjects.generators import delete_generator, redirecting
from refobjects.inspection import conflicts
from refobjects.orm import compat
from refobjects.orm.declaring.mapping import mapping_of
from refobjects.orm.driver import capture
from refobjects.orm.sessions import deleting, instances, placed_rows
from refobjects.orm.sessions.base_session import BaseSession, keys
from refobjects.orm.sessions.instances import visible
from refobjects.protocol import ids
from refobjects.results import Deletion, Referrer
from refobjects.store import inrefs, objects
from refobjects.store.inrefs import Inref
from refobjects.store.store import Store


def may_delete(session: BaseSession, instance: Any, ignoring: Iterable[Any]) -> bool:
    session._save()
    session._renew()
    with session._db().reading() as store:
        try:
            found = visible(store, instance)
            ignored = _ignored(store, ignoring)
            session._db().blocking(lambda: delete_generator.plan(store, [found], ignored))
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
        return instances.referrers(session, store, _live_inrefs(store, instance))


def _live_inrefs(store: Store, instance: Any) -> list[Inref]:
    live = inrefs.live(store, [visible(store, instance).number])
    return [inref for inref in live if not inref.hidden_by]


def candidates(session: BaseSession, instance: Any, field: str) -> list[Any]:
    mapping = instance.__mapping__
    if field not in mapping.refs:
        raise RefTypeError(
            f"{type(instance).__name__} has no Ref called {field!r}. "
            f"Its Refs are: {', '.join(mapping.refs) or 'none'}."
        )
    session._save()
    return stored_candidates(session, instance, field)


def stored_candidates(session: BaseSession, instance: Any, field: str) -> list[Any]:
    model = instance.__mapping__.targets[field].root.cls
    with session._db().reading() as store:
        number = store.catalog.number(*keys(store, instance.__tablename__, field))
        found = conflicts.candidates(store, visible(store, instance).number, number)
    with session.no_autoflush:
        return [None if id == ids.NIL else session.get(model, UUID(bytes=id)) for id in found]


def merge_into(session: BaseSession, instance: Any, other: Any) -> Deletion | None:
    if not isinstance(other, type(instance)) or other.id == instance.id:
        raise RefTypeError(f"merge_into() takes another {type(instance).__name__}.")
    if compat.instance_state(other).transient:
        session.add(other)
    elif other not in session:
        instances.attach(session, other)
    session._save()
    db = session._db()
    with ExitStack() as attempt:
        attempt.enter_context(db.attempt())
        with db.generating() as writer:
            store, catalog = writer.store, writer.store.catalog
            table = catalog.models[(kept := visible(store, other)).model]
            for field, some in redirecting.hand_over(
                writer, visible(store, instance), kept
            ).items():
                ref, referrer = catalog.references[field], catalog.tables[catalog.key(field).model]
                for unique in (unique for unique in referrer.uniques if ref.place in unique):
                    capture.require_unique(store.db, referrer, unique, map(bytes.hex, some))
                if ref.ordered:
                    root = session._binding.family.by_table[referrer.name]
                    placed_rows.to_end(session, root, ref.name, map(bytes.hex, some))
        db.generate()
        everything: list[Any] = list(session.identity_map.values())
        for loaded in everything:
            if mapping := mapping_of(loaded):
                session._expire_as_written(loaded, [*mapping.fields, *mapping.refs.values()])
        if table.lifetime == "referenced":
            return None
        return deleting.delete_saved(session, [instance], attempt, trash=False)
