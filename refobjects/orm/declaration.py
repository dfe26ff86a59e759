"""Turning a model class into a mapped class: each reference becomes a column and a relationship."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlalchemy import Column, ForeignKeyConstraint, MetaData, Table, Uuid, event
from sqlalchemy.orm import Mapper, RelationshipProperty, mapped_column, registry, relationship

from refobjects.errors import DeclarationError
from refobjects.orm import assignment, compat, constraints, parsing
from refobjects.orm.fields import BackrefOptions, RefOptions
from refobjects.orm.parsing import Declared
from refobjects.protocol.ids import new_id
from refobjects.protocol.schema import Lifetime
from refobjects.store.sql import SOURCE, TARGET

_FAMILY = "refobjects_family"


@dataclass
class Mapping:
    """One model."""

    cls: Any
    lifetime: Lifetime
    fields: dict[str, Declared]
    links: dict[str, Table] = field(default_factory=dict)
    targets: dict[str, Mapping] = field(default_factory=dict)

    @property
    def table(self) -> Table:
        table: Table = self.cls.__table__
        return table

    def named(self, kind: str) -> list[str]:
        return [name for name, declared in self.fields.items() if declared.kind == kind]


class Family:
    """The models of one `Base`."""

    def __init__(self, base: Any) -> None:
        self.base = base
        self.migrations: Path | None = None
        self.registry = vars(base).get("registry") or registry(
            metadata=vars(base).get("metadata"),
            type_annotation_map=vars(base).get("type_annotation_map"),
        )
        self.metadata: MetaData = self.registry.metadata
        self.metadata.info[_FAMILY] = self
        self.mappings: dict[str, Mapping] = {}
        """By class name."""
        self.by_table: dict[str, Mapping] = {}
        self.declaring = False

    def declare(self, cls: Any, lifetime: Lifetime) -> Mapping:
        constraints.check_class(cls)
        if cls.__name__ in self.mappings:
            raise DeclarationError(f"Two models are called {cls.__name__}. Rename one.")
        mapping = Mapping(cls, lifetime, parsing.extract(cls))
        if not any("__tablename__" in vars(owner) for owner in cls.__mro__):
            cls.__tablename__ = snake_case(cls.__name__)
        if any("id" in vars(owner) for owner in cls.__mro__) or "id" in mapping.fields:
            raise constraints.own_key(cls.__name__, "id")
        if "UUID" not in str(parsing.annotations_of(cls).get("id", "UUID")):
            raise constraints.own_key(cls.__name__, "id")
        cls.id = mapped_column(Uuid, primary_key=True, default=new_id, sort_order=-1)
        for name, declared in mapping.fields.items():
            self._expand(mapping, name, declared)
        self.declaring = True
        try:
            mapper = self.registry.map_declaratively(cls)
        finally:
            self.declaring = False
        mapping.table.info[constraints.MANAGED] = True
        constraints.check_table(cls.__name__, mapping.table)
        self.mappings[cls.__name__] = self.by_table[mapping.table.name] = mapping
        event.listen(cls, "before_mapper_configured", lambda *_: self._prepare(mapping))
        event.listen(cls, "mapper_configured", lambda *_: self._finish(mapping, mapper))
        assignment.instrument(cls, mapping.fields, lambda name: self.target(mapping, name).cls)
        self._resolve()
        return mapping

    def _expand(self, mapping: Mapping, name: str, declared: Declared) -> None:
        cls, options = mapping.cls, declared.options

        def target() -> Any:
            return self.target(mapping, name).cls

        if isinstance(options, BackrefOptions):
            arguments = self._backrefs_arguments(mapping, name, options)
        elif declared.kind == "RefSet":
            arguments = {
                "secondary": lambda: mapping.links[name],
                "primaryjoin": lambda: mapping.table.c.id == mapping.links[name].c[SOURCE],
                "secondaryjoin": lambda: target().__table__.c.id == mapping.links[name].c[TARGET],
                "collection_class": set,
            }
        else:
            column = f"{name}_id"
            if any(column in vars(owner) for owner in cls.__mro__):
                raise DeclarationError(
                    f"{cls.__name__}.{column} is made by the Ref {name}. Remove it, or leave just "
                    f"the annotation `{column}: Mapped[UUID]`."
                )
            made = mapped_column(
                Uuid,
                nullable=declared.optional,
                index=True,
                unique=options.unique,
                info={constraints.REF: name},
            )
            setattr(cls, column, made)
            arguments = {
                "foreign_keys": lambda: mapping.table.c[column],
                "remote_side": lambda: target().__table__.c.id,
                "load_on_pending": True,
            }
        setattr(cls, name, relationship(target, lazy=options.lazy, **arguments))

    def _backrefs_arguments(
        self, mapping: Mapping, name: str, options: BackrefOptions
    ) -> dict[str, Any]:
        def link() -> Table | None:
            return self.target(mapping, name).links.get(options.field)

        def source() -> Table:
            return self.target(mapping, name).table

        def column() -> Column[Any]:
            table = link()
            return source().c[f"{options.field}_id"] if table is None else table.c[TARGET]

        def secondaryjoin() -> Any:
            table = link()
            return None if table is None else source().c.id == table.c[SOURCE]

        return {
            "secondary": link,
            "primaryjoin": lambda: mapping.table.c.id == column(),
            "secondaryjoin": secondaryjoin,
            "back_populates": options.field,
            "order_by": options.order_by,
        }

    def _resolve(self) -> None:
        """Completes the references whose targets have now been declared."""
        for mapping in self.mappings.values():
            for name, declared in mapping.fields.items():
                if name in mapping.targets:
                    continue
                if target := self.mappings.get(declared.target):
                    mapping.targets[name] = target
                    self._connect(mapping, name, target)
                elif declared.target_class and not _is_family_elsewhere(declared.target_class):
                    self.target(mapping, name)

    def _connect(self, mapping: Mapping, name: str, target: Mapping) -> None:
        declared, table = mapping.fields[name], mapping.table
        if isinstance(declared.options, BackrefOptions):
            forward = target.fields.get(declared.options.field)
            if not forward or forward.kind == "Backrefs" or forward.target != mapping.cls.__name__:
                raise DeclarationError(
                    f"{mapping.cls.__name__}.{name} names {target.cls.__name__}."
                    f"{declared.options.field}, which is not a Ref or RefSet to "
                    f"{mapping.cls.__name__}. Name one that is."
                )
        elif declared.kind == "Ref":
            table.append_constraint(foreign_key(table.name, f"{name}_id", target.table.name))
        else:
            link = f"{table.name}_{name}"
            if link in self.metadata.tables:
                raise DeclarationError(
                    f"{mapping.cls.__name__}.{name} needs the table {link}, which is taken. "
                    "Rename the field or the other table."
                )
            parts = link_parts(link, table.name, target.table.name)
            mapping.links[name] = Table(
                link, self.metadata, *parts, info={constraints.MANAGED: True}
            )

    def target(self, mapping: Mapping, name: str) -> Mapping:
        if name not in mapping.targets:
            raise DeclarationError(
                f"{mapping.cls.__name__}.{name} refers to {mapping.fields[name].target}, which is "
                f"not a model of {self.base.__name__}. Declare or import it before the models "
                "are used."
            )
        return mapping.targets[name]

    def _prepare(self, mapping: Mapping) -> None:
        """Pairs each reference with its Backrefs, which may have been declared after it."""
        for name, declared in mapping.fields.items():
            target = self.target(mapping, name)
            if isinstance(declared.options, RefOptions):
                for other in backrefs_of(target, mapping, name):
                    compat.set_back_populates(mapping.cls.__mapper__, name, other)

    def _finish(self, mapping: Mapping, mapper: Mapper[Any]) -> None:
        for prop in mapper.iterate_properties:
            if isinstance(prop, RelationshipProperty) and prop.key not in mapping.fields:
                raise constraints.bare_relationship(mapping.cls.__name__, prop.key)
        compat.skip_relationships_in_flush(mapper)

    def configure(self) -> None:
        """Checks all that was declared, also after the classes themselves."""
        for mapping in self.mappings.values():
            constraints.check_table(mapping.cls.__name__, mapping.table)
            for name in mapping.fields:
                self.target(mapping, name)
        for table in self.metadata.tables.values():
            if constraints.MANAGED not in table.info:
                constraints.check_unmanaged(table, set(self.by_table))
        self.registry.configure()


def _is_family_elsewhere(cls: type) -> bool:
    """Whether a name was resolved to another Base's model, which a later class may replace."""
    return hasattr(cls, "__family__")


def backrefs_of(target: Mapping, source: Mapping, field: str) -> list[str]:
    """The names of a target's Backrefs that mirror a source's field."""
    return [
        name
        for name, declared in target.fields.items()
        if isinstance(declared.options, BackrefOptions)
        and (declared.target, declared.options.field) == (source.cls.__name__, field)
    ]


def foreign_key(table: str, column: str, target: str) -> ForeignKeyConstraint:
    return ForeignKeyConstraint(
        [column], [f"{target}.id"], f"fk_{table}_{column}", deferrable=True, initially="DEFERRED"
    )


def link_parts(link: str, source: str, target: str) -> list[Any]:
    """The columns and constraints of a RefSet's table."""
    return [
        Column(SOURCE, Uuid, primary_key=True),
        Column(TARGET, Uuid, primary_key=True, index=True),
        foreign_key(link, SOURCE, source),
        foreign_key(link, TARGET, target),
    ]


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


@event.listens_for(Table, "after_parent_attach")
def _check_new_table(table: Table, metadata: MetaData) -> None:
    family = metadata.info.get(_FAMILY) if isinstance(metadata, MetaData) else None
    if family and not family.declaring and constraints.MANAGED not in table.info:
        constraints.check_unmanaged(table, set(family.by_table))
