"""Whether a replica of one group holds the same application's data as another, under its keys.

Within a group that goes without saying. Between two, only their schemas can tell: a revision's id
may be another application's too, and a group that began without the history has keys of its own.
"""

from __future__ import annotations

from msgspec import Struct

from refobjects.engine.writer import Context
from refobjects.errors import SchemaMismatch
from refobjects.evolution import usage
from refobjects.protocol.schema import Schema, differences, split_key
from refobjects.store import local_values
from refobjects.store.store import Store

_Key = tuple[str, str]
_SHOWN = 5


class Stranger(Struct):
    """A replica that is to merge into a group."""

    schema: Schema
    is_used: bool
    """An application uses it, and has to be able to show the group's objects."""

    @classmethod
    def of(cls, store: Store, context: Context) -> Stranger:
        is_used = context.has_models or local_values.get(store, usage.USED) is not None
        return cls(store.catalog.schema, is_used)


def require_fit(member: Store, stranger: Stranger) -> None:
    """Raises unless a stranger can be in a member's group."""
    _require_related(stranger.schema, member.catalog.schema)
    if stranger.is_used:
        usage.require_recent(member, stranger.schema)


def _require_related(ours: Schema, theirs: Schema) -> None:
    earlier, later = sorted((ours, theirs), key=lambda schema: len(schema.lineage))
    shared = {*earlier.lineage} & {*later.lineage}
    gaps = differences(ours, theirs, "this replica", "the peer")
    if (earlier.lineage and not shared) or _names(ours).isdisjoint(_names(theirs)):
        raise _refusal("The peer holds another application's data", gaps, "Check the peer")
    if not later.lineage:
        if not (_shapes(ours) <= _shapes(theirs) or _shapes(theirs) <= _shapes(ours)):
            raise _refusal(
                "The peer has other models",
                gaps,
                "Check the peer. If it runs another version of this application, give the models "
                "their revisions with `refobjects init`, and upgrade both",
            )
    elif earlier.lineage and ours.origin != theirs.origin:
        began, whose = (ours, "This replica's") if ours.origin else (theirs, "The peer's")
        raise _refusal(
            f"{whose} group was created at revision {began.origin} by models that had no "
            "migrations=, so the two groups know their fields by different keys",
            [],
            "Copy the objects over instead, with a session on each replica",
        )
    elif shared == {*later.lineage}:
        if gaps:
            cause = f"The peer has other models at revision {ours.revision}"
            raise _refusal(cause, gaps, "Check the peer")
    elif not _is_ancestor(earlier, later):
        behind = "this replica" if earlier is ours else "the peer"
        raise _refusal(
            "The two are not known to stem from the same revisions",
            gaps,
            f"Check the peer. If it is right, upgrade {behind} to revision {later.revision} first",
        )


def _is_ancestor(earlier: Schema, later: Schema) -> bool:
    """Whether revisions can have made one of the other, or both of a third."""
    own, other = _keys(earlier), _keys(later)
    if not earlier.lineage:  # Which revision it fits is not known, so no key may have changed.
        renamed = any(other.get(name, key) != key for name, key in own.items())
        return not later.retired and not renamed and _shapes(earlier) <= _shapes(later)
    if not {*earlier.lineage} <= {*later.lineage}:
        return True
    gone = {(one.model, split_key(one.field)[0]) for one in later.retired}
    known = gone.union(other.values())
    return all(key in known or (key[0], "") in gone for key in own.values())


def _shapes(schema: Schema) -> set[tuple[object, ...]]:
    shapes: set[tuple[object, ...]] = {(table.key, table.lifetime) for table in schema.tables}
    for table in schema.tables:
        shapes |= {(table.key, f.key, f.type, f.required, f.merged) for f in table.fields}
        shapes |= {(table.key, r.key, r.target, r.many, r.required) for r in table.references}
    return shapes


def _names(schema: Schema) -> set[str]:
    return {name for table in schema.tables for name in (table.key, table.name)}


def _keys(schema: Schema) -> dict[_Key, _Key]:
    """By name. Members differ in which rewrites have changed a key, and agree on that later."""
    keys = {(table.name, ""): (table.key, "") for table in schema.tables}
    for table in schema.tables:
        for part in table.fields + table.references:
            keys[table.name, part.name] = (table.key, split_key(part.key)[0])
    return keys


def _refusal(cause: str, details: list[str], remedy: str) -> SchemaMismatch:
    more = [f"and {len(details) - _SHOWN} more"] * (len(details) > _SHOWN)
    listed = f": {'; '.join(details[:_SHOWN] + more)}" if details else ""
    return SchemaMismatch(f"{cause}{listed}. {remedy}. Nothing was merged.")
