"""The annotations and options that declare references."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Never, TypeVar, cast, get_args

from refobjects.errors import DeclarationError
from refobjects.orm.declaring import other_bases
from refobjects.protocol.schema import OnDelete

OnConflict = Literal["raise", "latest"]
Lazy = Literal[
    "select",
    "joined",
    "selectin",
    "subquery",
    "immediate",
    "raise",
    "raise_on_sql",
    "write_only",
    "dynamic",
]
_Cascade = Literal[
    "all", "save-update", "merge", "expunge", "refresh-expire", "delete", "delete-orphan"
]
Kind = Literal["Ref", "RefSet", "Backrefs"]
_INSTEAD = {
    'Name the Ref from its other side, by backrefs("field")': ("back_populates", "backref"),
    "The annotation gives the shape, as in Ref[T | None]": ("uselist", "nullable"),
    "Give the Ref on_delete=, and its Backrefs cascade=": (
        "passive_deletes",
        "ondelete",
        "cascade",
    ),
    "A dataclass may always leave a reference out": ("default", "default_factory", "init"),
    "For a join of your own, write relationship(viewonly=True)": ("primaryjoin", "viewonly"),
    "Give it to the Ref, as in ref(ordered=True)": ("ordered", "acyclic"),
    "A RefSet makes its own link table": ("secondary",),
}
"""What to do in place of the options of `relationship()` and `ForeignKey`."""


@dataclass(frozen=True)
class Annotation:
    """What `Ref[T]`, `RefSet[T]` and `Backrefs[T]` are at run time."""

    kind: Kind
    argument: Any = None

    def __getitem__(self, argument: Any) -> Annotation:
        other_bases.refuse(argument)
        return Annotation(self.kind, argument)

    def __or__(self, other: object) -> Any:
        raise DeclarationError(f"Write {self.kind}[T | None], not {self.kind}[T] | None.")

    __ror__ = __or__


if TYPE_CHECKING:
    from typing import TypeAlias

    from sqlalchemy.orm import DynamicMapped, Mapped, WriteOnlyMapped

    class _Field(Mapped[Any], WriteOnlyMapped[Any], DynamicMapped[Any]):
        """To type checkers, the options fit any annotation of a relationship."""

    T = TypeVar("T")
    Ref: TypeAlias = Mapped[T]
    RefSet: TypeAlias = Mapped[set[T]]
    Backrefs: TypeAlias = Mapped[list[T]]
else:
    Ref = Annotation("Ref")
    RefSet = Annotation("RefSet")
    Backrefs = Annotation("Backrefs")


@dataclass(frozen=True)
class RefOptions:
    on_delete: OnDelete = "restrict"
    on_conflict: OnConflict = "raise"
    unique: bool = False
    lazy: Lazy = "select"
    collection_class: Any = None
    ordered: bool = False
    acyclic: bool = False


@dataclass(frozen=True)
class BackrefOptions:
    field: str
    order_by: Any = False
    lazy: Lazy = "select"
    collection_class: Any = None
    cascade: frozenset[str] = frozenset()


def ref(
    *,
    on_delete: OnDelete = "restrict",
    on_conflict: OnConflict = "raise",
    unique: bool = False,
    ordered: bool = False,
    acyclic: bool = False,
    lazy: Lazy = "select",
    collection_class: Any = None,
    **others: Never,
) -> _Field:
    """Options for a `Ref` or a `RefSet`. The last two are those of `relationship()`."""
    _refuse_others("ref", others)
    require_choice("on_delete", on_delete, OnDelete)
    require_choice("on_conflict", on_conflict, OnConflict)
    require_choice("lazy", lazy, Lazy)
    require_flags(ordered=ordered, acyclic=acyclic)
    options = RefOptions(on_delete, on_conflict, unique, lazy, collection_class, ordered, acyclic)
    return cast("_Field", options)


def backrefs(
    field: str,
    *,
    order_by: Any = False,
    lazy: Lazy = "select",
    collection_class: Any = None,
    cascade: str = "",
    **others: Never,
) -> _Field:
    """The objects whose `Ref` or `RefSet` named `field` refers to this one.

    The options are those of `relationship()`, but "save-update" and "merge" always cascade.
    """
    _refuse_others("backrefs", others)
    require_choice("lazy", lazy, Lazy)
    rules = frozenset(cascade.replace(",", " ").split())
    for rule in rules:
        require_choice("cascade", rule, _Cascade)
    return cast("_Field", BackrefOptions(field, order_by, lazy, collection_class, rules))


def _refuse_others(function: str, options: Iterable[str]) -> None:
    for option in options:
        remedy = next((text for text, some in _INSTEAD.items() if option in some), "Remove it")
        raise DeclarationError(f"{function}() has no option {option}=. {remedy}.")


def require_flags(**options: object) -> None:
    for option, value in options.items():
        if not isinstance(value, bool):
            raise DeclarationError(f"{option}={value!r} is not known. Use True or False.")


def require_choice(option: str, value: object, choices: Any) -> None:
    if value not in get_args(choices):
        allowed = ", ".join(map(repr, get_args(choices)))
        raise DeclarationError(f"{option}={value!r} is not known. Use one of {allowed}.")
