"""Single-table inheritance.

To the replicas, a hierarchy is one model, and its discriminator a plain field. So:

- A subclass's columns are nullable in the table. What it requires is checked on local writes.
- A row of a class that this app does not know is loaded as the root class.
- Siblings may declare the same reference, if they agree on what it means for replication.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Column, Dialect, Enum
from sqlalchemy.orm import Mapper

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import constraints
from refobjects.orm.declaring.field_types import RefOptions
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.declaring.parsing import Declared

_REQUIRED = "refobjects_required"
"""The key in `Column.info` that keeps what a subclass declared."""


def parent_of(cls: type) -> Mapping | None:
    parents = (vars(owner)["__mapping__"] for owner in cls.__mro__ if "__mapping__" in vars(owner))
    return next(parents, None)


def check_class(mapping: Mapping, parent: Mapping) -> None:
    """What can be refused before a subclass is mapped."""
    name, root = mapping.cls.__name__, parent.root.cls.__name__
    arguments = vars(mapping.cls).get("__mapper_args__")
    if isinstance(arguments, dict) and arguments.get("concrete"):
        raise constraints.concrete(name)
    if mapping.cls.__tablename__ not in (None, parent.table.name):
        raise DeclarationError(
            f"{name} inherits from the model {root} and has a table of its own, but one object "
            f"replicates as one row. Set `__tablename__ = None` to share {root}'s table, and "
            f"remove {name}'s key; or give {name} a Ref[{root}] instead."
        )
    if parent.cls.__mapper__.polymorphic_on is None:
        raise DeclarationError(
            f"{name} inherits from the model {root}, whose rows do not say what class they are. "
            f'Give {root} a column for that, and __mapper_args__ = {{"polymorphic_on": ...}}. '
            "Or move the shared fields to a mixin or an `__abstract__` class."
        )
    if mapping.lifetime != parent.lifetime:
        raise DeclarationError(
            f"{name} shares {root}'s table, and so its lifetime. Set lifetime= on {root} alone."
        )
    stored = parent.stored()
    for field, declared in mapping.own.items():
        if field in parent.fields:
            raise DeclarationError(f"{name} inherits {field}, and cannot declare it again.")
        if declared.kind == "Backrefs":
            continue
        if field in stored:
            clash = _meaning(stored[field].own[field]) != _meaning(declared)
        else:
            clash = field in parent.table.c or f"{field}_id" in parent.table.c
        if clash:
            raise _clash(mapping, field)


def _meaning(declared: Declared) -> object:
    options = declared.options
    rules = (
        (options.on_delete, options.unique, options.ordered)
        if isinstance(options, RefOptions)
        else None
    )
    return declared.kind, declared.target, rules


def _clash(mapping: Mapping, field: str) -> DeclarationError:
    return DeclarationError(
        f"{mapping.cls.__name__}.{field} differs from the {field} of another class in its table. "
        "Give both the same target, on_delete, unique and ordered, or rename one."
    )


def check_mapper(mapping: Mapping, mapper: Mapper[Any]) -> None:
    if mapper.polymorphic_identity is None and not mapper.polymorphic_abstract:
        name = mapping.cls.__name__
        raise DeclarationError(
            f"{name} needs a name by which other devices know its rows. Give it "
            f'__mapper_args__ = {{"polymorphic_identity": "{name.lower()}"}}.'
        )
    for field in mapping.stored().keys() & mapping.table.c.keys():
        raise _clash(mapping, field)


def share_table(mapping: Mapping, parent: Mapping) -> None:
    """Call it once a subclass is mapped and accepted."""
    mapper, inherited = mapping.cls.__mapper__, set(parent.cls.__mapper__.columns)
    for column in mapper.columns:
        if column in inherited or not mapping.table.c.contains_column(column):
            continue
        if ref := column.info.get(constraints.REF):
            required = ref in mapping.own and not mapping.own[ref].optional
        else:
            required = column.info[_REQUIRED] = is_required(column)
        if required:
            mapping.required.append(column.key)
        column.nullable = True
    if isinstance(mapper.polymorphic_on, Column):
        # SQLAlchemy cannot load a NULL there, which an app from before the hierarchy would leave.
        mapper.polymorphic_on.nullable = False


def is_required(column: object) -> bool:
    """By the table, or by the subclass that declares it."""
    return isinstance(column, Column) and column.info.get(_REQUIRED, not column.nullable)


def admit_unknown(mapper: Mapper[Any]) -> None:
    """Lets the root of a hierarchy stand for the classes of other versions of the app."""
    column = mapper.polymorphic_on
    if isinstance(column, Column) and type(column.type) is Enum:
        column.type = column.type.adapt(_OpenEnum)  # type: ignore[no-untyped-call]
    compat.load_unknown_as_root(mapper)


class _OpenEnum(Enum):
    """A value that is no member is loaded as its text."""

    def result_processor(self, dialect: Dialect, coltype: object) -> Callable[[Any], Any]:
        enum: Any = super()
        member, known = enum.result_processor(dialect, coltype), set(self.enums)
        return lambda value: member(value) if value in known else value
