"""What a replica knows of its models, as plain values that need no model class.

A key names a model or a field in effectors and never changes. A name is what SQL calls it now.
"""

from __future__ import annotations

from typing import Literal

from msgspec import Struct

Lifetime = Literal["explicit", "root", "referenced"]
OnDelete = Literal["restrict", "cascade", "set_null"]


class Field(Struct, frozen=True, omit_defaults=True):
    """A plain column."""

    key: str
    name: str
    type: str
    required: bool = False
    default: int | float | str | tuple[bytes] | None = None
    """A blob is wrapped, so that JSON can tell it from text."""
    converted: str = ""
    """The last revision that rewrote its values in place."""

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


class Table(Struct, frozen=True, omit_defaults=True):
    key: str
    name: str
    lifetime: Lifetime = "explicit"
    fields: tuple[Field, ...] = ()
    references: tuple[Reference, ...] = ()
    uniques: tuple[tuple[str, ...], ...] = ()
    """The column names of each unique constraint."""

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
    """The key of the field that took over its values, in another type."""


class Schema(Struct, frozen=True, omit_defaults=True):
    tables: tuple[Table, ...] = ()
    revision: str = ""
    lineage: tuple[str, ...] = ()
    """This revision and all those before it."""
    needs: str = ""
    """The latest revision in the lineage that older replicas cannot bridge."""
    retired: tuple[Retired, ...] = ()
    origin: str = ""
    """If the group began without its history: the revision whose names it took as keys."""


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
        described[table.name,] = f"lifetime={table.lifetime!r}"
        for field in table.fields:
            described[table.name, field.name] = field.type + " NOT NULL" * field.required
        for ref in table.references:
            target = names.get(ref.target, ref.target)
            kind = f"RefSet[{target}]" if ref.many else f"Ref[{target}]"
            optional = "" if ref.many or ref.required else "optional "
            described[table.name, ref.name] = f"{optional}{kind} with on_delete={ref.on_delete!r}"
        for unique in table.uniques:
            described[table.name, f"unique({', '.join(unique)})"] = "unique"
    return described
