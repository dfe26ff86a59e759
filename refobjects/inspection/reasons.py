"""What keeps an object alive, and what keeps a deletion pending."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Literal
from uuid import UUID

from refobjects.engine import marks
from refobjects.engine.merging import finishing
from refobjects.engine.revisions import Records
from refobjects.errors import NotYetStable, RootObject, StillReferenced
from refobjects.generators import delete_generator, reachability, redirecting
from refobjects.inspection.conflicts import hidden_targets
from refobjects.inspection.naming import Named, name
from refobjects.protocol.claims import Claim
from refobjects.protocol.schema import Table
from refobjects.store import deletions, inrefs, objects
from refobjects.store.inrefs import Inref
from refobjects.store.merging import trash
from refobjects.store.objects import Object
from refobjects.store.store import Store
from refobjects.tidying import duplicates

Verdict = Literal[
    "deletable", "referred_to", "root", "not_yet_stable",
    "trashed", "hidden", "unknown_model", "incomplete",
]  # fmt: skip


@dataclass(frozen=True)
class NamedReference:
    source: Named
    field: str
    target: Named
    on_delete: str | None
    """None for a field that this revision lacks."""
    conflicted: bool
    cycle: bool
    """It would close a cycle, so its column shows None."""


@dataclass(frozen=True)
class Duplicate:
    """A unique value that an object shares, in a model that merges its duplicates."""

    fields: tuple[str, ...]
    kept: Named
    others: list[Named]
    needs_upgrade: bool
    """Some member is on a later revision, so this replica merges nothing."""
    unsettled: list[Named]
    """Those that may show a stand-in, or a value that a revision has yet to convert."""
    obstacles: list[NamedReference]
    """The references to the others that this replica cannot redirect."""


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
    restored_by: str | None = None
    """The member that last brought it back from the trash."""
    cycles: list[NamedReference] = field(default_factory=list)
    """Its own references that a cycle hides."""
    duplicates: list[Duplicate] = field(default_factory=list)


def of_object(store: Store, found: Object) -> Reasons:
    table = store.catalog.models.get(found.model)
    reasons = Reasons(name(store, found), table.lifetime if table else None)
    rows = [
        *deletions.pending_of(store, found.number),
        *deletions.cancelled_of(store, found.id),
    ]
    reasons.deletions = [UUID(bytes=row.id) for row in rows]
    if reasons.object.state in ("trashed", "hidden"):
        reasons.verdict = "trashed" if reasons.object.state == "trashed" else "hidden"
    elif not found.shown:
        reasons.verdict = "incomplete" if table else "unknown_model"
    else:
        _try_deleting(store, found, reasons)
        if reasons.lifetime == "referenced":
            reasons.reached_by = [_link(store, inref) for inref in _chain(store, found)]
        if restores := sorted(marks.of(store, Claim.RESTORED, [found.number])):
            reasons.restored_by = store.group.name(restores[-1].dot[0])
        reasons.cycles = list(_cycles(store, found))
        if table and table.merge_duplicates:
            reasons.duplicates = list(_duplicates(store, table, found))
    return reasons


def _cycles(store: Store, source: Object) -> Iterator[NamedReference]:
    for (number, ref), target in sorted(hidden_targets(store).items()):
        if number == source.number:
            live = {(one.source.number, one.field): one for one in inrefs.live(store, [target])}
            yield _link(store, live[number, ref])


def _duplicates(store: Store, table: Table, found: Object) -> Iterator[Duplicate]:
    for same in duplicates.find(store):
        if same.table == table and found.id.hex() in same.ids:
            rows = (objects.one(store, table.key, bytes.fromhex(id)) for id in same.ids)
            kept, *others = filter(None, rows)
            referrers = list(inrefs.live(store, [other.number for other in others]))
            fixed = [r for r in referrers if not (r.hidden_by or redirecting.is_movable(store, r))]
            yield Duplicate(
                same.columns,
                name(store, kept),
                [name(store, other) for other in others],
                (records := Records(store)).is_anyone_ahead(),
                [
                    name(store, o)
                    for o in (kept, *others)
                    if not duplicates.is_settled(store, records, same, o)
                ],
                [_link(store, inref) for inref in fixed[: delete_generator.MOST_REFERRERS]],
            )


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
        hidden_targets(store).get((inref.source.number, inref.field)) == inref.target,
    )


def hidden_by(store: Store, deletion: bytes) -> dict[str, int]:
    """How many objects a deletion hides, by table."""
    return _by_table(store, deletions.count_by_model(store, deletion))


def relied_on(store: Store, deletion: bytes) -> list[UUID]:
    """The pending deletions whose cancellation would cancel this one."""
    return [UUID(bytes=id) for id in deletions.relied_on_by(store, deletion)]


def kept_by(store: Store, deletion: UUID) -> list[UUID]:
    """The other deletions that must leave the trash before this one can be done."""
    row = deletions.by_id(store, deletion.bytes)
    trashed = finishing.awaited(store, row.number)[1] - {row.number} if row else ()
    return [UUID(bytes=one.id) for one in deletions.by_numbers(store, trashed)]


def emptied_by(store: Store, deletion: UUID) -> str | None:
    """The member that took a pending deletion out of the trash."""
    row = deletions.by_id(store, deletion.bytes)
    found = trash.of(store, [row.number]).get(row.number) if row else None
    return store.group.name(found.emptied[0]) if found and found.emptied else None


def _by_table(store: Store, counts: dict[int, int]) -> dict[str, int]:
    catalog = store.catalog
    return dict(sorted((catalog.table_name(catalog.key(m).model), n) for m, n in counts.items()))
