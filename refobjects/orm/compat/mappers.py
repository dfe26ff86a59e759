"""Mappers and their classes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import (
    MappedAsDataclass,
    Mapper,
    registry,
)
from sqlalchemy.orm.instrumentation import opt_manager_of_class

if TYPE_CHECKING:
    from sqlalchemy.orm.decl_api import DeclarativeAttributeIntercept

    DeclarativeType = DeclarativeAttributeIntercept
else:  # A subclass of that, so that a dataclass gets a reason and not a metaclass conflict.
    DeclarativeType = type(MappedAsDataclass)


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
        owner._managers.pop(manager, None)
        owner._dispose_manager_and_mapper(manager)
