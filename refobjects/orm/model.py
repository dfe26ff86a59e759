"""`Model`, the root of all replicated classes."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self
from uuid import UUID

from refobjects.errors import DeclarationError, RefObjectsError, RefTypeError
from refobjects.orm import compat, operations
from refobjects.orm.declaration import Family
from refobjects.orm.fields import require_choice
from refobjects.orm.operations import Referrer
from refobjects.orm.session import ReplicaSession
from refobjects.protocol.schema import Lifetime
from refobjects.store.handles import Deletion

if TYPE_CHECKING:
    import sqlalchemy
    from sqlalchemy import orm


class Model:
    """Subclass it once for a `Base` with its own registry and metadata, and that for each model.

    `Base` takes `migrations=`, the folder of its Alembic environment, relative to its own module.
    A model takes `lifetime=`: "explicit" (the default), "root" or "referenced".
    """

    if TYPE_CHECKING:
        id: orm.Mapped[UUID]
        metadata: ClassVar[sqlalchemy.MetaData]
        registry: ClassVar[orm.registry]
        __table__: ClassVar[sqlalchemy.Table]
        __mapper__: ClassVar[orm.Mapper[Any]]
        __tablename__: Any
        __table_args__: Any
        __family__: ClassVar[Family]

    __lifetime__: ClassVar[Lifetime] = "explicit"
    __collections__: ClassVar[dict[str, type]] = {}

    def __init_subclass__(
        cls,
        *,
        lifetime: Lifetime | None = None,
        migrations: str | os.PathLike[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init_subclass__(**kwargs)
        if lifetime is not None:
            require_choice("lifetime", lifetime, Lifetime)
            cls.__lifetime__ = lifetime
        if Model in cls.__bases__:
            if "__tablename__" in vars(cls):
                raise DeclarationError(
                    f"{cls.__name__} derives straight from Model, which makes a base and no table. "
                    f"Write `class Base(Model): pass`, then `class {cls.__name__}(Base)`."
                )
            family = cls.__family__ = Family(cls)
            cls.registry, cls.metadata = family.registry, family.metadata
            if migrations is not None:
                module = getattr(sys.modules.get(cls.__module__), "__file__", None) or "models.py"
                family.migrations = (Path(module).parent / migrations).resolve()
        elif migrations is not None:
            raise DeclarationError(f"migrations= belongs on the base class, not on {cls.__name__}.")
        elif not vars(cls).get("__abstract__"):
            mapping = cls.__family__.declare(cls, cls.__lifetime__)
            cls.__collections__ = dict.fromkeys(mapping.named("RefSet"), set)
            cls.__collections__.update(dict.fromkeys(mapping.named("Backrefs"), list))

    def __init__(self, **values: Any) -> None:
        cls = type(self)
        if values.get("id", True) is None:
            del values["id"]
        for name, value in values.items():
            if not hasattr(cls, name):
                raise TypeError(f"{name!r} is an invalid keyword argument for {cls.__name__}")
            if name in cls.__collections__:
                value = cls.__collections__[name](value)
            setattr(self, name, value)

    def delete(self) -> Deletion:
        """Deletes this object and what cascades from it, or raises and changes nothing."""
        return delete(self)

    def may_delete(self, ignoring: Iterable[Model | Referrer] = ()) -> bool:
        """Whether `delete()` would be accepted now, were the given referrers gone."""
        if compat.instance_state(self).was_deleted:
            return False
        return operations.may_delete(_session(self), self, ignoring)

    def referrers(self) -> list[Referrer]:
        """The references to this object. Those from deleted objects are left out."""
        return operations.referrers(_session(self), self)

    def candidates(self, field: str) -> list[Any]:
        """The distinct values of a `Ref`, the latest first: one, or several under conflict."""
        return operations.candidates(_session(self), self, field)

    def merge_into(self, other: Self) -> Deletion | None:
        """Points every referrer at `other`, then deletes this object.

        A "referenced" object is left to `collect()` instead, and None is returned.
        """
        return operations.merge_into(_session(self), self, other)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.__dict__.get('id')}>"


def delete(*objects: Model) -> Deletion:
    """Deletes several objects as one group, such as a cycle. They stay or go together."""
    if not objects or not all(isinstance(one, Model) for one in objects):
        raise RefTypeError("delete() takes one or more model objects, as in delete(a, b).")
    return operations.delete(_session(objects[0]), objects)


def family_of(base: object) -> Family:
    if not (isinstance(base, type) and Model in base.__bases__ and issubclass(base, Model)):
        raise DeclarationError(f"Pass the models' base class, `class Base(Model)`, not {base!r}.")
    return base.__family__


def _session(instance: Model) -> ReplicaSession:
    state = compat.instance_state(instance)
    if isinstance(state.session, ReplicaSession):
        return state.session
    if state.was_deleted:
        raise compat.deleted_error(instance)
    raise RefObjectsError(
        f"{instance!r} is not in a replica's session. Add it to one, or get it from one.",
        objects=[(instance.__tablename__, instance.id)],
    )
