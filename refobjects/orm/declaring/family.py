"""Turning a model class into a mapped class: each reference becomes a column and a relationship."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Column, ForeignKeyConstraint, MetaData, Table, Uuid, event
from sqlalchemy.orm import Mapper, mapped_column, registry, relationship
from sqlalchemy.orm.exc import MappedAnnotationError
from sqlalchemy.sql.schema import DEFAULT_NAMING_CONVENTION

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import assignment, constraints, parsing
from refobjects.orm.declaring.field_types import BackrefOptions, RefOptions
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.declaring.parsing import Declared
from refobjects.protocol.ids import new_id
from refobjects.protocol.schema import Lifetime
from refobjects.store.sql import SOURCE, TARGET

_FAMILY = "refobjects_family"


class Family:
    """The models of one `Base`."""

    def __init__(self, base: Any, check_read: Callable[[Any, str], None]) -> None:
        self.base = base
        self._check_read = check_read
        self.migrations: Path | None = None
        self.registry = vars(base).get("registry") or registry(
            metadata=vars(base).get("metadata"),
            type_annotation_map=vars(base).get("type_annotation_map"),
        )
        self.metadata: MetaData = self.registry.metadata
        if self.metadata.info.setdefault(_FAMILY, self) is not self:
            raise DeclarationError(
                f"{base.__name__} shares its metadata with another base. Give it one of its own."
            )
        conventions: Any = {**DEFAULT_NAMING_CONVENTION, **self.metadata.naming_convention}
        self.metadata.naming_convention = conventions  # A Ref's index needs a name.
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
        constraints.check_fields(cls, mapping.fields)
        cls.id = mapped_column(Uuid, primary_key=True, default=new_id, sort_order=-1)
        for name, declared in mapping.fields.items():
            self._expand(mapping, name, declared)
        with self._declaring(mapping):
            mapper = self.registry.map_declaratively(cls)
            mapping.table.info[constraints.MANAGED] = True
            constraints.check_mapper(cls.__name__, mapper, mapping.fields)
            constraints.check_table(cls.__name__, mapping.table)
            self.mappings[cls.__name__] = self.by_table[mapping.table.name] = mapping
            self._check_unmanaged()
            self._resolve()
        event.listen(cls, "before_mapper_configured", lambda *_: self._prepare(mapping))
        event.listen(cls, "mapper_configured", lambda *_: self._finish(mapping, mapper))
        assignment.listen(mapping)
        return mapping

    @contextmanager
    def _declaring(self, mapping: Mapping) -> Iterator[None]:
        """A model that is refused leaves nothing behind, so that it can be declared again."""
        before, self.declaring = set(self.metadata.tables), True
        try:
            yield
        except BaseException as error:
            compat.unmap(self.registry, mapping.cls)
            for name in self.metadata.tables.keys() - before:
                self.metadata.remove(self.metadata.tables[name])
                self.by_table.pop(name, None)
            self.mappings.pop(mapping.cls.__name__, None)
            if isinstance(error, MappedAnnotationError):
                raise DeclarationError(
                    f"{mapping.cls.__name__}: {error} To refer to a model, write Ref[T], RefSet[T] "
                    "or Backrefs[T] in place of Mapped."
                ) from error
            raise
        finally:
            self.declaring = False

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
        # No relationship writes anything, so it does not matter which of them overlap.
        setattr(cls, name, relationship(target, lazy=options.lazy, overlaps="__*", **arguments))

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
        ready = []
        for mapping in self.mappings.values():
            for name, declared in mapping.fields.items():
                if name in mapping.targets:
                    continue
                if target := self.mappings.get(declared.target):
                    self._check_reference(mapping, name, target)
                    ready.append((mapping, name, target))
                elif declared.target_class and not _is_family_elsewhere(declared.target_class):
                    self.target(mapping, name)
        for mapping, name, target in ready:
            mapping.targets[name] = target
            self._connect(mapping, name, target)

    def _check_reference(self, mapping: Mapping, name: str, target: Mapping) -> None:
        declared, link = mapping.fields[name], f"{mapping.table.name}_{name}"
        if isinstance(declared.options, BackrefOptions):
            forward = target.fields.get(declared.options.field)
            if not forward or forward.kind == "Backrefs" or forward.target != mapping.cls.__name__:
                raise DeclarationError(
                    f"{mapping.cls.__name__}.{name} names {target.cls.__name__}."
                    f"{declared.options.field}, which is not a Ref or RefSet to "
                    f"{mapping.cls.__name__}. Name one that is."
                )
        elif declared.kind == "RefSet" and link in self.metadata.tables:
            raise DeclarationError(
                f"{mapping.cls.__name__}.{name} needs the table {link}, which is taken. "
                "Rename the field or the other table."
            )

    def _connect(self, mapping: Mapping, name: str, target: Mapping) -> None:
        table = mapping.table
        if name in mapping.refs:
            table.append_constraint(_foreign_key(table.name, f"{name}_id", target.table))
        elif name in mapping.sets:
            link = f"{table.name}_{name}"
            parts = _link_parts(link, table, target.table)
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
        for name in mapping.fields:
            self.target(mapping, name)
        for name in (*mapping.refs, *mapping.sets):
            if len(mirrors := mapping.mirrors(name)) == 1:
                compat.set_back_populates(mapping.cls.__mapper__, name, mirrors[0])

    def _finish(self, mapping: Mapping, mapper: Mapper[Any]) -> None:
        constraints.check_mapper(mapping.cls.__name__, mapper, mapping.fields)
        compat.skip_relationships_in_flush(mapper, mapping.rank())
        compat.explain_missing_rows(mapper)
        assignment.instrument(mapping)
        for name in mapping.refs:
            options = mapping.fields[name].options
            if isinstance(options, RefOptions) and options.on_conflict == "raise":
                compat.check_reads(getattr(mapping.cls, name), mapping.conflicted, self._check_read)

    def configure(self) -> None:
        """Checks all that was declared, also after the classes themselves."""
        for mapping in self.mappings.values():
            constraints.check_table(mapping.cls.__name__, mapping.table)
            for name in mapping.fields:
                self.target(mapping, name)
        self._check_unmanaged()
        constraints.name_indexes_apart(self.metadata)
        self.registry.configure()

    def _check_unmanaged(self) -> None:
        managed = set(self.by_table)
        for table in self.metadata.tables.values():
            if constraints.MANAGED not in table.info:
                constraints.check_unmanaged(table, managed)


def _is_family_elsewhere(cls: type) -> bool:
    """Whether a name was resolved to another Base's model, which a later class may replace."""
    return hasattr(cls, "__family__")


def _foreign_key(table: str, column: str, target: Table) -> ForeignKeyConstraint:
    key, name = target.c.id, f"fk_{table}_{column}"
    return ForeignKeyConstraint([column], [key], name, deferrable=True, initially="DEFERRED")


def _link_parts(link: str, source: Table, target: Table) -> list[Any]:
    """The columns and constraints of a RefSet's table."""
    return [
        Column(SOURCE, Uuid, primary_key=True),
        Column(TARGET, Uuid, primary_key=True, index=True),
        _foreign_key(link, SOURCE, source),
        _foreign_key(link, TARGET, target),
    ]


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


@event.listens_for(Table, "after_parent_attach")
def _check_new_table(table: Table, metadata: MetaData) -> None:
    family = metadata.info.get(_FAMILY) if isinstance(metadata, MetaData) else None
    if family and not family.declaring and constraints.MANAGED not in table.info:
        constraints.check_unmanaged(table, set(family.by_table))
