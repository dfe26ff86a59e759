"""The revisions that have to run again, because no member's own upgrade will finish their work.

- A former member wrote before one, or still owed its results when it went.
- Several members edited a merged field that it converts, and no run has seen all their edits.
- It passed over a hidden object, which has come back.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from refobjects.engine.revisions import Records
from refobjects.protocol.clocks import Dot
from refobjects.store import deletions, fields, objects
from refobjects.store.merging import states, trash
from refobjects.store.store import Store


def revisions(store: Store) -> list[str]:
    """In their order."""
    records = Records(store)
    found = {*records.unconverted()}
    if store.format > 1 and store.catalog.schema.lineage:
        found.update(_abandoned(store, records), _partly_merged(store, records))
        found.update(_passed_over(store, records))
    return [revision for revision in records.with_backfills() if revision in found] if found else []


def may_need_old_values(store: Store) -> bool:
    """Whether some result waits for the trash. The file in which it waits may be lost."""
    if store.format < 2:
        return False
    records, members = Records(store), store.group.members
    owing = any(record.owed and members[id].active for id, record in records.all().items())
    return owing and bool(trash.unemptied(store))


def _abandoned(store: Store, records: Records) -> Iterator[str]:
    """A later run takes up what an earlier one tells as owed."""
    for member, record in records.all().items():
        if not store.group.members[member].active and objects.by_ids(store, record.owed):
            for revision, seen in record.seen.items():
                later = (one for one in records.backfilled_on(revision) if one is not seen)
                if not any(_has(one, seen.items()) for one in later):
                    yield revision


def _partly_merged(store: Store, records: Records) -> set[str]:
    """A run that missed an edit is put right only by one that has seen both that and its result."""
    members, backfills = store.group.members, records.with_backfills()
    ended = {
        number: one.revision
        for one in store.catalog.schema.retired
        if one.revision in backfills and (number := store.catalog.find(one.model, one.field))
    }
    cells = states.in_fields(store, ended) if ended else ()
    found, vector = set(), store.group.vector
    for revision, dots in {(ended[field], tuple(merged.dots(vector))) for field, merged in cells}:
        authors = (members[id] for id, _ in dots if id in members)
        if any(one.active and not records.has_reached(one.id, revision) for one in authors):
            continue  # It has yet to run the revision, and may go on editing until then.
        runs = records.backfilled_on(revision)
        partial = [dot for seen in runs if not _has(seen, dots) for dot in seen.items()]
        if not any(_has(seen, [*dots, *partial]) for seen in runs):
            found.add(revision)
    return found


def _passed_over(store: Store, records: Records) -> Iterator[str]:
    """While such an object shows a stand-in, and the value that it stands for is kept."""
    owed = {one.number for one in objects.by_ids(store, list(records.owed))}
    if not (back := owed - deletions.hidden(store, owed)):
        return
    catalog = store.catalog
    lacking = {one.number for one in objects.by_numbers(store, back) if not one.shown}
    backfilled = [number for number, field in catalog.fields.items() if field.backfilled]
    for marked in fields.stand_ins(store, backfilled).values():
        lacking.update(one.number for one in marked if one.number in back)
    kept = {catalog.key(field) for _, field in fields.parked(store, lacking)}
    yield from (one.revision for one in catalog.schema.retired if (one.model, one.field) in kept)


def _has(seen: dict[int, int], dots: Iterable[Dot]) -> bool:
    return all(seen.get(author, 0) >= counter for author, counter in dots)
