"""What `ref(ordered=True)` adds to models: a column, an index, and notes of where each goes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, Literal, NamedTuple
from uuid import UUID

from sqlalchemy import Column, Index, String, event
from sqlalchemy.orm import MappedColumn, mapped_column

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.compat import State
from refobjects.orm.declaring import dataclass_fields, parsing
from refobjects.orm.declaring.field_types import BackrefOptions
from refobjects.orm.declaring.mapping import Mapping, mapping_of
from refobjects.orm.declaring.ordered_list import OrderedList

_WISHES = "refobjects_wishes"
"""The key, in an object's `info`, of a `Wish` for each of its ordered Refs."""
next_turn = count(1).__next__


class Move(NamedTuple):
    turn: int
    parent: UUID | None
    beside: UUID | None
    """None is the end to go before, and the start to go after."""
    after: bool


@dataclass
class Wish:
    """What has been said from a child's own side about its place."""

    turn: int = 0
    """When it was made, or last given a parent. Children arrive in this order."""
    left: bool = False
    """Whether it has had another parent since the last flush, even if it is back."""
    given: bool = False
    """Whether its position is the app's own."""
    moves: list[Move] = field(default_factory=list)


def wish(state: State, name: str) -> Wish:
    wishes: dict[str, Wish] = compat.info(state).setdefault(_WISHES, {})
    return wishes.get(name) or wishes.setdefault(name, Wish())


def add_columns(mapping: Mapping) -> None:
    """Call it before the class is mapped."""
    cls, parent = mapping.cls, mapping.parent
    owners = [one for one in cls.__mro__ if not (parent and issubclass(parent.cls, one))]
    for name, position in mapping.positions.items():
        new = not (parent and name in parent.stored())
        taken = parent and new and (hasattr(parent.cls, position) or position in parent.table.c)
        if taken or position in mapping.fields or any(_takes(cls, one, position) for one in owners):
            raise DeclarationError(
                f"{cls.__name__}.{position} is made by the ordered Ref {name}. Rename yours, or "
                f"leave just the annotation `{position}: Mapped[str | None]`."
            )
        if new:
            setattr(cls, position, mapped_column(String, nullable=True))
        elif name in mapping.own:
            setattr(cls, position, mapping.root.table.c[position])


def _takes(cls: type, owner: type, position: str) -> bool:
    """Whether a class, or one of its mixins, has another use for that name."""
    if "str" not in str(parsing.annotations_of(owner).get(position, "str")):
        return True
    for attribute, value in vars(owner).items():
        column = value.column if isinstance(value, MappedColumn) else value
        if attribute == position:  # A dataclass may say how its constructor takes it.
            if not (isinstance(value, MappedColumn) and dataclass_fields.applies(cls)):
                return True
        elif isinstance(column, Column) and (column.name or "").lower() == position.lower():
            return True
    return False


def check_backrefs(mapping: Mapping, name: str, field: str) -> None:
    declared = mapping.own[name]
    if declared.shape in ("one", "set", "dict") or declared.options.collection_class not in (
        None,
        list,
    ):
        raise DeclarationError(
            f"{mapping.cls.__name__}.{name} is for {field}, which is ordered, so it must be a "
            f"plain list. Write Backrefs[{declared.target}] with no collection_class, or remove "
            "ordered=True."
        )


def order(source: Mapping, name: str) -> list[Column[Any]] | Literal[False]:
    """The `order_by` of a Backrefs that has none of its own."""
    position = source.positions.get(name)
    return [source.table.c[position], source.table.c.id] if position else False


def connect(mapping: Mapping, name: str, target: Mapping) -> None:
    """Gives an ordered Ref its index, and its Backrefs their class."""
    if position := mapping.positions.get(name):
        if mapping.stored()[name] is mapping:
            table = mapping.table
            Index(f"ix_{table.name}_{position}", table.c[mapping.refs[name]], table.c[position])
    elif ref := _listed(mapping, name, target):
        [made] = (one for one in compat.properties(mapping.cls.__mapper__) if one.key == name)
        made.collection_class = partial(OrderedList, ref)


def _listed(mapping: Mapping, name: str, source: Mapping) -> str | None:
    """The Ref whose order this field keeps, if any. With `order_by=` it is just another view."""
    declared = mapping.fields[name]
    options = declared.options
    if not isinstance(options, BackrefOptions) or options.order_by is not False:
        return None
    return options.field if declared.shape == "list" and options.field in source.positions else None


def listen(mapping: Mapping) -> None:
    """Call it as the model is declared."""
    for name, position in mapping.positions.items():
        event.listen(mapping.cls, "init", partial(_on_init, name), raw=True)
        event.listen(mapping.cls, "expire", partial(_on_expire, name), raw=True)
        for attribute in (name, mapping.refs[name]):
            event.listen(
                getattr(mapping.cls, attribute), "set", partial(_on_arrival, name), raw=True
            )
        event.listen(getattr(mapping.cls, position), "set", partial(_on_given, name), raw=True)


def instrument(mapping: Mapping) -> None:
    """Call it once the model's mapper is configured."""
    for name in mapping.backrefs:
        if ref := _listed(mapping, name, mapping.targets[name]):
            mapping.lists[name], attribute = ref, getattr(mapping.cls, name)
            compat.spare_scans(attribute, OrderedList.former)
            event.listen(attribute, "dispose_collection", partial(_on_replaced, name), raw=True)


def _on_init(name: str, state: State, *_: object) -> None:
    wish(state, name).turn = next_turn()


def _on_arrival(name: str, state: State, value: Any, *_: object) -> None:
    id = value.__dict__.get("id") if mapping_of(value) else value
    had = state.dict.get(f"{name}_id", compat.UNSET)
    if not (isinstance(id, UUID | None) and isinstance(had, UUID | None) and id == had):
        found = wish(state, name)
        found.turn, found.left = next_turn(), had is not compat.UNSET


def _on_given(name: str, state: State, value: object, previous: object, _: object) -> None:
    copied = getattr(state.session, "merging", None) and value == previous
    found = wish(state, name)
    found.given = value is not None and not copied
    if found.given:
        found.moves.clear()


def _on_expire(name: str, state: State, attributes: Iterable[str] | None) -> None:
    if attributes is None or f"{name}_position" in attributes:
        state.__dict__.get("info", {}).get(_WISHES, {}).pop(name, None)


def _on_replaced(name: str, state: State, old: OrderedList, _: object) -> None:
    if (new := state.dict.get(name)) is not None and new is not old:
        new.replace(old)
