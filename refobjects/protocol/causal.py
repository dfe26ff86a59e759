"""Pure causal delivery: a transaction as a chain of effectors that each update one object."""

from __future__ import annotations

from collections.abc import Iterator

from refobjects.protocol import ids
from refobjects.protocol.effectors import Column, Create, Effector, Link, Merge, Step, Update


def split(effector: Effector) -> Iterator[Effector]:
    """The single steps of an effector, in the paper's order."""
    if isinstance(effector, Create):
        yield from _split_create(effector)
    elif isinstance(effector, Update):
        for row, one in enumerate(ids.unpack(effector.ids)):
            stamps = effector.stamps and [effector.stamps[row]]
            yield Update(effector.model, effector.field, one, [effector.values[row]], stamps)
    elif isinstance(effector, Merge):
        for row, one in enumerate(ids.unpack(effector.ids)):
            changes, stamps = [effector.changes[row]], effector.stamps and [effector.stamps[row]]
            yield Merge(effector.model, effector.field, effector.kind, one, changes, stamps)
    elif isinstance(effector, Link):
        yield from _split_link(effector)
    else:
        yield effector


def _split_create(create: Create) -> Iterator[Effector]:
    created = ids.unpack(create.ids)
    links = [
        Link(create.model, ref.field, ref.model, False, [(source, target)], [])
        for ref in create.refs
        for source, target in zip(created, ids.unpack(ref.targets), strict=True)
        if target != ids.NIL
    ]
    for row, one in enumerate(created):
        columns = [Column(column.field, [column.values[row]]) for column in create.columns]
        yield Create(create.model, one, columns, [])
    for link in links:
        yield from _split_link(link)


def _split_link(link: Link) -> Iterator[Effector]:
    head = (link.model, link.field, link.target_model, link.many)
    dropped: dict[bytes, list[tuple[bytes, bytes, int, int]]] = {}
    for source, target, author, counter in link.dropped:
        dropped.setdefault(source, []).append((source, target, author, counter))
    updates = [([(source, target)], dropped.pop(source, [])) for source, target in link.added]
    updates += [([], olds) for olds in dropped.values()]
    for added, olds in updates:
        if any(target != ids.NIL for _, target in added):
            yield Link(*head, added, [], Step.ADD_INREF)
        yield Link(*head, added, olds, Step.SET_OUTREF)
        for source, target, author, counter in olds:
            if target != ids.NIL:
                yield Link(*head, [], [(source, target, author, counter)], Step.DROP_INREF)
