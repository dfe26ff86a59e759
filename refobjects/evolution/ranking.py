"""Which of the backfills' values a Ref keeps.

References have no stamps. So a backfill that works from an edit also stamps a field that no model
has, in the same entry. That ranks the runs by the edits that they saw. A user's value beats them.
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
    restated: list[tuple[Outref, int]]
    """The winners that release 1 would drop for a later value, each with its stamp."""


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
            continue
        model, key = store.catalog.key(field)
        number = store.catalog.find(model, result_key(key)) or 0
        stamp = fields.stamps(store, number, [source]).get(source)
        best = next((value for value in values if stamp and value.dot == stamp.dot), values[-1])
        if not stamp or best.target == values[-1].target:
            found.lost.extend(value for value in values if value.target != best.target)
        elif not deletions.hidden(store, [source]):
            found.restated.append((best, stamp.stamp))
    return found
