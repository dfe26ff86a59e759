"""The entries in the log, summed up by what they did to which table and field."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from uuid import UUID

from refobjects.engine import plain_fields
from refobjects.errors import RefObjectsError
from refobjects.protocol import entries, ids
from refobjects.protocol.claims import CLAIMS
from refobjects.protocol.clocks import moment
from refobjects.protocol.effectors import (
    Admit,
    Create,
    Delete,
    Effector,
    Evict,
    Link,
    Note,
    Step,
    Update,
)
from refobjects.store import log
from refobjects.store.store import Store

Action = Literal[
    "create", "update", "link", "unlink", "protect", "release", "delete", "admit", "evict", "note"
]
"""In pure causal delivery a link is preceded by "protect", and an unlink followed by "release".

A claim is a "protect" too.
"""
IDS_LISTED = 20
_Step = tuple[Action, str, str | None, list[bytes]]


@dataclass
class Deed:
    action: Action
    subject: str
    """A table; or a member's name, or a note's topic."""
    field: str | None
    count: int
    ids: list[UUID]
    """The first objects that it touched."""


@dataclass(frozen=True)
class Entry:
    author: str
    counter: int
    time: datetime
    revision: str | None
    changes: list[Deed]


def latest(store: Store, about: bytes | None = None, by: str | None = None) -> Iterator[Entry]:
    """The entries, the last applied first: all, or those that name an object or refer to it."""
    names = store.group.names()
    if by is not None and by not in names.values():
        known = ", ".join(map(repr, sorted(names.values())))
        raise RefObjectsError(f"No member is called {by!r}. The members are {known}.")
    for author, counter, *_ in reversed(log.all_entries(store)):
        if by not in (None, names[author]):
            continue
        head, effectors = entries.read(log.pieces(store, author, counter))
        changes: dict[tuple[Action, str, str | None], Deed] = {}
        relevant = about is None
        for effector in effectors:
            relevant = relevant or about in _mentioned(effector)
            for action, subject, name, touched in _deeds(store, effector):
                key = action, subject, name
                deed = changes.setdefault(key, Deed(*key, 0, []))
                deed.count += len(touched) or 1
                deed.ids += (UUID(bytes=id) for id in touched[: IDS_LISTED - len(deed.ids)])
        if relevant:
            revision = head.revision or None
            yield Entry(names[author], counter, moment(head.time), revision, [*changes.values()])


def _deeds(store: Store, effector: Effector) -> Iterator[_Step]:
    table, field_name = store.catalog.table_name, store.catalog.field_name
    if isinstance(effector, Create):
        yield "create", table(effector.model), None, ids.unpack(effector.ids)
    elif isinstance(effector, Update):
        name = field_name(effector.model, effector.field)
        if plain_fields.has_values(effector.field):
            yield "update", table(effector.model), name, ids.unpack(effector.ids)
    elif isinstance(effector, Link) and effector.field in CLAIMS:
        if effector.added:
            yield (
                "protect",
                table(effector.target_model),
                effector.field,
                [t for _, t in effector.added],
            )
    elif isinstance(effector, Link):
        name = field_name(effector.model, effector.field)
        for action, sources in _link_deeds(effector):
            if sources:
                yield action, table(effector.model), name, sources
    elif isinstance(effector, Delete):
        for model, packed in effector.objects:
            yield "delete", table(model), None, ids.unpack(packed)
    elif isinstance(effector, Admit):
        yield "admit", effector.name, None, []
    elif isinstance(effector, Evict):
        yield "evict", store.group.name(effector.member), None, []
    elif isinstance(effector, Note):
        yield "note", effector.topic, None, []


def _link_deeds(link: Link) -> Iterator[tuple[Action, list[bytes]]]:
    """A reference that an assignment replaced is no deed of its own."""
    assigned = {(source, target) if link.many else source for source, target in link.added}
    removed = [
        source
        for source, target, _, _ in link.dropped
        if ((source, target) if link.many else source) not in assigned
    ]
    linked = [source for source, target in link.added if target != ids.NIL]
    yield "protect" if link.step is Step.ADD_INREF else "link", linked
    cleared = [source for source, target in link.added if target == ids.NIL]
    yield "release" if link.step is Step.DROP_INREF else "unlink", removed + cleared


def _mentioned(effector: Effector) -> list[bytes]:
    if isinstance(effector, Create):
        return ids.unpack(effector.ids + b"".join(ref.targets for ref in effector.refs))
    if isinstance(effector, Update):
        return ids.unpack(effector.ids)
    if isinstance(effector, Link):
        dropped = [(source, target) for source, target, _, _ in effector.dropped]
        return [id for pair in effector.added + dropped for id in pair]
    if isinstance(effector, Delete):
        return ids.unpack(effector.id + b"".join(packed for _, packed in effector.objects))
    return []
