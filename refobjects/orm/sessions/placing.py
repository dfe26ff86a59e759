"""A flush gives positions to the children of ordered Refs that have been put somewhere.

- It does so under the write lock, by the neighbours that the file has then. So a list that was
  loaded before a sync writes only what was moved in it, and nothing for a child that has left it.
- A position that the app has given is kept. Next come the loaded lists, and then what was said
  from the children's side, in the order in which it was said.
- A child that changes its parent always has its position written too, so that both win or lose
  together against another device's move.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, groupby
from typing import Any
from uuid import UUID

from sqlalchemy.orm import UOWTransaction

from refobjects.orm import compat
from refobjects.orm.compat import State, instance_state
from refobjects.orm.declaring.mapping import Mapping, mapping_of
from refobjects.orm.declaring.ordered_list import OrderedList
from refobjects.orm.declaring.ordered_refs import Move, wish
from refobjects.orm.driver.siblings import END, START, Place, Siblings
from refobjects.orm.sessions import placed_rows
from refobjects.orm.sessions.base_session import BaseSession
from refobjects.protocol import positions


@dataclass
class _Changes:
    """What a flush has for one parent."""

    holder: Any = None
    """The parent, if one of its lists has changed."""
    arriving: dict[str, State] = field(default_factory=dict)
    """The children that are new, or whose Ref is about to be written."""
    returning: dict[str, State] = field(default_factory=dict)
    """Those that have had another parent since the last flush, whatever the file says."""
    given: list[State] = field(default_factory=list)
    moves: list[tuple[Move, State]] = field(default_factory=list)


_Parent = tuple[Mapping, str, UUID | None]
"""The root of the children's model, their Ref, and its value."""


def waiting(session: BaseSession) -> Iterator[State]:
    """The children that are out of their lists, and that a flush would refuse or delete for it."""
    for state in chain(*session._unflushed()):
        mapping = mapping_of(state.class_)
        for name in mapping.positions if mapping else ():
            if (
                mapping
                and state.dict.get(name, state) is None
                and compat.has_unflushed(state, name)
            ):
                required = not mapping.fields[name].optional
                if state.key if name in mapping.orphaning else required:
                    yield state


def place(session: BaseSession, flush: UOWTransaction) -> list[Callable[[], None]]:
    """Returns what to do once the flush has ended."""
    afterwards: list[Callable[[], None]] = []
    for (root, name, parent), changes in _gather(session).items():
        holder = changes.holder
        if holder is None and parent:
            holder = session._loaded(root.stored()[name].targets[name], parent)
        mirrors = holder.__mapping__.mirrors(root, name) if holder is not None else []
        lists = {
            mirror: members
            for mirror in mirrors
            if isinstance(members := holder.__dict__.get(mirror), OrderedList)
        }
        placer = _Placer(session, placed_rows.siblings(session, root, name, parent), name, changes)
        used = placer.run(lists, new=bool(lists) and not instance_state(holder).key)
        placer.write(flush, root, parent)
        stale = [mirror for mirror in lists if used != [mirror]]
        if stale and (placer.siblings.keys or changes.given or changes.returning):
            afterwards.append(partial(session._expire_as_written, holder, stale))
    return afterwards


def _gather(session: BaseSession) -> dict[_Parent, _Changes]:
    found: defaultdict[_Parent, _Changes] = defaultdict(_Changes)
    new, changed = session._unflushed()
    for state in (*new, *changed):
        if not (mapping := mapping_of(state.class_)):
            continue
        for mirror, name in mapping.lists.items():
            if compat.has_unflushed(state, mirror) or (not state.key and mirror in state.dict):
                found[mapping.targets[mirror].root, name, state.dict["id"]].holder = state.obj()
        for name, position in mapping.positions.items():
            column, wished = mapping.refs[name], wish(state, name)
            for move in wished.moves:
                found[mapping.root, name, move.parent].moves.append((move, state))
            left = wished.left and compat.has_unflushed(state, column)
            wished.moves, wished.left = [], False
            arriving = not state.key or _is_written(state, column)
            assigned = not state.key or compat.has_unflushed(state, position)
            given = wished.given = wished.given and assigned
            emptied = assigned and state.dict.get(position) is None and _is_written(state, position)
            if not (arriving or left or given or emptied):
                continue
            parent = getattr(state.obj(), column)
            # One that SQL or a mapper's event has yet to supply is followed once it is written.
            if isinstance(parent, UUID) or (parent is None and mapping.fields[name].optional):
                changes = found[mapping.root, name, parent]
                if given:
                    changes.given.append(state)
                elif emptied and state.key:
                    changes.moves.append((Move(wished.turn, parent, None, False), state))
                if arriving:
                    changes.arriving[_id(state)] = state
                if left:
                    changes.returning[_id(state)] = state
    return found


def _is_written(state: State, column: str) -> bool:
    if not compat.has_unflushed(state, column):
        return False
    value = state.dict.get(column)
    return not isinstance(value, UUID | str | None) or value != compat.loaded_value(state, column)


def _id(state: State) -> str:
    id: UUID = state.key[1][0] if state.key else state.dict["id"]
    return id.hex


def _blocks(indexes: Iterable[int]) -> list[list[int]]:
    """Cuts rising indexes into those that follow each other."""
    groups = groupby(enumerate(indexes), lambda pair: pair[1] - pair[0])
    return [[at for _, at in pairs] for _, pairs in groups]


class _Placer:
    """Works out the keys of one parent's children."""

    def __init__(
        self, session: BaseSession, siblings: Siblings, name: str, changes: _Changes
    ) -> None:
        self.siblings = siblings
        self._session, self._changes = session, changes
        self._name, self._position = name, f"{name}_position"
        self._states = dict(changes.arriving)
        """The objects that this flush may write."""
        self._done: set[str] = set()

    def run(self, lists: dict[str, OrderedList], new: bool) -> list[str]:
        """Returns the names of the lists that had changes, unless others came from elsewhere."""
        for state in self._changes.given:
            id, key = _id(state), state.dict[self._position]
            self._states[id] = state
            self._done.add(id)
            if isinstance(key, str):
                self.siblings.settle(Place.of(key, id))
        used = []
        # One that only mirrors the changes of another comes last.
        for mirror, members in sorted(lists.items(), key=lambda item: not item[1].has_moves):
            for state in (self._changes.arriving | self._changes.returning).values():
                members.note_arrival(state.obj())
            moved = members.take_moves()
            if moved := list(range(len(members))) if new else moved:
                used.append(mirror)
                self._follow_list(members, moved)
        from_children = self._follow_children()
        return [] if from_children or self._changes.given else used

    def _follow_list(self, members: OrderedList, moved: list[int]) -> None:
        siblings, ids, stored = self.siblings, {}, {}
        for at in moved:
            state = instance_state(members[at])
            if state.session is not self._session or (id := _id(state)) in self._done:
                continue
            if (place := siblings.place(id)) or id in self._changes.arriving:
                ids[at], stored[at], self._states[id] = id, place, state
        self._done.update(ids.values())
        siblings.lift(ids.values())
        for block in _blocks(ids):
            low = self._guide(members, block[0] - 1) if block[0] else START
            high = self._guide(members, block[-1] + 1) if block[-1] + 1 < len(members) else END
            places = ((at, stored[at]) for at in block)
            fitting = [(at, one) for at, one in places if low and one and high and low < one < high]
            for index in positions.longest_run([place for _, place in fitting]):
                siblings.settle(fitting[index][1])
                del ids[fitting[index][0]]
        for block in _blocks(ids):
            siblings.put([ids[at] for at in block], *self._beside(members, block[0], block[-1]))

    def _beside(self, members: OrderedList, first: int, last: int) -> tuple[Place | None, bool]:
        """Where some members go, as `Siblings.put` takes it."""
        if last == len(members) - 1:
            return None, False
        if first == 0:
            return None, True
        if low := self._guide(members, first - 1):
            return low, True
        if high := self._guide(members, last + 1):
            return high, False
        earlier = (_id(instance_state(members[at])) for at in reversed(range(first)))
        return next(filter(None, map(self.siblings.place, earlier)), None), True

    def _guide(self, members: OrderedList, at: int) -> Place | None:
        """A member's place, unless another device has moved it."""
        state = instance_state(members[at])
        place = self.siblings.place(_id(state))
        if place and (place.id in self.siblings.keys or place.id in self._done):
            return place
        seen = place and Place.of(state.dict.get(self._position, place.key), place.id)
        return place if seen == place else None

    def _follow_children(self) -> bool:
        """Returns whether anything was said there that no list had."""
        siblings, arriving, returning = (
            self.siblings,
            self._changes.arriving,
            self._changes.returning,
        )
        last = [
            (Move(wish(state, self._name).turn, None, None, False), state)
            for id, state in (arriving | returning).items()
            if id not in self._done
            and id in (returning if state.key and siblings.place(id) else arriving)
        ]
        steps = sorted([*last, *self._changes.moves], key=lambda step: step[0].turn)
        ending: dict[str, None] = {}
        for move, state in steps:
            id = _id(state)
            if id not in arriving and not siblings.place(id) and self._stays(state, move):
                continue
            self._states[id] = state
            ending.pop(id, None)
            if move.beside is None and not move.after:
                ending[id] = None
                continue
            self._put_last(ending)
            beside = siblings.place(move.beside.hex) if move.beside else None
            siblings.put([id], beside, move.after and bool(beside or not move.beside))
        self._put_last(ending)
        return bool(steps)

    def _stays(self, state: State, move: Move) -> bool:
        """Whether this is the parent that the session takes it to have."""
        return bool(state.dict.get(f"{self._name}_id", move.parent) == move.parent)

    def _put_last(self, ids: dict[str, None]) -> None:
        if ids:
            self.siblings.put(list(ids), None, after=False)
            ids.clear()

    def write(self, flush: UOWTransaction, root: Mapping, parent: UUID | None) -> None:
        others, column = {}, f"{self._name}_id"
        for id, key in self.siblings.keys.items():
            if (state := self._states.get(id)) is None:
                others[id] = key
            elif not compat.has_unflushed(state, column) or state.dict[column] == parent:
                compat.set_column(state, self._position, key)
                compat.force_write(state, self._position)
                compat.join_flush(flush, state)
                wish(state, self._name).given = False
        for state in self._changes.given:
            if _id(state) in self._changes.arriving and isinstance(state.dict[self._position], str):
                compat.force_write(state, self._position)
        placed_rows.write(self._session, root, self._name, others)
