"""Whether two groups hold the same application's data, under the same keys.

Within a group that goes without saying. Between two, only their schemas can tell: a revision's id
may be another application's too, and a group that began without the history has keys of its own.
"""

from __future__ import annotations

from refobjects.errors import SchemaMismatch
from refobjects.protocol.schema import Schema, differences, split_key

_Key = tuple[str, str]
_SHOWN = 5


def require_related(ours: Schema, theirs: Schema) -> None:
    """Raises unless a replica with one schema can be a member beside those with the other."""
    earlier, later = sorted((ours, theirs), key=lambda schema: len(schema.lineage))
    shared = {*earlier.lineage} & {*later.lineage}
    gaps = differences(ours, theirs, "this replica", "the peer")
    if (earlier.lineage and not shared) or _names(ours).isdisjoint(_names(theirs)):
        raise _refusal("The peer holds another application's data", gaps, "Check the peer")
    if later.lineage and shared == {*later.lineage}:
        _require_same(ours, theirs, gaps)
    elif not later.lineage:
        if not (_is_part(ours, theirs) or _is_part(theirs, ours)):
            raise _refusal(
                "The peer has other models",
                gaps,
                "Check the peer. If it runs another version of this application, give the models "
                "their revisions with `refobjects init`, and upgrade both",
            )
    elif not _is_ancestor(earlier, later):
        behind = "this replica" if earlier is ours else "the peer"
        raise _refusal(
            "The two were not made by the same revisions",
            gaps,
            f"Check the peer. If it is right, upgrade {behind} to revision {later.revision} first",
        )


def _require_same(ours: Schema, theirs: Schema, gaps: list[str]) -> None:
    if gaps:
        raise _refusal(
            f"The peer has other models at revision {ours.revision}", gaps, "Check the peer"
        )
    own, other = _keys(ours), _keys(theirs)
    if odd := [".".join(name).rstrip(".") for name in own if own[name] != other[name]]:
        raise _refusal(
            "One of the two groups was made without the application's revisions, so they know "
            "these by different keys",
            odd,
            "Copy the objects over with a session on each replica",
        )


def _is_ancestor(earlier: Schema, later: Schema) -> bool:
    """Whether revisions can have made one of the other, or both of a third."""
    if not earlier.lineage:  # Which revision it fits is not known, so no key may have changed.
        return not later.retired and _is_part(earlier, later) and _has_keys(earlier, later)
    if earlier.origin != later.origin:
        return False
    if not {*earlier.lineage} <= {*later.lineage}:
        return True
    gone = {(one.model, split_key(one.field)[0]) for one in later.retired}
    known = gone.union(_keys(later).values())
    return all(key in known or (key[0], "") in gone for key in _keys(earlier).values())


def _is_part(one: Schema, whole: Schema) -> bool:
    return _shapes(one) <= _shapes(whole)


def _shapes(schema: Schema) -> set[tuple[object, ...]]:
    shapes: set[tuple[object, ...]] = {(table.key, table.lifetime) for table in schema.tables}
    for table in schema.tables:
        shapes |= {(table.key, f.key, f.type, f.required, f.merged) for f in table.fields}
        shapes |= {(table.key, r.key, r.target, r.many, r.required) for r in table.references}
    return shapes


def _has_keys(one: Schema, other: Schema) -> bool:
    """Whether no name stands for different things in the two."""
    keys = _keys(other)
    return all(keys.get(name, key) == key for name, key in _keys(one).items())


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
