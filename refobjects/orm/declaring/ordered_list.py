"""The list that is the `Backrefs` of an ordered Ref.

- It only notes which members have been put somewhere. The flush gives those their positions.
- A member is in it once: adding one that is there moves it, and fires no event. Only assigning to
  an index leaves a second copy, for that may be half of a swap. The flush drops the older one.
- Changing one member costs the same at any length, apart from the shift that any list makes.
"""

from __future__ import annotations

import operator
from bisect import bisect_left
from collections.abc import Iterable
from typing import Any, Self, SupportsIndex, TypeVar, cast

from sqlalchemy.orm.collections import collection

from refobjects.orm import compat
from refobjects.orm.compat import instance_state
from refobjects.orm.declaring.assignment import REASSIGNED
from refobjects.protocol import positions

_NEAR = (0, -1, 1, -2, 2, -3, 3)
_Method = TypeVar("_Method")


def _own(method: _Method) -> _Method:
    """It fires its own events."""
    return cast(_Method, cast(Any, collection).internally_instrumented(method))


class OrderedList(list[Any]):
    def __init__(self, field: str = "") -> None:
        self._field = field
        self._copies: dict[int, int] = {}
        """How often each member is there. Like the others, it goes by `id()`."""
        self._moved: dict[int, int] = {}
        """The members that have been put somewhere, each with the index that it then had."""
        self._ranks: dict[int, int] | None = None
        """Once the whole list has been rearranged, the order that it had before."""
        self._former: compat.Former | None = None

    # What a list does

    @_own
    def append(self, member: Any, _sa_initiator: Any = None) -> None:
        if _sa_initiator is None:
            self.insert(len(self), member)
        elif not self.holds(member):
            if _sa_initiator is not False:  # Or else it is being loaded.
                member = compat.tell_added(self, member, _sa_initiator)
                self._note_move(member, len(self))
            list.append(self, member)
            self._count(member, 1)

    @_own
    def insert(self, index: SupportsIndex, member: Any) -> None:
        """A member that is there already ends up at this index, as if removed first."""
        index = operator.index(index)
        member = self._admit(member)
        if self.holds(member):
            list.__delitem__(self, self._find(member))
        else:
            self._count(member, 1)
        at = slice(index, None).indices(len(self))[0]
        list.insert(self, at, member)
        self._note_move(member, at)

    @_own
    def extend(self, members: Iterable[Any]) -> None:
        for member in list(members):
            self.append(member)

    @_own
    def __iadd__(self, members: Iterable[Any]) -> Self:
        self.extend(members)
        return self

    def __imul__(self, times: SupportsIndex) -> Self:
        self._rearrange(list(self) * times)
        return self

    @_own
    def remove(self, member: Any, _sa_initiator: Any = None) -> None:
        member = member if self.holds(member) else self[self.index(member)]
        while self.holds(member):
            self._drop(self._find(member), _sa_initiator)

    @_own
    def pop(self, index: SupportsIndex = -1) -> Any:
        member = self[index]
        self._drop(range(len(self))[index], None)
        return member

    @_own
    def clear(self) -> None:
        del self[:]

    @_own
    def __delitem__(self, index: SupportsIndex | slice) -> None:
        chosen = range(len(self))[index]
        for at in sorted(chosen, reverse=True) if isinstance(chosen, range) else [chosen]:
            self._drop(at, None)

    @_own
    def __setitem__(self, index: SupportsIndex | slice, value: Any) -> None:
        if isinstance(index, slice):
            assigned = list({id(member): member for member in value}.values())
            taken = set(map(id, assigned))
            wanted = [None if id(member) in taken else member for member in self]
            wanted[index] = assigned
            self._rearrange([one for one in wanted if one is not None or id(one) in taken])
        elif (old := self[index]) is not value:
            at = range(len(self))[index]
            value = self._admit(value)
            if self._copies[id(old)] == 1:
                compat.tell_removed(self, old, None)
            list.__setitem__(self, at, value)
            self._count(old, -1)
            self._count(value, 1)
            self._note_move(value, at)

    def sort(self, *, key: Any = None, reverse: bool = False) -> None:
        self._rearrange(sorted(self, key=key, reverse=reverse))

    def reverse(self) -> None:
        self._rearrange(self[::-1])

    def index(self, member: Any, *bounds: Any) -> int:
        once = not bounds and self._copies.get(id(member)) == 1
        return self._find(member) if once else list.index(self, member, *bounds)

    def __copy__(self) -> list[Any]:
        return list(self)

    def __reduce__(self) -> tuple[Any, ...]:
        moved = [at for at, member in enumerate(self) if id(member) in self._moved]
        own = vars(OrderedList())
        others = {name: value for name, value in vars(self).items() if name not in own}
        return OrderedList, (self._field,), (list(self), moved, others)

    def __setstate__(self, state: tuple[list[Any], list[int], dict[str, Any]]) -> None:
        members, moved, others = state
        for member in members:
            list.append(self, member)
            self._count(member, 1)
        self._moved = {id(members[at]): at for at in moved}
        vars(self).update(others)

    # What the library asks of it

    def holds(self, member: object) -> bool:
        return id(member) in self._copies

    @property
    def has_moves(self) -> bool:
        return bool(self._moved)

    def former(self) -> compat.Former:
        """Call it before the first change since the last flush."""
        self._former = compat.Former(self)
        return self._former

    def replace(self, old: OrderedList) -> None:
        """Call it once this list has been assigned in place of another."""
        self._ranks = old._ranked()
        self._note_rearranged()

    def note_arrival(self, member: object) -> None:
        """A member that came with no event is at the end, or was."""
        if self.holds(member):
            self._moved.setdefault(id(member), len(self) - 1)

    def take_moves(self) -> list[int]:
        """The indexes of the members that have been put somewhere since the last call."""
        if len(self._copies) < len(self):
            self._drop_copies()
        moved, self._moved, self._ranks, self._former = self._moved, {}, None, None
        found = [at for member, hint in moved.items() if (at := self._near(member, hint)) >= 0]
        if len(found) < len(moved):
            return [at for at, member in enumerate(self) if id(member) in moved]
        return sorted(found)

    def _admit(self, member: Any) -> Any:
        """A list that is loaded between a member's removal and the flush still has that member."""
        if not self.holds(member) or member.__dict__.get(self._field, self) is None:
            return compat.tell_added(self, member, None)
        compat.tell_reordered(self)
        return member

    def _find(self, member: Any, hint: int | None = None) -> int:
        hint = self._moved.get(id(member)) if hint is None else hint
        if hint is None:
            hint = bisect_left(self, self._sort_key(member), key=self._sort_key)
        at = self._near(id(member), hint)
        return at if at >= 0 else operator.indexOf(map(id, self), id(member))

    def _sort_key(self, member: Any) -> tuple[str, str]:
        """As far as it is loaded, and so only for a guess."""
        values = member.__dict__
        return str(values.get(f"{self._field}_position") or ""), str(values.get("id"))

    def _near(self, member: int, hint: int) -> int:
        around = (hint + step for step in _NEAR)
        return next((at for at in around if 0 <= at < len(self) and id(self[at]) == member), -1)

    def _count(self, member: Any, change: int) -> None:
        before = self._copies.pop(id(member), 0)
        if after := before + change:
            self._copies[id(member)] = after
        else:
            self._moved.pop(id(member), None)
        if self._former and not (before and after) and self._former.note(member, bool(after)):
            # Taking a member out and putting it back does not settle a conflict about its parent.
            compat.info(instance_state(member)).get(REASSIGNED, set()).discard(self._field)

    def _note_move(self, member: object, at: int) -> None:
        self._moved[id(member)] = at
        if self._ranks:
            self._ranks.pop(id(member), None)

    def _drop(self, at: int, initiator: object) -> None:
        member = self[at]
        if self._copies[id(member)] == 1:
            compat.tell_removed(self, member, initiator)
            if not self.holds(member):  # A listener may have changed the list.
                return
            at = self._find(member, at)
        list.__delitem__(self, at)
        self._count(member, -1)

    def _drop_copies(self) -> None:
        kept: dict[int, int] = {}
        for at, member in enumerate(map(id, self)):
            hint = self._moved.get(member, 0)
            kept[member] = min(kept.get(member, at), at, key=lambda one: abs(one - hint))
        list.__setitem__(self, slice(None), [self[at] for at in sorted(kept.values())])
        self._copies = dict.fromkeys(kept, 1)

    def _rearrange(self, wanted: list[Any]) -> None:
        self._ranks = self._ranked()
        for at, member in enumerate(wanted):
            if not self.holds(member):
                self.append(member)
                wanted[at] = self[-1]  # A validator may have given another.
        staying = {id(member): member for member in wanted}
        for at in reversed(range(len(self))):
            if id(self[at]) not in staying:
                self._drop(at, None)
        if staying:
            compat.tell_reordered(self)
        list.__setitem__(self, slice(None), staying.values())
        self._copies = dict.fromkeys(staying, 1)
        self._note_rearranged()

    def _ranked(self) -> dict[int, int]:
        if self._ranks is not None:
            return self._ranks
        return {member: at for at, member in enumerate(map(id, self)) if member not in self._moved}

    def _note_rearranged(self) -> None:
        """The members that keep their order are left alone, wherever others have since put them."""
        ranks = self._ranks or {}
        known = [member for member in map(id, self) if member in ranks]
        kept = {known[at] for at in positions.longest_run([ranks[member] for member in known])}
        self._moved = {member: at for at, member in enumerate(map(id, self)) if member not in kept}
