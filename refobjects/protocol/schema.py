"""What a replica knows of its models, as plain values that need no model class.

A key names a model or a field in effectors. A name is what SQL calls it now. A field keeps its key
for as long as its values keep their shape, so the key tells which conversions a value has had.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import timedelta
from typing import Literal

from msgspec import Struct

Lifetime = Literal["explicit", "root", "referenced"]
OnDelete = Literal["restrict", "cascade", "set_null"]
Merging = Literal["text", "sum", "keys"]
NEWER_LIBRARY = " and a newer refobjects"
"""Ends what an entry needs, if release 1 would misread it. To that, it names a missing revision."""
RESULTS, _AFTER = "~_ro_backfilled", "~_ro_after:"
"""These make a key from a key. No column's name has them, as it might have "(after tax)"."""


class Field(Struct, frozen=True, omit_defaults=True):
    """A plain column."""

    key: str
    name: str
    type: str
    required: bool = False
    default: int | float | str | tuple[bytes] | None = None
    """A blob is wrapped, so that JSON can tell it from text."""
    converted: str = ""
    """The last revision that rewrote its values under this same key, as release 1 did."""
    backfilled: str = ""
    """The revision whose backfill gives it a value in the objects from before that revision."""
    merged: Merging | None = None
    was_plain: bool = False
    """Its model is older than its merging, so older apps or their backfills may write it whole."""

    @property
    def fill(self) -> int | float | str | bytes | None:
        """Shown when an entry from another revision gives no value that the column can hold."""
        return self.default[0] if isinstance(self.default, tuple) else self.default


class Reference(Struct, frozen=True, omit_defaults=True):
    """A `Ref`, or with `many` a `RefSet`."""

    key: str
    name: str
    place: str
    """The name of the `Ref`'s column, or of the `RefSet`'s link table."""
    target: str
    """The key of the target's model."""
    many: bool = False
    required: bool = False
    on_delete: OnDelete = "restrict"
    ordered: bool = False
    acyclic: bool = False


class Table(Struct, frozen=True, omit_defaults=True):
    key: str
    name: str
    lifetime: Lifetime = "explicit"
    fields: tuple[Field, ...] = ()
    references: tuple[Reference, ...] = ()
    uniques: tuple[tuple[str, ...], ...] = ()
    """The column names of each unique constraint."""
    trash: float | None = None
    """The seconds for which a deletion can be restored."""
    delete_wins: bool = True
    merge_duplicates: bool = False

    @property
    def refs(self) -> list[Reference]:
        return [reference for reference in self.references if not reference.many]

    @property
    def sets(self) -> list[Reference]:
        return [reference for reference in self.references if reference.many]


class Retired(Struct, frozen=True, omit_defaults=True):
    """A key that a migration has dropped. It is never used again."""

    model: str
    field: str
    """Empty for the model itself."""
    revision: str
    successor: str = ""
    """The key of the field that took over its values, in another shape."""

    @property
    def is_rewrite(self) -> bool:
        """Whether an UPDATE made that shape. Release 1 runs such a revision under the old key."""
        return self.revision in split_key(self.successor)[1]


class Schema(Struct, frozen=True, omit_defaults=True):
    tables: tuple[Table, ...] = ()
    revision: str = ""
    lineage: tuple[str, ...] = ()
    """This revision and all those before it."""
    needs: str = ""
    """The latest revision that older replicas cannot bridge. Branches may give several."""
    retired: tuple[Retired, ...] = ()
    origin: str = ""
    """If the group began without its history: the revision whose names it took as keys."""
    backfills: tuple[str, ...] = ()
    """The revisions that gave a plain field its values, even one that is gone again."""
    required: tuple[tuple[str, str, str], ...] = ()
    """For each required Ref, its model, its key, and a revision that is known to require it."""

    @property
    def managed(self) -> list[str]:
        """The names of the models' tables and link tables."""
        return [name for t in self.tables for name in (t.name, *(s.place for s in t.sets))]

    @property
    def keys(self) -> set[tuple[str, str]]:
        """Those of the models, each with "", and of their fields and references."""
        return {
            (t.key, key)
            for t in self.tables
            for key in ("", *(p.key for p in t.fields + t.references))
        }

    @property
    def format(self) -> int:
        """The oldest stored format that can hold it."""
        newer = any(
            t.trash or any(f.merged for f in t.fields) or any(r.acyclic for r in t.references)
            for t in self.tables
        )
        return 2 if newer else 1

    @property
    def rewrites(self) -> list[Retired]:
        return [one for one in self.retired if one.is_rewrite]

    def required_after(self, before: Schema, revision: str) -> tuple[tuple[str, str, str], ...]:
        """What `required` is, now that a revision has made this schema of another."""
        since = dict.fromkeys(_required_refs(before), before.revision)
        since |= {(model, key): earlier for model, key, earlier in before.required}
        return tuple((*ref, since.get(ref, revision)) for ref in _required_refs(self))

    def stated_needs(self) -> str:
        """What the head of an entry says that it needs."""
        rewritten = any(split_key(f.key)[1] for table in self.tables for f in table.fields)
        return self.needs + NEWER_LIBRARY * (rewritten or "," in self.needs)

    def lacking(self, needs: str) -> str:
        """The revisions among an entry's needs that are not in the lineage."""
        needed = needs.removesuffix(NEWER_LIBRARY).split(",")
        return ",".join(one for one in needed if one and one not in self.lineage)


def _required_refs(schema: Schema) -> list[tuple[str, str]]:
    return [(table.key, ref.key) for table in schema.tables for ref in table.refs if ref.required]


def split_key(key: str) -> tuple[str, list[str]]:
    """A field's first key, and the last revision that rewrote it: one for each branch that did."""
    first, _, revisions = key.partition(_AFTER)
    return first, revisions.split("+") if revisions else []


def rewritten_key(first: str, revisions: Iterable[str]) -> str:
    return first + _AFTER + "+".join(sorted(revisions))


def result_key(reference: str) -> str:
    """The key of a field without values, whose stamps rank the backfills of a Ref or a RefSet."""
    return reference + RESULTS


def differences(
    stored: Schema, declared: Schema, one: str = "the file", other: str = "the models"
) -> list[str]:
    """How the models differ from the file, in words. They are matched by name, not by key."""
    have, want = _describe(stored), _describe(declared)
    found = []
    for name in sorted(have.keys() | want.keys()):
        if len(name) > 1 and (name[:1] not in have or name[:1] not in want):
            continue
        label = ".".join(name)
        if name not in have:
            found.append(f"{label} is in {other} but not in {one}")
        elif name not in want:
            found.append(f"{label} is in {one} but not in {other}")
        elif have[name] != want[name]:
            found.append(f"{label} is {have[name]} in {one} but {want[name]} in {other}")
    return found


def _describe(schema: Schema) -> dict[tuple[str, ...], str]:
    names = {table.key: table.name for table in schema.tables}
    described: dict[tuple[str, ...], str] = {}
    for table in schema.tables:
        options = [f"lifetime={table.lifetime!r}"]
        options += [f"trash={timedelta(seconds=table.trash)}"] if table.trash else []
        options += ["delete_wins=False"] * (not table.delete_wins)
        options += ["merge_duplicates=True"] * table.merge_duplicates
        described[table.name,] = ", ".join(options)
        for field in table.fields:
            merged = f" merged({field.merged!r})" if field.merged else ""
            described[table.name, field.name] = field.type + " NOT NULL" * field.required + merged
        for ref in table.references:
            target = names.get(ref.target, ref.target)
            kind = f"RefSet[{target}]" if ref.many else f"Ref[{target}]"
            optional = "" if ref.many or ref.required else "optional "
            more = ", ordered=True" * ref.ordered + ", acyclic=True" * ref.acyclic
            described[table.name, ref.name] = (
                f"{optional}{kind} with on_delete={ref.on_delete!r}{more}"
            )
        for unique in table.uniques:
            described[table.name, f"unique({', '.join(unique)})"] = "unique"
    return described
