"""Syncing until nothing changes any more, and saying how replicas still differ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from uuid import UUID

from refobjects.replica import Replica
from refobjects.store import app_tables, sql
from refobjects.store.sql import SOURCE, TARGET, quote

_MOST_ROUNDS = 20
_MOST_TOLD = 20
_LONGEST_VALUE = 80

Rows = dict[str, dict[str, Any]]
"""By a row's description, its values by column."""


def settle(*replicas: Replica) -> None:
    """Syncs these replicas until all is settled. Raises `AssertionError` unless they then agree.

    They agree if each is sound, and all show the same rows, conflicts and deletions. A deletion
    that waits for a member which is not among them stays pending.
    """
    __tracebackhide__ = True
    if not replicas or not all(isinstance(one, Replica) for one in replicas):
        raise TypeError(
            "Pass the replicas one by one, as in settle(laptop, phone). "
            "Of an AsyncReplica, pass its .blocking."
        )
    first, *others = dict.fromkeys(replicas)
    if not _sync(first, others):
        raise AssertionError(
            f"The replicas still have news after {_MOST_ROUNDS} rounds of syncs. Something keeps "
            "writing, such as a subscriber or a thread."
        )
    found = [f"on {one.name}, {problem}" for one in (first, *others) for problem in one.check()]
    found = found or [told for other in others for told in _differences(first, other)]
    if found:
        more = [f"and {len(found) - _MOST_TOLD:,} more"] * (len(found) > _MOST_TOLD)
        raise AssertionError(
            "\n  ".join(["The replicas do not agree:", *found[:_MOST_TOLD], *more])
        )


def _sync(first: Replica, others: list[Replica]) -> bool:
    """A round without entries still carries the reports that end a deletion, so it takes two."""
    quiet = 0
    for _ in range(_MOST_ROUNDS):
        reports = [first.sync(other) for other in others]
        quiet = 0 if any(one.sent or one.received for one in reports) else quiet + 1
        if quiet == 2:
            return True
    return False


def _differences(one: Replica, other: Replica) -> Iterator[str]:
    here, there, ours, theirs = one.name, other.name, _shown(one), _shown(other)
    if (tables := ours.keys() & theirs.keys()) and _revision(one) != _revision(other):
        ours, theirs = ({table: side[table] for table in tables} for side in (ours, theirs))
    for table in sorted(ours.keys() | theirs.keys()):
        left, right = ours.get(table, {}), theirs.get(table, {})
        for row in sorted(left.keys() | right.keys()):
            if row not in left or row not in right:
                has, lacks = (here, there) if row in left else (there, here)
                yield f"{table} {row} is on {has}, and not on {lacks}"
                continue
            for column, value in left[row].items():
                if (seen := right[row].get(column, value)) != value:
                    yield (
                        f"{table} {row}: {column} is {_brief(value)} on {here}, "
                        f"and {_brief(seen)} on {there}"
                    )


def _revision(replica: Replica) -> str:
    with replica._database.read() as store:
        return store.catalog.schema.revision


def _shown(replica: Replica) -> dict[str, Rows]:
    """Its tables, and its conflicts and deletions as two more."""
    found: dict[str, Rows] = {}
    with replica._database.read() as store:
        for table in store.catalog.schema.tables:
            names = app_tables.columns(table)
            rows = store.db.execute(f"SELECT {sql.names(names)} FROM {quote(table.name)}")
            found[table.name] = {str(UUID(r[0])): dict(zip(names, r, strict=True)) for r in rows}
            for elements in table.sets:
                rows = store.db.execute(f"SELECT {SOURCE}, {TARGET} FROM {quote(elements.place)}")
                found[elements.place] = {f"from {UUID(a)} to {UUID(b)}": {} for a, b in rows}
    found["the conflict"] = {
        f"in {one.table}.{'+'.join(one.fields)} of {', '.join(map(str, one.ids))}": {
            "the list of candidates": one.candidates
        }
        for one in replica.conflicts()
    }
    found["the pending deletion"] = {
        f"of {one.table} {one.object_id}": {"its status": one.status}
        for one in replica.deletions()
        if one.status != "cancelled"
    }
    return found


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
