"""The invariants of what format 2 adds: merged fields, the trash, cycles, and who has used them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import get_args

import msgspec

from refobjects.errors import BadMessage
from refobjects.inspection.checker.data_rules import (
    EXAMPLES,
    PENDING,
    name_of,
    of_deletions,
    report,
    stable,
    unapplied,
)
from refobjects.protocol import entries
from refobjects.protocol.clocks import STAND_IN, Vector
from refobjects.protocol.effectors import Newer, Value
from refobjects.protocol.merging import cells
from refobjects.protocol.schema import Merging
from refobjects.store import log
from refobjects.store.sql import quote
from refobjects.store.store import Store

_TRASH = "(SELECT deletion FROM _ro_trash t WHERE {})".format
_EMPTYING = ("t", "empty_author", "empty_counter")
_FIRST_NEWER = "coalesce((SELECT counter FROM _ro_newer WHERE author = {}), 1 << 62)".format
_STAMPED = f"""EXISTS (SELECT 1 FROM _ro_stamp s JOIN _ro_object o ON o.number = s.object
    JOIN _ro_key k ON k.number = s.field
    WHERE s.object = m.object AND s.field = m.field AND stamp != {STAND_IN})"""
_DELETION_RULES = {
    "should be done, but was not purged": f"""cause IS NULL AND {stable("d")}
        AND number NOT IN (SELECT deletion FROM _ro_reliance)
        AND number NOT IN {_TRASH(f"empty_author IS NULL OR NOT {stable(*_EMPTYING)}")}""",
    "is in the trash for no period, or is half emptied": f"""
        number IN {_TRASH("period < 1 OR (empty_author IS NULL) != (empty_counter IS NULL)")}""",
    "was emptied by an entry that was never applied": f"number IN {_TRASH(unapplied(*_EMPTYING))}",
    "was trashed or emptied by an entry that is not noted as needing format 2": f"""
        number IN {_TRASH(f"d.counter < {_FIRST_NEWER('d.author')}")}
        OR number IN {_TRASH(f"empty_counter < {_FIRST_NEWER('empty_author')}")}""",
}
# Each query yields a row if its rule is broken.
_RULES = {
    "the trash holds a deletion that is not pending": f"""
        SELECT 1 FROM _ro_trash WHERE deletion NOT IN {PENDING}""",
    "an entry that was never applied is noted as needing format 2": f"""
        SELECT 1 FROM _ro_newer n WHERE counter < 1 OR {unapplied("n")}""",
}


def problems(store: Store) -> Iterator[str]:
    if store.format < 2:
        return
    yield from (rule for rule, query in _RULES.items() if store.db.execute(query).fetchall())
    yield from of_deletions(store, _DELETION_RULES)
    unstamped = f"SELECT object FROM _ro_merged m WHERE NOT {_STAMPED}"
    yield from report(store, "a merged state belongs to no edited field of an object", unstamped)
    first_newer: Vector = dict(store.db.execute("SELECT * FROM _ro_newer"))
    yield from islice(_states(store, first_newer), EXAMPLES)
    yield from islice(_breaks(store), EXAMPLES)
    yield from _newer_entries(store, first_newer)


def _states(store: Store, first_newer: Vector) -> Iterator[str]:
    catalog, applied = store.catalog, store.group.vector
    query = f"""SELECT m.*, k.model, k.field FROM _ro_merged m JOIN _ro_key k ON k.number = m.field
        WHERE {_STAMPED}"""
    for number, field, kind, packed, data, *key in store.db.execute(query):
        fault = None
        try:
            writers = msgspec.msgpack.decode(packed, type=Vector)
            value = _value(kind, data)
        except entries.UNREADABLE:
            fault = "cannot be read"
        else:
            if not writers or any(last > applied.get(a, 0) for a, last in writers.items()):
                fault = "comes from an entry that was never applied"
            elif any(last < first_newer.get(a, last + 1) for a, last in writers.items()):
                fault = "comes from an entry that is not noted as needing format 2"
            elif not _holds(store, number, field, value):
                fault = "does not give the value that is stored"
        if fault:
            yield f"the state of {catalog.field_name(*key)} {fault} ({name_of(store, number)})"


def _value(kind: Merging, data: bytes) -> Value:
    """A join examines what it is given, whereas a stored state is trusted."""
    if kind not in get_args(Merging):
        raise ValueError(kind)
    return cells.value(kind, cells.join(kind, cells.State(), cells.decode(data)))


def _holds(store: Store, number: int, field: int, value: Value) -> bool:
    """Whether a field's column has a value or, if that is out of sight, its parked row."""
    known, catalog = store.catalog.fields.get(field), store.catalog
    query = "SELECT value FROM _ro_parked WHERE object = ? AND field = ?"
    rows = store.db.execute(query, (number, field)).fetchall()
    if known and not rows:
        table = catalog.table_name(catalog.key(field).model)
        query = f"""SELECT t.{quote(known.name)} FROM _ro_object o
            JOIN {quote(table)} t ON t.id = lower(hex(o.id)) WHERE o.number = ?"""
        rows = store.db.execute(query, (number,)).fetchall()
    # A column that cannot be NULL shows its fill instead, and that is what gets parked from it.
    if value is None and known is None:
        return bool(rows)
    shown = known.fill if value is None and known and known.required else value
    return any(held == value or _is_stored_as(shown, held) for (held,) in rows)


def _is_stored_as(value: Value, held: Value) -> bool:
    """A column may turn a number into text or a float, and text into a number."""
    if type(value) is type(held) or value is None or held is None:
        return value == held
    try:
        return math.isclose(float(value), float(held), rel_tol=1e-14)
    except ValueError:
        return False


def _breaks(store: Store) -> Iterator[str]:
    wanted = {
        (source, field)
        for field, reference in store.catalog.references.items()
        if reference.acyclic
        for source in _latest_of_cycles(store, field)
    }
    recorded = set(store.db.execute("SELECT * FROM _ro_cycle"))
    for source, _ in sorted(wanted - recorded):
        yield f"the latest reference of a cycle is not hidden ({name_of(store, source)})"
    for source, _ in sorted(recorded - wanted):
        yield f"a reference is hidden, and is not the latest of a cycle ({name_of(store, source)})"


def _latest_of_cycles(store: Store, field: int) -> Iterator[int]:
    query = """SELECT source, target FROM _ro_outref r LEFT JOIN _ro_object t ON t.number = r.target
        WHERE field = ? ORDER BY r.time, r.author, r.counter, t.id"""
    parents, ranks = {}, {}
    for rank, (source, target) in enumerate(store.db.execute(query, (field,))):
        parents[source], ranks[source] = target, rank
    while parents:
        path = list(parents.popitem())
        while path[-1] in parents:
            path.append(parents.pop(path[-1]))
        if cycle := path[path.index(path[-1]) : -1]:
            yield max(cycle, key=ranks.__getitem__)


def _newer_entries(store: Store, first_newer: Vector) -> Iterator[str]:
    """As far as the log can tell. Otherwise release 1 would be sent what it cannot read."""
    for member in store.group.members.values():
        noted = first_newer.get(member.id)
        if noted is not None and noted <= member.stable:
            continue
        try:
            counters = range(member.stable + 1, member.counter + 1)
            first = next((c for c in counters if _is_newer(store, member.id, c)), None)
        except (BadMessage, IndexError, OverflowError):
            continue  # The rules of the log tell of that.
        if first != noted:
            yield f"the first entry of {member.name!r} that needs format 2 is not the one noted"


def _is_newer(store: Store, author: int, counter: int) -> bool:
    _, effectors = entries.read(log.pieces(store, author, counter))
    return any(isinstance(effector, Newer) for effector in effectors)
