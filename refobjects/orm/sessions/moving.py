"""Moving a child of an ordered Ref beside another, without loading their list."""

from __future__ import annotations

from typing import Any

from sqlalchemy.orm.attributes import flag_dirty

from refobjects.errors import RefTypeError
from refobjects.orm import compat
from refobjects.orm.compat import instance_state
from refobjects.orm.declaring.mapping import mapping_of
from refobjects.orm.declaring.ordered_list import OrderedList
from refobjects.orm.declaring.ordered_refs import Move, next_turn, wish
from refobjects.orm.sessions.base_session import BaseSession


def move(instance: Any, other: Any, field: str | None, after: bool) -> None:
    name = _ordered_ref(instance, other, field)
    state, column = instance_state(instance), f"{name}_id"
    for one in (instance, other):
        if one is not None and compat.is_deleted(instance_state(one)):
            raise compat.deleted_error(one)
    if other is instance:
        return
    guide = instance if other is None else other
    parent, holder = getattr(guide, column), _parent_in_memory(guide, name)
    if not state.key or getattr(instance, column) != parent:
        setattr(instance, *((column, parent) if holder is None else (name, holder)))
    wished = wish(state, name)
    wished.given = False
    lists = {} if holder is None or wished.moves else holder.__mapping__.lists
    for members in (holder.__dict__.get(mirror) for mirror in lists if lists[mirror] == name):
        if isinstance(members, OrderedList) and members.holds(instance) and members.holds(guide):
            members.insert(_index(members, instance, other, after), instance)
            return
    wished.moves.append(Move(next_turn(), parent, None if other is None else other.id, after))
    flag_dirty(instance)


def _index(members: OrderedList, instance: Any, other: Any, after: bool) -> int:
    if other is None:
        return 0 if after else len(members)
    at = members.index(other)
    return at + after - (members.index(instance) < at)


def _parent_in_memory(child: Any, name: str) -> Any:
    found, session = child.__dict__.get(name), instance_state(child).session
    if found is None and isinstance(session, BaseSession):
        return session._loaded(child.__mapping__.targets[name], getattr(child, f"{name}_id"))
    return found


def _ordered_ref(instance: Any, other: Any, field: str | None) -> str:
    mapping, model = instance.__mapping__, type(instance).__name__
    names = [name for name in mapping.positions if field in (None, name)]
    if len(names) != 1:
        if not mapping.positions:
            raise RefTypeError(f"{model} has no order. Give one of its Refs ref(ordered=True).")
        raise RefTypeError(
            f"Say in which of {model}'s lists to move it, with field=. Its ordered Refs are: "
            f"{', '.join(mapping.positions)}."
        )
    peer = None if isinstance(other, type) else mapping_of(other)
    if other is not None and not (
        peer and peer.root is mapping.root and names[0] in peer.positions
    ):
        raise RefTypeError(
            f"A {model} moves beside another {model}, not a {type(other).__name__}. To give it a "
            f"parent, assign {names[0]}."
        )
    return str(names[0])
