"""Mappers and their classes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Column, ForeignKey, Table
from sqlalchemy.orm import (
    MappedAsDataclass,
    Mapper,
    registry,
)
from sqlalchemy.orm.attributes import instance_state
from sqlalchemy.orm.decl_api import DeclarativeAttributeIntercept
from sqlalchemy.orm.instrumentation import opt_manager_of_class

DeclarativeType = DeclarativeAttributeIntercept
"""The metaclass from which those of SQLAlchemy's other bases derive, and so conflict with none."""
DataclassType: Any = type(MappedAsDataclass)


class _NoDependency:
    cascade: Any = None

    def per_property_preprocessors(self, unit_of_work: object) -> None:
        pass


def skip_relationships_in_flush(mapper: Mapper[Any], rank: int) -> None:
    """Ids are known at construction and foreign keys are deferred, so rows need no order.

    That is faster, and lets two new objects require each other. Tables are written by `rank`.
    """
    mapper._sort_key = f"{rank:06} {mapper._sort_key}"
    for relationship in properties(mapper):
        if hasattr(relationship, "_dependency_processor"):
            relationship._dependency_processor = _NoDependency()
    mapper._dependency_processors.clear()


def set_back_populates(mapper: Mapper[Any], name: str, other: str) -> None:
    relationship: Any = mapper._props[name]
    if hasattr(relationship._init_args, "back_populates"):
        relationship._init_args.back_populates.argument = other
    else:  # 2.0
        relationship.back_populates = other


def referred_table(key: ForeignKey) -> str:
    """Its name, though it may not have been declared yet."""
    tokens: Any = getattr(key, "target_tokens", None) or key._column_tokens
    return str(tokens[1])


def properties(mapper: Mapper[Any]) -> list[Any]:
    """The mapped attributes, without configuring the mapper."""
    return list(mapper._props.values())


def unmap(owner: registry, cls: type) -> None:
    """Takes a class out of a registry, however far its mapping had come."""
    manager: Any = opt_manager_of_class(cls)
    if manager is not None:
        if manager.is_mapped and (parent := manager.mapper.inherits):
            gone, known = manager.mapper, parent.polymorphic_map
            parent._inheriting_mappers = type(parent._inheriting_mappers)(
                [one for one in parent._inheriting_mappers if one is not gone]
            )
            if known.get(gone.polymorphic_identity) is gone:
                del known[gone.polymorphic_identity]
            parent.base_mapper._expire_memoizations()
        owner._managers.pop(manager, None)
        owner._dispose_manager_and_mapper(manager)


def remove_columns(table: Table, gone: Collection[Column[Any]]) -> None:
    """With the indexes and the constraints that are on them."""
    for column in gone:
        parts: Any
        for parts in (table.indexes, table.constraints):
            parts -= {one for one in parts if one.columns.contains_column(column)}
        table.foreign_keys.difference_update(column.foreign_keys)
        table._columns.remove(column)


# Inheritance


class _Identities(dict[Any, Mapper[Any]]):
    root: Mapper[Any]

    def __missing__(self, identity: object) -> Mapper[Any]:
        return self.root


def load_unknown_as_root(mapper: Mapper[Any]) -> None:
    """Call it before the root of a hierarchy has subclasses, which share what this replaces."""
    identities = mapper.polymorphic_map = _Identities(mapper.polymorphic_map)
    identities.root = mapper
    validate: Any = mapper._validate_polymorphic_identity

    def validate_known(mapper: Mapper[Any], state: Any, values: Any) -> None:
        if not has_unknown_class(state.obj()):
            validate(mapper, state, values)

    if validate:
        mapper._validate_polymorphic_identity = validate_known


def has_unknown_class(instance: object) -> bool:
    """Whether a saved object's discriminator names none of this app's classes."""
    state = instance_state(instance)
    name = state.mapper._polymorphic_attr_key
    return (
        bool(name and state.key)
        and getattr(instance, str(name)) not in state.mapper.polymorphic_map
    )


# Dataclasses


@contextmanager
def converting_by(cls: Any, convert: Callable[..., type]) -> Iterator[None]:
    """Has a `MappedAsDataclass` converted by `convert(dataclass, cls, **options)`."""
    options = getattr(cls, "_sa_apply_dc_transforms", None)
    if options is None:
        yield
        return
    given = options["dataclass_callable"]
    converter = partial(convert, given if callable(given) else dataclass)
    cls._sa_apply_dc_transforms = {**options, "dataclass_callable": converter}
    try:
        yield
    finally:
        cls._sa_apply_dc_transforms = options


def knows_dataclass_options(cls: type) -> bool:
    return hasattr(cls, "_sa_apply_dc_transforms")
