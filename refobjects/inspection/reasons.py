"""What keeps an object alive, and what keeps a deletion pending."""

from __future__ import annotations

from collections import Counter, deque
from contextlib import closing
from dataclasses import dataclass, field
from typing import Literal
from uuid import UUID

from refobjects.errors import NotYetStable, RootObject, StillReferenced
from refobjects.generators import delete_generator, reachability
from refobjects.inspection.naming import Named, name
from refobjects.store import deletions, inrefs, objects
from refobjects.store.inrefs import Inref
from refobjects.store.objects import Object
from refobjects.store.store import Store

Verdict = Literal[
    "deletable", "referred_to", "root", "not_yet_stable", "hidden", "unknown_model", "incomplete"
]


@dataclass(frozen=True)
class NamedReference:
    source: Named
    field: str
    target: Named
    on_delete: str | None
    """None for a field that this revision lacks."""
    conflicted: bool


@dataclass
class Reasons:
    """What `delete()` would meet here and now."""

    object: Named
    lifetime: str | None
    verdict: Verdict = "deletable"
    blockers: list[NamedReference] = field(default_factory=list)
    """The references that refuse its deletion: into it, or into what cascades from it."""
    more_blockers: bool = False
    root: Named | None = None
    """The root that its deletion would take."""
    waiting_for: list[str] = field(default_factory=list)
    reached_by: list[NamedReference] = field(default_factory=list)
    """For a "referenced" object, a shortest chain to it from an object of another lifetime."""
    cascade: dict[str, int] = field(default_factory=dict)
    """What would be deleted with it, by table."""
    cleared: int = 0
    """How many `set_null` references its deletion would drop."""
    deletions: list[UUID] = field(default_factory=list)
    """The pending deletions that hide it, and the cancelled ones that began with it."""


def of_object(store: Store, found: Object) -> Reasons:
    table = store.catalog.models.get(found.model)
    reasons = Reasons(name(store, found), table.lifetime if table else None)
    rows = [
        *deletions.pending_of(store, found.number),
        *deletions.cancelled_of(store, found.id),
    ]
    reasons.deletions = [UUID(bytes=row.id) for row in rows]
    if reasons.object.state == "hidden":
        reasons.verdict = "hidden"
    elif not found.shown:
        reasons.verdict = "incomplete" if table else "unknown_model"
    else:
        _try_deleting(store, found, reasons)
        if reasons.lifetime == "referenced":
            reasons.reached_by = [_link(store, inref) for inref in _chain(store, found)]
    return reasons


def _try_deleting(store: Store, found: Object, reasons: Reasons) -> None:
    try:
        plan = delete_generator.plan(store, [found])
    except StillReferenced as refusal:
        reasons.verdict = "referred_to"
        reasons.blockers = [_link(store, inref) for inref in refusal.referrers]
        reasons.more_blockers = len(refusal.referrers) >= delete_generator.MOST_REFERRERS
    except RootObject as refusal:
        reasons.verdict = "root"
        [(_, root)] = refusal.objects
        reasons.root = name(store, objects.by_ids(store, [root.bytes])[0])
    except NotYetStable as refusal:
        reasons.verdict, reasons.waiting_for = "not_yet_stable", sorted(refusal.waiting_for)
    else:
        models = Counter(o.model for o in plan.group.values() if o.number != found.number)
        reasons.cascade = _by_table(store, models)
        reasons.cleared = len(plan.nulled)


def _chain(store: Store, target: Object) -> list[Inref]:
    towards: dict[int, Inref | None] = {target.number: None}
    waiting = deque([target.number])
    while waiting:
        with closing(inrefs.live(store, [waiting.popleft()])) as live:
            for inref in live:
                if not inref.source.shown or inref.loose or inref.source.number in towards:
                    continue
                if not reachability.is_referenced(store, inref.source.model):
                    chain = [inref]
                    while step := towards[chain[-1].target]:
                        chain.append(step)
                    return chain
                towards[inref.source.number] = inref
                waiting.append(inref.source.number)
    return []


def _link(store: Store, inref: Inref) -> NamedReference:
    catalog = store.catalog
    reference = catalog.references.get(inref.field)
    return NamedReference(
        name(store, inref.source),
        catalog.field_name(*catalog.key(inref.field)),
        name(store, objects.by_numbers(store, [inref.target])[0]),
        reference.on_delete if reference else None,
        bool(inref.conflicted),
    )


def hidden_by(store: Store, deletion: bytes) -> dict[str, int]:
    """How many objects a deletion hides, by table."""
    return _by_table(store, deletions.count_by_model(store, deletion))


def relied_on(store: Store, deletion: bytes) -> list[UUID]:
    """The pending deletions whose cancellation would cancel this one."""
    return [UUID(bytes=id) for id in deletions.relied_on_by(store, deletion)]


def _by_table(store: Store, counts: dict[int, int]) -> dict[str, int]:
    catalog = store.catalog
    return dict(sorted((catalog.table_name(catalog.key(m).model), n) for m, n in counts.items()))
