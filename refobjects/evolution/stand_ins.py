"""Which cells lack their true value: a backfill has yet to give it, or a revision dropped it."""

from __future__ import annotations

from refobjects.engine import deferred
from refobjects.engine.revisions import Records
from refobjects.evolution import passed_over
from refobjects.protocol.schema import Field
from refobjects.store import fields, objects
from refobjects.store.objects import Object
from refobjects.store.store import Store


def of(store: Store) -> dict[int, list[Object]]:
    """By field, the objects that have a stand-in.

    A cell may be marked as one though its fill is true. A backfill on release 1 leaves out what it
    does not change, and a creation on another branch lacks a field that nothing backfills.
    """
    records, found = Records(store), {}
    waiting = deferred.winning(store, deferred.load(store))
    passed = passed_over.numbers(store)
    for number, marked in fields.stand_ins(store, store.catalog.fields).items():
        field = store.catalog.fields[number]
        given = waiting.get(store.catalog.key(number), {})
        unfilled = (one for one in marked if one.number not in given)
        if lacking := [
            o for o in unfilled if o.number in passed or not _is_true(records, field, o)
        ]:
            found[number] = lacking
    return found


def owed(store: Store) -> set[str]:
    """The revisions that have yet to run on the objects with stand-ins, from their sources on."""
    records, lacking = Records(store), of(store)
    some = {one for marked in lacking.values() for one in marked}
    missed = (r for r in records.with_backfills() if not all(_passed(records, o, r) for o in some))
    return {*missed, *(store.catalog.fields[number].backfilled for number in lacking)} - {""}


def _is_true(records: Records, field: Field, one: Object) -> bool:
    known = records.is_known(one.created, (one.id, "")) and one.id not in records.owed
    return known and (not field.backfilled or _passed(records, one, field.backfilled))


def _passed(records: Records, one: Object, revision: str) -> bool:
    creation = one.created, (one.id, "")
    return one.id not in records.owed and records.has_been_through(*creation, revision)


def unconverted(store: Store) -> set[tuple[str, int]]:
    """The revision and the author of the values that release 1 left in an old shape, in sight."""
    records, found = Records(store), set()
    for number, field in store.catalog.fields.items():
        if field.converted:
            some = objects.of_model(store, store.catalog.number(store.catalog.key(number).model))
            stamps = fields.stamps(store, number, (one.number for one in some))
            dots = {stamps[o.number].dot if o.number in stamps else o.created for o in some}
            found |= {
                (field.converted, d[0]) for d in dots if not records.has_passed(d, field.converted)
            }
    return found
