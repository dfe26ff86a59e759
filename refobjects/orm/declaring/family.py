"""The models of one `Base`, and the steps by which a class becomes one of them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import Double, MetaData, Table, event
from sqlalchemy.orm import Mapper, mapped_column, registry
from sqlalchemy.orm.exc import MappedAnnotationError
from sqlalchemy.sql.schema import DEFAULT_NAMING_CONVENTION

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import (
    assignment,
    constraints,
    dataclass_fields,
    merged_columns,
    model_options,
    ordered_refs,
    parsing,
    relationships,
    subclasses,
)
from refobjects.orm.declaring.field_types import RefOptions
from refobjects.orm.declaring.id_type import Id, default_id
from refobjects.orm.declaring.mapping import Mapping
from refobjects.protocol.schema import Lifetime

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
        if float not in self.registry.type_annotation_map:
            # SQLAlchemy 2.0 would make it FLOAT, and the file would not fit under 2.1.
            self.registry.update_type_annotation_map({float: Double()})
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
        """Of a hierarchy, the root."""
        self.declaring = False

    def declare(self, cls: Any, lifetime: Lifetime) -> Mapping:
        constraints.check_class(cls)
        if cls.__name__ in self.mappings:
            raise DeclarationError(f"Two models are called {cls.__name__}. Rename one.")
        parent, order = subclasses.parent_of(cls), list(parsing.annotations_of(cls))
        owners = [c for c in cls.__mro__[:-1] if not (parent and issubclass(parent.cls, c))]
        mapping = Mapping(cls, lifetime, parsing.extract(owners), parent)
        if parent:
            subclasses.check_class(mapping, parent)
        constraints.check_fields(owners, mapping.own)
        if parent:
            mapping.targets, mapping.links = dict(parent.targets), dict(parent.links)
            mapping.paired = set(parent.paired)
            cls.__tablename__ = None
        else:
            if not any("__tablename__" in vars(owner) for owner in owners):
                cls.__tablename__ = snake_case(cls.__name__)
            cls.id = mapped_column(Id, primary_key=True, insert_default=default_id, sort_order=-1)
        for name in mapping.own:
            relationships.expand(mapping, name, partial(self.target, mapping, name))
        ordered_refs.add_columns(mapping)
        with self._declaring(mapping):
            with compat.converting_by(cls, dataclass_fields.converter(mapping, order)):
                mapper = self.registry.map_declaratively(cls)
            self._accept(mapping, mapper)
        event.listen(cls, "before_mapper_configured", lambda *_: self._prepare(mapping))
        event.listen(cls, "mapper_configured", lambda *_: self._finish(mapping, mapper))
        assignment.listen(mapping)
        ordered_refs.listen(mapping)
        return mapping

    def _accept(self, mapping: Mapping, mapper: Mapper[Any]) -> None:
        name, table, parent = mapping.cls.__name__, mapping.table, mapping.parent
        table.info[constraints.MANAGED] = True
        constraints.check_mapper(name, mapper, mapping.fields)
        constraints.check_table(name, table)
        merged_columns.check(name, mapper)
        if parent:
            model_options.require_none(mapping.cls, mapping.root.cls)
        else:
            model_options.of(mapping.cls, mapping.lifetime, table)
        self.mappings[name], self.by_table[table.name] = mapping, mapping.root
        if parent:
            mapping.cls.__tablename__ = table.name
            parent.children.append(mapping)
            subclasses.check_mapper(mapping, mapper)
        elif mapper.polymorphic_on is not None:
            subclasses.admit_unknown(mapper)
        self._check_unmanaged()
        self._resolve()
        if parent:
            subclasses.share_table(mapping, parent)

    @contextmanager
    def _declaring(self, mapping: Mapping) -> Iterator[None]:
        """A model that is refused leaves nothing behind, so that it can be declared again."""
        before, self.declaring = set(self.metadata.tables), True
        parent = mapping.parent
        columns = set(parent.table.c) if parent else set()
        try:
            yield
        except BaseException as error:
            if parent:
                parent.children = [child for child in parent.children if child is not mapping]
                compat.remove_columns(parent.table, set(parent.table.c) - columns)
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

    def _resolve(self) -> None:
        """Completes the references whose targets have now been declared."""
        ready = []
        for mapping in self.mappings.values():
            for name, declared in mapping.own.items():
                if name in mapping.targets:
                    continue
                if target := self.mappings.get(declared.target):
                    relationships.check(mapping, name, target)
                    ready.append((mapping, name, target))
                elif declared.target_class and not _is_family_elsewhere(declared.target_class):
                    self.target(mapping, name)
        # Of siblings that share a reference, the one that makes its link table goes first.
        ready.sort(key=lambda one: one[0].stored().get(one[1]) is not one[0])
        for mapping, name, target in ready:
            relationships.connect(mapping, name, target)

    def target(self, mapping: Mapping, name: str) -> Mapping:
        if name not in mapping.targets:
            raise DeclarationError(
                f"{mapping.cls.__name__}.{name} refers to {mapping.fields[name].target}, which is "
                f"not a model of {self.base.__name__}. Declare or import it before the models "
                "are used."
            )
        return mapping.targets[name]

    def _prepare(self, mapping: Mapping) -> None:
        for name in mapping.fields:
            for holder in self.target(mapping, name).root.tree():
                for mirror in holder.backrefs:
                    self.target(holder, mirror)
        relationships.pair(mapping)

    def _finish(self, mapping: Mapping, mapper: Mapper[Any]) -> None:
        constraints.check_mapper(mapping.cls.__name__, mapper, mapping.fields)
        compat.skip_relationships_in_flush(mapper, mapping.rank())
        compat.explain_missing_rows(mapper)
        assignment.instrument(mapping)
        ordered_refs.instrument(mapping)
        for name in mapping.refs:
            options = mapping.fields[name].options
            if isinstance(options, RefOptions) and options.on_conflict == "raise":
                compat.check_reads(getattr(mapping.cls, name), mapping.conflicted, self._check_read)

    def configure(self) -> None:
        """Checks all that was declared, also after the classes themselves."""
        for mapping in self.mappings.values():
            constraints.check_table(mapping.cls.__name__, mapping.table)
            merged_columns.check(mapping.cls.__name__, mapping.cls.__mapper__)
            for name in mapping.fields:
                self.target(mapping, name)
        self._check_unmanaged()
        constraints.name_indexes_apart(self.metadata)
        self.registry.configure()

    def _check_unmanaged(self) -> None:
        managed = set(self.by_table)
        links = {link for mapping in self.mappings.values() for link in mapping.links.values()}
        for table in self.metadata.tables.values():
            if table.key not in managed and table not in links:
                if constraints.MANAGED in table.info:
                    constraints.release_copy(table, managed)
                constraints.check_unmanaged(table, managed)


def _is_family_elsewhere(cls: type) -> bool:
    """Whether a name was resolved to another Base's model, which a later class may replace."""
    return hasattr(cls, "__family__")


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


@event.listens_for(Table, "after_parent_attach")
def _check_new_table(table: Table, metadata: MetaData) -> None:
    family = metadata.info.get(_FAMILY) if isinstance(metadata, MetaData) else None
    if family and not family.declaring and constraints.MANAGED not in table.info:
        constraints.check_unmanaged(table, set(family.by_table))
