"""The entries in the log, summed up by what they did to which table and field."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from uuid import UUID

from refobjects.engine import marks, plain_fields
from refobjects.errors import RefObjectsError
from refobjects.protocol import entries, ids
from refobjects.protocol.claims import CLAIMS, CLEARED, Claim
from refobjects.protocol.clocks import Dot, moment
from refobjects.protocol.effectors import (
    Admit,
    Create,
    Delete,
    Effector,
    Empty,
    Evict,
    Link,
    Merge,
    Note,
    Restore,
    Step,
    Trash,
    Update,
)
from refobjects.store import deletions, log
from refobjects.store.objects import Object
from refobjects.store.store import Store

Action = Literal[
    "create", "update", "merge", "link", "unlink", "protect", "release",
    "delete", "trash", "empty", "restore", "admit", "evict", "note",
]  # fmt: skip
"""In pure causal delivery a link is preceded by "protect", and an unlink followed by "release".

A claim is a "protect" too.
"""
IDS_LISTED = 20
_OF_DELETIONS: dict[type, Action] = {Trash: "trash", Empty: "empty", Restore: "restore"}
"""These go by the first object of each deletion."""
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


def latest(
    store: Store, about: Object | bytes | None = None, by: str | None = None
) -> Iterator[Entry]:
    """The entries, the last applied first: all, or those about an object or a deletion."""
    wanted, restores = _traces(store, about) if about else (set(), set())
    names = store.group.names()
    if by is not None and by not in names.values():
        known = ", ".join(map(repr, sorted(names.values())))
        raise RefObjectsError(f"No member is called {by!r}. The members are {known}.")
    for author, counter, *_ in reversed(log.all_entries(store)):
        if by not in (None, names[author]):
            continue
        head, effectors = entries.read(log.pieces(store, author, counter))
        changes: dict[tuple[Action, str, str | None], Deed] = {}
        relevant = about is None or (author, counter) in restores
        for effector in effectors:
            relevant = relevant or not wanted.isdisjoint(_mentioned(effector))
            for action, subject, name, touched in _deeds(store, effector):
                key = action, subject, name
                deed = changes.setdefault(key, Deed(*key, 0, []))
                deed.count += len(touched) or 1
                deed.ids += (UUID(bytes=id) for id in touched[: IDS_LISTED - len(deed.ids)])
        if relevant:
            revision = head.revision or None
            yield Entry(names[author], counter, moment(head.time), revision, [*changes.values()])


def _traces(store: Store, about: Object | bytes) -> tuple[set[bytes], set[Dot]]:
    """The ids by which effectors name it, and the entries that restored it without naming it."""
    if isinstance(about, bytes):
        return {about}, set()
    rows = [*deletions.pending_of(store, about.number), *deletions.cancelled_of(store, about.id)]
    restores = {mark.dot for mark in marks.of(store, Claim.RESTORED, [about.number])}
    return {about.id, *(row.id for row in rows)}, restores


def _deeds(store: Store, effector: Effector) -> Iterator[_Step]:
    table, field_name = store.catalog.table_name, store.catalog.field_name
    if isinstance(effector, Create):
        yield "create", table(effector.model), None, ids.unpack(effector.ids)
    elif isinstance(effector, Update):
        name = field_name(effector.model, effector.field)
        if plain_fields.has_values(effector.field) and not effector.field.startswith(CLEARED):
            yield "update", table(effector.model), name, ids.unpack(effector.ids)
    elif isinstance(effector, Merge):
        name = field_name(effector.model, effector.field)
        yield "merge", table(effector.model), name, ids.unpack(effector.ids)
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
    elif isinstance(effector, Trash | Empty | Restore):
        for id in _mentioned(effector):
            row = deletions.by_id(store, id)
            subject, first = (table(row.model), row.object) if row else ("deletion", id)
            yield _OF_DELETIONS[type(effector)], subject, None, [first]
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
    if isinstance(effector, Update | Merge):
        return ids.unpack(effector.ids)
    if isinstance(effector, Trash):
        return [effector.deletion]
    if isinstance(effector, Empty | Restore):
        return ids.unpack(effector.deletions)
    if isinstance(effector, Link):
        dropped = [(source, target) for source, target, _, _ in effector.dropped]
        return [id for pair in effector.added + dropped for id in pair]
    if isinstance(effector, Delete):
        return ids.unpack(effector.id + b"".join(packed for _, packed in effector.objects))
    return []
