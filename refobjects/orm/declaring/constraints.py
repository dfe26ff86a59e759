"""Which declarations can replicate. A constraint must never reject another replica's entry."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import (
    UUID,
    CheckConstraint,
    Column,
    Index,
    MetaData,
    PickleType,
    PrimaryKeyConstraint,
    Table,
    TypeDecorator,
    UniqueConstraint,
    quoted_name,
)
from sqlalchemy.ext.declarative import ConcreteBase, DeferredReflection
from sqlalchemy.orm import MappedColumn, Mapper, RelationshipProperty

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import parsing
from refobjects.protocol import limits
from refobjects.store.file_format import PREFIX

UNIQUE = "refobjects_unique"
"""The key in `Index.info` that marks a unique constraint's plain index."""
MANAGED = "refobjects_managed"
"""The key in `Table.info` that marks a model's table or a link table."""
REF = "refobjects_ref"
"""The key in `Column.info` that marks a Ref's column."""
MERGED = "refobjects_merged"
"""The key in `Column.info` of the way in which a column merges."""


def check_class(cls: type) -> None:
    """What can be refused before the class is mapped."""
    name = cls.__name__
    for owner in cls.__mro__:
        for attribute, value in vars(owner).items():
            check_relationship(name, attribute, value)
    if issubclass(cls, ConcreteBase):
        raise concrete(name)
    if "__table__" in vars(cls) or issubclass(cls, DeferredReflection):
        raise DeclarationError(
            f"{name} takes its table from elsewhere, by __table__ or reflection. Declare its "
            "columns as attributes instead; `refobjects adopt` writes those from a database."
        )
    if getattr(cls, "__sa_instrumentation_manager__", None):
        raise DeclarationError(
            f"{name} has an instrumentation manager of its own, but a model needs SQLAlchemy's to "
            "check its references. Use attribute events, a hybrid_property or __setattr__ instead."
        )


def concrete(model: str) -> DeclarationError:
    return DeclarationError(
        f"{model} uses concrete inheritance, but a reference leads to one table. Put the shared "
        "fields on an `__abstract__` class, and query its models together with union_all()."
    )


def check_fields(owners: Sequence[type], references: Collection[str]) -> None:
    """What can be refused once the references have been taken out of a class and its mixins."""
    cls = owners[0]
    annotations = {
        name: annotation
        for owner in reversed(owners)
        for name, annotation in parsing.annotations_of(owner).items()
    }
    declared = any("id" in vars(owner) for owner in owners) or "id" in references
    if declared or "UUID" not in str(annotations.get("id", "UUID")):
        raise own_key(cls.__name__, "id")
    for name, value in (item for owner in owners for item in vars(owner).items()):
        column = value.column if isinstance(value, MappedColumn) else value
        if isinstance(column, Column) and (column.name or name).lower() == "id":
            raise own_key(cls.__name__, name)
    arguments = vars(cls).get("__table_args__")
    for argument in arguments if isinstance(arguments, tuple) else ():
        if isinstance(argument, PrimaryKeyConstraint):
            raise own_key(cls.__name__, "__table_args__")
    for name in ("metadata", "registry"):
        if name in references or "Mapped[" in str(annotations.get(name)):
            raise DeclarationError(
                f"{cls.__name__}.{name} is a name that SQLAlchemy reserves. Call it {name}_, with "
                f'mapped_column("{name}") if the column should keep the name.'
            )


def check_mapper(model: str, mapper: Mapper[Any], references: Collection[str]) -> None:
    for one in compat.properties(mapper):
        if one.key not in references:
            check_relationship(model, one.key, one)
    if mapper.column_prefix:
        raise DeclarationError(
            f"{model} has a column_prefix, which would rename its id and references too. Remove "
            'it, and name each attribute: _title = mapped_column("title").'
        )
    for column in mapper.primary_key:
        if column.name != "id":
            raise own_key(model, column.name)


def check_relationship(model: str, attribute: str, value: object) -> None:
    if isinstance(value, RelationshipProperty) and not value.viewonly:
        raise DeclarationError(
            f"{model}.{attribute} is a bare relationship(), which cannot replicate. Write "
            f'`{attribute}: Ref[T]`, `RefSet[T]` or `Backrefs[T] = backrefs("field")` instead. '
            "If it is only read, pass viewonly=True."
        )


def own_key(model: str, column: str) -> DeclarationError:
    return DeclarationError(
        f"{model}.{column} is declared as a key. Autoincrement and natural keys collide between "
        "devices, so every model gets a UUID `id`. Remove it, or keep the value in an ordinary "
        "column of another name, with unique=True if need be."
    )


def check_table(model: str, table: Table) -> None:
    """Refuses what a merge could break, and turns unique constraints into marked plain indexes."""
    if table.name.lower().startswith((PREFIX, "sqlite_")) or table.schema:
        raise DeclarationError(f"{model} cannot use the table {table.fullname!r}. Rename it.")
    for other in table.metadata.tables.values():
        if other is not table and other.fullname.lower() == table.name.lower():
            raise DeclarationError(f"To SQLite, {model}'s table is also {other.name}. Rename it.")
    if table.dialect_options["sqlite"]["strict"]:
        raise DeclarationError(
            f"{model} has sqlite_strict, and a STRICT table would reject the type of its id, and "
            "any value of another type that a device has committed. Remove that option."
        )
    if reason := too_wide(model, len(table.columns)):
        raise DeclarationError(f"{reason}.")
    for column in table.columns:
        if column.primary_key and column.name != "id":
            raise own_key(model, column.name)
        if column.foreign_keys and REF not in column.info:
            field = column.name.removesuffix("_id")
            raise DeclarationError(
                f"{model}.{column.name} is a bare foreign key, which could dangle. "
                f"Write `{field}: Ref[T]` instead; it makes the column {field}_id."
            )
        if column.computed is not None:
            column.nullable = True
        _check_type(f"{model}.{column.name}", column.type)
    for used in checked_columns(table):
        _check_check(model, used)
    _relax_uniques(model, table)


def too_wide(model: str, columns: int) -> str | None:
    if columns <= limits.COLUMNS:
        return None
    return (
        f"{model} would have {columns:,} columns, with its id and one for each Ref, and SQLite "
        f"allows {limits.COLUMNS:,}. Move some to another model, or into one JSON column"
    )


def _check_type(label: str, kind: Any) -> None:
    while isinstance(kind, TypeDecorator) and not isinstance(kind, PickleType):
        kind = kind.impl_instance
    if isinstance(kind, PickleType):
        raise DeclarationError(
            f"{label} is a PickleType, which would let any member run code on all the others. "
            "Use JSON, or a TypeDecorator."
        )
    if isinstance(kind, UUID):
        raise DeclarationError(
            f"{label} has the type UUID, in which SQLite takes some values for numbers. "
            "Use sqlalchemy.Uuid, or just Mapped[uuid.UUID]."
        )


def checked_columns(table: Table) -> Iterator[list[Column[Any]]]:
    """For each CHECK, the columns that it reads."""
    checks = [*table.constraints, *(c for column in table.columns for c in column.constraints)]
    for check in checks:
        if isinstance(check, CheckConstraint):
            text = re.sub(r"'[^']*'", "", str(check.sqltext)).lower()
            yield [  # A name before "(" is a function's, and before "." a table's.
                column
                for column in table.columns
                if re.search(rf'(?<!\w){re.escape(column.name.lower())}(?!\w|"?\s*[(.])', text)
            ]


def _check_check(model: str, used: Sequence[Column[Any]]) -> None:
    if len(used) > 1 or any(REF in c.info or c.computed is not None for c in used):
        raise DeclarationError(
            f"{model} has a CHECK on {', '.join(c.name for c in used)}, which two valid edits can "
            "break when they merge. Check one plain column at a time, or validate in Python."
        )


def _relax_uniques(model: str, table: Table) -> None:
    for constraint in [c for c in table.constraints if isinstance(c, UniqueConstraint)]:
        table.constraints.remove(constraint)
        columns: list[Column[Any]] = list(constraint.columns)
        default = "_".join(["uq", table.name, *(column.name for column in columns)])
        name = constraint.name if isinstance(constraint.name, str) else default
        Index(name, *columns, unique=True)
    for column in table.columns:
        column.unique = None
    for index in table.indexes:
        if not index.unique:
            continue
        partial = index.dialect_options["sqlite"]["where"] is not None
        if partial or not all(isinstance(part, Column) for part in index.expressions):
            raise DeclarationError(
                f"{model} has a unique index on an expression or with a WHERE, whose duplicates "
                "could not be listed. Make plain columns unique, with a collation if need be."
            )
        index.unique, index.info[UNIQUE] = False, True


def name_indexes_apart(metadata: MetaData) -> None:
    """Invoice.line_item and InvoiceLine.item, say, would give their indexes one name."""
    taken = set()
    for _, table in sorted(metadata.tables.items()):
        for index in sorted(table.indexes, key=lambda index: index.name or ""):
            while index.name and index.name.lower() in taken and MANAGED in table.info:
                index.name = quoted_name(f"{index.name}_", None)
            taken.add((index.name or "").lower())


def release_copy(table: Table, managed: set[str]) -> None:
    """`to_metadata()` copies a managed table's mark, and foreign keys that would stop a sync."""
    del table.info[MANAGED]
    for column in table.columns:
        column.info.pop(MERGED, None)
    for constraint in table.foreign_key_constraints:
        if compat.referred_table(constraint.elements[0]) in managed:
            table.constraints.remove(constraint)
            for key in constraint.elements:
                key.parent.foreign_keys.remove(key)
                table.foreign_keys.remove(key)


def check_unmanaged(table: Table, managed: set[str]) -> None:
    for key in table.foreign_keys:
        target = compat.referred_table(key)
        if target in managed:
            raise DeclarationError(
                f"The unmanaged table {table.name} has a foreign key to the model table {target}, "
                "which another replica's deletion would break. Make it a model with a Ref, or "
                "keep the id in a plain Uuid column."
            )
