"""`Model`, the root of all replicated classes."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self
from uuid import UUID

import sqlalchemy
from sqlalchemy import orm
from sqlalchemy.inspection import Inspectable

from refobjects.errors import DeclarationError, RefObjectsError, RefTypeError
from refobjects.orm import compat
from refobjects.orm.declaring import constraints, dataclass_fields, model_options, other_bases
from refobjects.orm.declaring.family import Family
from refobjects.orm.declaring.field_types import BackrefOptions, RefOptions, require_choice
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.sessions import (
    conflicted_refs,
    deleting,
    handles,
    merged_attributes,
    model_calls,
    moving,
)
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.protocol.schema import Lifetime
from refobjects.results import Deletion, Referrer


class _ModelType(compat.DataclassType):  # type: ignore[misc]
    """Checks what is assigned to a model after its declaration.

    A base has a plainer metaclass, so that mixing it with another library's gets a reason.
    """

    def __setattr__(cls, name: str, value: object) -> None:
        if "__mapping__" in vars(cls):
            constraints.check_relationship(cls.__name__, name, value)
        if isinstance(value, RefOptions | BackrefOptions):
            raise DeclarationError(
                f"Declare {cls.__name__}.{name} in the class's body, with its annotation. "
                'It can name a model that comes later, as in Ref["Artist"]. A declared_attr '
                "takes that as its return type."
            )
        super().__setattr__(name, value)


class Model(Inspectable[orm.InstanceState[Any]], metaclass=compat.DeclarativeType):
    """Subclass it once for a `Base` with its own registry and metadata, and that for each model.

    `Base` takes `migrations=`, the folder of its Alembic environment, relative to its own module.
    A model takes `lifetime=`: "explicit" (the default), "root" or "referenced". Either takes
    `trash=`, `delete_wins=` and `merge_duplicates=`.
    """

    if TYPE_CHECKING:
        id: orm.Mapped[UUID]
        metadata: ClassVar[sqlalchemy.MetaData]
        registry: ClassVar[orm.registry]
        __table__: ClassVar[sqlalchemy.Table]
        __mapper__: ClassVar[orm.Mapper[Any]]
        __tablename__: Any
        __table_args__: Any
        __mapper_args__: Any
        __family__: ClassVar[Family]
        __mapping__: ClassVar[Mapping]

        def __deletable__(self) -> None:
            """Tells type checkers that `session.delete()` returns a `Deletion` for this."""

    __lifetime__: ClassVar[Lifetime] = "explicit"

    def __init_subclass__(
        cls,
        *,
        lifetime: Lifetime | None = None,
        migrations: str | os.PathLike[str] | None = None,
        trash: timedelta | None = compat.UNSET,
        delete_wins: bool = compat.UNSET,
        merge_duplicates: bool = compat.UNSET,
        **kwargs: Any,
    ) -> None:
        other_bases.refuse(cls)
        model_options.keep(
            cls, trash=trash, delete_wins=delete_wins, merge_duplicates=merge_duplicates
        )
        if issubclass(cls, orm.DeclarativeBase):
            raise DeclarationError(
                f"{cls.__name__} derives from DeclarativeBase, whose place Model takes. "
                "Write `class Base(Model): pass`."
            )
        # If MappedAsDataclass comes after this, it would convert the class before it is mapped.
        late = (
            dataclass_fields.applies(cls)
            and orm.MappedAsDataclass in cls.__mro__[cls.__mro__.index(Model) :]
        )
        if not late:
            super().__init_subclass__(**kwargs)
        if lifetime is not None:
            require_choice("lifetime", lifetime, Lifetime)
            cls.__lifetime__ = lifetime
        if Model in cls.__bases__:
            if isinstance(vars(cls).get("__tablename__"), str):
                raise DeclarationError(
                    f"{cls.__name__} derives straight from Model, which makes a base and no table. "
                    f"Write `class Base(Model): pass`, then `class {cls.__name__}(Base)`."
                )
            family = cls.__family__ = Family(cls, conflicted_refs.check_read)
            cls.registry, cls.metadata = family.registry, family.metadata
            if migrations is not None:
                module = getattr(sys.modules.get(cls.__module__), "__file__", None) or "models.py"
                family.migrations = (Path(module).parent / migrations).resolve()
        elif migrations is not None:
            raise DeclarationError(f"migrations= belongs on the base class, not on {cls.__name__}.")
        elif not vars(cls).get("__abstract__"):
            if late and (kwargs or not compat.knows_dataclass_options(cls)):
                raise DeclarationError(
                    f"MappedAsDataclass comes too late for {cls.__name__} and its options. "
                    "Put it first, as in `class Base(MappedAsDataclass, Model)`."
                )
            if type(cls) in _ModelType.__mro__:
                cls.__class__ = _ModelType  # type: ignore[method-assign]
            cls.__mapping__ = cls.__family__.declare(cls, cls.__lifetime__)
            sqlalchemy.event.listen(cls, "refresh", handles.reloaded, raw=True)
            sqlalchemy.event.listen(cls, "mapper_configured", merged_attributes.instrument)
        if late:
            super().__init_subclass__(**kwargs)

    def __init__(self, /, **values: Any) -> None:
        cls = type(self)
        if "__mapping__" not in cls.__dict__:
            raise DeclarationError(
                f"{cls.__name__} is a base, which has no table. Write `class Base(Model): pass`, "
                "and derive each model from Base."
            )
        for name in values:
            if not hasattr(cls, name):
                raise TypeError(f"{name!r} is an invalid keyword argument for {cls.__name__}")
        for name, value in values.items():
            setattr(self, name, value)

    def delete(self, *, trash: bool = True) -> Deletion:
        """Deletes this object and what cascades from it, or raises and changes nothing.

        `trash=False` skips the trash, if its model has one.
        """
        return delete(self, trash=trash)

    def may_delete(self, ignoring: Iterable[Model | Referrer] = ()) -> bool:
        """Whether `delete()` would be accepted now, were the given referrers gone."""
        if compat.is_deleted(compat.instance_state(self)):
            return False
        return model_calls.may_delete(_session(self), self, ignoring)

    def referrers(self) -> list[Referrer]:
        """The references to this object. Those from deleted objects are left out."""
        return model_calls.referrers(_session(self), self)

    def candidates(self, field: str) -> list[Any]:
        """The distinct values of a `Ref`, the latest first: one, or several under conflict."""
        return model_calls.candidates(_session(self), self, field)

    def merge_into(self, other: Self) -> Deletion | None:
        """Points every referrer at `other`, then deletes this object.

        A "referenced" object is left to `collect()` instead, and None is returned.
        """
        return model_calls.merge_into(_session(self), self, other)

    def move_before(self, other: Model | None, field: str | None = None) -> None:
        """Puts this object just before another, under that one's parent. Before None is last.

        It loads no list. `field` names the ordered Ref, if the model has several.
        """
        moving.move(self, other, field, after=False)

    def move_after(self, other: Model | None, field: str | None = None) -> None:
        """The same as `move_before`, for the other side. After None is first."""
        moving.move(self, other, field, after=True)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.__dict__.get('id')}>"


def delete(*objects: Model, trash: bool = True) -> Deletion:
    """Deletes several objects as one group, such as a cycle. They stay or go together."""
    if not objects or not all(isinstance(one, Model) for one in objects):
        raise RefTypeError("delete() takes one or more model objects, as in delete(a, b).")
    return deleting.delete(_session(objects[0]), objects, trash)


def family_of(base: object) -> Family:
    other_bases.refuse(base)
    if not (isinstance(base, type) and Model in base.__bases__ and issubclass(base, Model)):
        raise DeclarationError(
            f"Pass the models' base class, `class Base(Model)`, not {base!r}. Only classes that "
            "derive from such a base replicate, and none that is mapped in another way."
        )
    return base.__family__


def _session(instance: Model) -> BaseSession:
    state = compat.instance_state(instance)
    if isinstance(state.session, BaseSession):
        return state.session
    if compat.is_deleted(state):
        raise compat.deleted_error(instance)
    raise RefObjectsError(
        f"{instance!r} is not in a replica's session. Add it to one, or get it from one.",
        objects=[(instance.__tablename__, instance.id)],
    )
