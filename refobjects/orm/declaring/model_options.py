"""The keywords of a model's class statement, which its base and its mixins may give too."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from sqlalchemy import Table

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import constraints
from refobjects.orm.declaring.field_types import require_flags
from refobjects.protocol.schema import Lifetime

LONGEST_TRASH = timedelta(days=36525)
_OWN = "__given_options__"


@dataclass(frozen=True)
class ModelOptions:
    trash: timedelta | None = None
    delete_wins: bool = True
    merge_duplicates: bool = False


def keep(cls: type, **keywords: object) -> None:
    """Notes on a class those that its statement gave."""
    for name, kind in (("trash", timedelta), ("delete_wins", bool), ("merge_duplicates", bool)):
        if isinstance(value := vars(cls).get(name), kind):  # It may be an attribute of the app's.
            warnings.warn(
                f"{cls.__name__}.{name} has no effect in the class's body. If the option is meant, "
                f"write `class {cls.__name__}(..., {name}={value!r})`.",
                stacklevel=4,
            )
    if given := {name: value for name, value in keywords.items() if value is not compat.UNSET}:
        require_flags(**{name: value for name, value in given.items() if name != "trash"})
        require_period(given.get("trash"))
        setattr(cls, _OWN, given)


def require_period(trash: object) -> None:
    if trash is not None and not (
        isinstance(trash, timedelta) and timedelta(0) < trash <= LONGEST_TRASH
    ):
        raise DeclarationError(
            f"trash={trash!r} is no period to keep deleted objects for. Give a timedelta above "
            "zero and up to 100 years, such as timedelta(days=30), or None for no trash."
        )


def of(cls: type, lifetime: Lifetime, table: Table) -> ModelOptions:
    """What a model inherits applies where it makes sense. What it asks for itself has to."""
    given: dict[str, Any] = {}
    for owner in reversed(cls.__mro__):
        given |= vars(owner).get(_OWN, {})
    options, default, reasons = ModelOptions(**given), ModelOptions(), {}
    if lifetime != "explicit":
        why = "is never deleted" if lifetime == "root" else "lives only by its references"
        reason = f"a model with lifetime={lifetime!r} {why}. Remove one of the two"
        reasons = dict.fromkeys(ModelOptions.__annotations__, reason)
    elif not any(constraints.UNIQUE in index.info for index in table.indexes):
        reasons["merge_duplicates"] = "it has no unique column or constraint. Give it one"
    for name, reason in reasons.items():
        if name in vars(cls).get(_OWN, {}) and given[name] != getattr(default, name):
            raise DeclarationError(f"{cls.__name__} has {name}={given[name]!r}, but {reason}.")
        options = replace(options, **{name: getattr(default, name)})
    return options


def require_none(cls: type, root: type) -> None:
    """For a subclass of a model."""
    for name in vars(cls).get(_OWN, {}):
        raise DeclarationError(
            f"{cls.__name__} shares the table of {root.__name__}, and so its {name}=. "
            f"Give that to {root.__name__}."
        )
