"""Which of the backfills' values a Ref keeps.

References have no stamps. So a backfill that works from an edit also writes its result, as a plain
value with a stamp, to a field that no model has. That ranks the runs by the edits that they saw.
A user's value beats them all.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from refobjects.engine.revisions import Records
from refobjects.protocol.schema import result_key
from refobjects.store import deletions, fields, outrefs
from refobjects.store.outrefs import Outref
from refobjects.store.store import Store


class Verdict(NamedTuple):
    lost: list[Outref]
    restated: list[Outref]
    """The winners that are not the latest. Release 1 would drop them, so they are assigned anew."""


def stamps(store: Store, model: str, field: str, numbers: Iterable[int]) -> dict[int, int]:
    """By object, the stamp of the best result for a Ref or a RefSet."""
    number = store.catalog.find(model, result_key(field))
    return {n: s.stamp for n, s in fields.stamps(store, number, numbers).items()} if number else {}


def verdict(store: Store) -> Verdict:
    """On the references of backfills that conflict with a user's, or with each other."""
    known = [one for one in outrefs.conflicts(store) if one.field in store.catalog.references]
    found = Verdict([], [])
    if not known:
        return found
    records = Records(store)
    for source, field in known:
        values = outrefs.of(store, [source], field)
        weak = [value for value in values if records.is_backfill(value.dot)]
        if len(weak) < len(values):
            found.lost.extend(weak)
        elif (best := _best(store, values)) is values[-1]:
            found.lost.extend(values[:-1])
        elif not deletions.hidden(store, [source]):
            found.restated.append(best)
    return found


def _best(store: Store, values: list[Outref]) -> Outref:
    source, (model, field) = values[0].source, store.catalog.key(values[0].field)
    number = store.catalog.find(model, result_key(field)) or 0
    target = fields.parked(store, [source]).get((source, number))
    return next((value for value in reversed(values) if value.target_id == target), values[-1])
