"""From models to the `Schema` that a file stores."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite
from sqlalchemy.types import TypeEngine

from refobjects.orm.declaring import constraints, merged_columns, model_options
from refobjects.orm.declaring.family import Family
from refobjects.orm.declaring.field_types import RefOptions
from refobjects.orm.declaring.mapping import Mapping
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Field, Reference, Schema, Table

_DIALECT = sqlite.dialect()
_ZEROS: list[tuple[Any, Value]] = [
    (sa.DateTime, "1970-01-01 00:00:00.000000"),
    (sa.Date, "1970-01-01"),
    (sa.Time, "00:00:00.000000"),
    (sa.Uuid, "0" * 32),
    (sa.JSON, "null"),
    (sa.LargeBinary, b""),
    (sa.String, ""),
]


def schema(family: Family) -> Schema:
    """The models' schema, with each name as its own key."""
    family.configure()
    return Schema(tuple(map(_table, family.by_table.values())))


def composites(family: Family) -> dict[tuple[str, str], set[str]]:
    """By table and column, all the columns of its composite, and of those that overlap that."""
    found: dict[tuple[str, str], set[str]] = {}
    for mapping in family.mappings.values():
        for composite in mapping.cls.__mapper__.composites:
            names = {str(column.name) for part in composite.props for column in part.columns}
            table = str(mapping.table.name)
            names.update(*(found.get((table, name), ()) for name in list(names)))
            found.update({(table, name): names for name in names})
    return found


def _table(mapping: Mapping) -> Table:
    table = mapping.table
    plain = [
        column
        for column in table.columns
        if column.name != "id" and constraints.REF not in column.info and column.computed is None
    ]
    references = []
    for name, owner in mapping.stored().items():
        declared = owner.own[name]
        if isinstance(declared.options, RefOptions):
            many = declared.kind == "RefSet"
            references.append(
                Reference(
                    key=name,
                    name=name,
                    place=str(owner.links[name].name) if many else f"{name}_id",
                    target=str(owner.targets[name].table.name),
                    many=many,
                    required=not many and not declared.optional and owner is mapping,
                    on_delete=declared.options.on_delete,
                    ordered=declared.options.ordered,
                    acyclic=declared.options.acyclic,
                )
            )
    uniques = {
        tuple(str(column.name) for column in index.columns)
        for index in table.indexes
        if constraints.UNIQUE in index.info
    }
    name = str(table.name)
    fields = tuple(map(field, plain))
    options = model_options.of(mapping.cls, mapping.lifetime, table)
    return Table(
        name,
        name,
        mapping.lifetime,
        fields,
        tuple(references),
        tuple(sorted(uniques)),
        options.trash.total_seconds() if options.trash else None,
        options.delete_wins,
        options.merge_duplicates,
    )


def field(column: sa.Column[Any]) -> Field:
    name, fill = str(column.name), _fill(column)
    default = (fill,) if isinstance(fill, bytes) else fill
    kind = merged_columns.kind_of(column)
    return Field(name, name, type_text(column.type), not column.nullable, default, merged=kind)


def type_text(kind: TypeEngine[Any]) -> str:
    """As SQLAlchemy 2.1 writes it, for a file must fit under 2.0 too, which quotes more."""
    quote = _DIALECT.identifier_preparer.quote
    return re.sub(r'(?<= COLLATE )"(\w+)"$', lambda name: quote(name[1]), kind.compile(_DIALECT))


def _fill(column: sa.Column[Any]) -> Value:
    """The column's constant server default; else None or, if it is required, its type's zero."""
    compiler = _DIALECT.ddl_compiler(_DIALECT, None)  # type: ignore[arg-type]
    default = compiler.get_column_default_string(column)
    if default is not None:
        with closing(sqlite3.connect(":memory:")) as db:
            try:  # SQLite allows only deterministic expressions in a generated column.
                db.execute(f"CREATE TABLE t (a, b AS ({default}))")
                value: Value = db.execute("INSERT INTO t VALUES (0) RETURNING b").fetchone()[0]
            except sqlite3.Error:
                value = None
        if value is not None:
            return value
    if column.nullable:
        return None
    kind = column.type
    while isinstance(kind, sa.TypeDecorator):
        kind = kind.impl_instance
    if isinstance(kind, sa.Enum):
        return str(kind.enums[0])
    return next((zero for base, zero in _ZEROS if isinstance(kind, base)), 0)
