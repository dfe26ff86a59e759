"""`MappedAsDataclass`: the fields that SQLAlchemy does not see, which are `id` and references.

Each may be left out of the constructor, and is then not assigned at all, so that `merge()` clears
nothing. References stay out of `repr()` and `==`, which would load them and follow their cycles.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy.orm import MappedAsDataclass

from refobjects.orm import compat
from refobjects.orm.declaring.mapping import Mapping


def applies(cls: type) -> bool:
    return issubclass(cls, MappedAsDataclass)


def converter(mapping: Mapping, order: Sequence[str]) -> Callable[..., type]:
    """What to call in place of `dataclass()`. `order` is that of the annotations as written."""
    shown = ["id", *(column for name, column in mapping.refs.items() if name in mapping.own)]
    positions = [column for name, column in mapping.positions.items() if name in mapping.own]

    def convert(dataclass: Callable[..., type], cls: Any, **options: Any) -> type:
        added = {
            name: dataclasses.field(
                default=compat.UNSET, kw_only=True, repr=name in shown, compare=name in shown
            )
            for name in (*shown, *positions, *mapping.own)
            if name != "id" or not mapping.parent
        }
        annotations = inspect.get_annotations(cls)
        written = {**dict.fromkeys(added, Any), **annotations}
        ranks = {name: at for at, name in enumerate(["id", *order])}
        mapped = {name: vars(cls)[name] for name in added}
        has_init = "__init__" in vars(cls)
        cls.__annotations__ = dict(
            sorted(written.items(), key=lambda i: ranks.get(i[0], len(ranks)))
        )
        for name, value in added.items():
            setattr(cls, name, value)
        try:
            _offer(cls, mapping, True)
            dataclass(cls, **options)
        finally:
            _offer(cls, mapping, False)
            cls.__annotations__ = annotations
            for name, value in mapped.items():
                setattr(cls, name, value)
        if cls.__hash__ is None:  # A RefSet needs it. Equal objects have equal ids.
            cls.__hash__ = lambda instance: hash(instance.__dict__.get("id"))
            if cls.__reduce__ is object.__reduce__ and cls.__reduce_ex__ is object.__reduce_ex__:
                cls.__reduce_ex__ = _reduce
        if not has_init and "__init__" in vars(cls) and not options.get("kw_only"):
            _take_references_in_order(cls, mapping)
        return cls  # type: ignore[no-any-return]

    return convert


def _offer(cls: type, mapping: Mapping, offered: bool) -> None:
    """The constructor takes `id` and references, but tools are told that it does not.

    Otherwise `replace()` would copy an id and take over a Backrefs' members, and SQLAdmin would
    pass the texts of its form.
    """
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        if name == "id" or name in mapping.fields:
            field.init = offered


def _reduce(instance: Any, protocol: int) -> tuple[Any, ...]:
    """In a cycle, pickle and deepcopy put an object in a set before they give it its fields."""
    state = object.__reduce_ex__(instance, 2)[2:]
    return (_with_id, (type(instance), instance.__dict__.get("id")), *state)


def _with_id(cls: Any, id: object) -> Any:
    instance = cls.__new__(cls)
    instance.__dict__["id"] = id
    return instance


def _take_references_in_order(cls: Any, mapping: Mapping) -> None:
    """As keyword-only fields, references may stand anywhere. This gives them back their places."""
    by_keyword = cls.__init__
    names = [
        name
        for name, field in cls.__dataclass_fields__.items()
        if name in mapping.fields
        or (name in inspect.signature(by_keyword).parameters and not field.kw_only)
    ]

    def __init__(self: object, *args: Any, **kwargs: Any) -> None:
        if len(args) > len(names):
            raise TypeError(f"{cls.__name__} takes {len(names)} positional values: {names}.")
        by_keyword(self, **dict(zip(names, args, strict=False)), **kwargs)

    cls.__init__ = __init__
