"""The state of one merged field of one object. A change is a state too, and is joined to it.

- Joining is commutative, and a repeat does nothing.
- A field has no state until its first merged write. From then on its value is made from the state
  alone, and every write to it merges, whatever its author's models say.
- The *base* is the latest value that was written whole: at creation, by a backfill, or by an app
  whose field did not merge yet. The *parts* are the merged writes, on top of that.
- A text's first edit may leave out the text that it builds on. A replica that holds another in its
  place keeps such edits *waiting*. Those that had *assumed* it log it, once they see the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from refobjects.protocol import clocks
from refobjects.protocol.effectors import Counter, Int64, Record, Value
from refobjects.protocol.merging import keys, sums, text
from refobjects.protocol.schema import Merging

_KINDS = {"sum": sums, "keys": keys, "text": text}


class Base(Record):
    stamp: Annotated[int, Meta(ge=0, lt=3 << 61)]
    author: Counter
    counter: Counter
    """All three are 0 for a value given at creation."""
    value: Int64 | float | str | None

    @classmethod
    def of(cls, value: Value, rank: tuple[int, int, int] = (0, 0, 0)) -> Base:
        return cls(*rank, None if isinstance(value, bytes) else value)

    @property
    def rank(self) -> tuple[int, int, int]:
        return self.stamp, self.author, self.counter


class State(Record, omit_defaults=True):
    base: Base | None = None
    parts: bytes = b""
    waiting: tuple[bytes, ...] = ()
    assumed: int = 0
    """The client of a seed that no change has brought. It means nothing in a change."""


@dataclass(frozen=True)
class Hand:
    """Who writes."""

    stamp: int
    """That of an edit made now."""
    writer: Callable[[], int]
    """Names its totals in sums."""


decode = msgspec.msgpack.Decoder(State).decode
encode = msgspec.msgpack.Encoder().encode


def size(kind: Merging, change: bytes, most: int) -> int:
    """About how many values reading a change would build, or some number over `most`."""
    if kind == "text":
        state = decode(change)
        return sum(text.size(parts, most) for parts in (state.parts, *state.waiting))
    return len(change) // 8 if kind == "sum" else sum(map(change.count, b"[{,"))


def _base_value(kind: Merging, state: State) -> Value:
    return state.base.value if state.base else "" if kind == "text" else None


def value(kind: Merging, state: State) -> Value:
    shown: Value = _KINDS[kind].value(_base_value(kind, state), state.parts)
    return shown


def begun(kind: Merging, held: Base, first: State) -> State:
    """The state that a field's first change meets, on a replica that had `held` in it.

    Replicas may differ in a value given at creation, so that counts only if the change builds on
    it.
    """
    assumed = text.named_seed(first.parts, held.value) if kind == "text" else 0
    return State(
        held if held.stamp else None, text.seed(held.value) if assumed else b"", (), assumed
    )


def join(kind: Merging, state: State, *changes: State) -> State:
    """Raises one of `entries.UNREADABLE` for a change that makes no sense."""
    bases = [one.base for one in (state, *changes) if one.base]
    base = max(bases, key=lambda one: (one.rank, encode(one.value)), default=None)
    if kind != "text":
        parts = _KINDS[kind].join(state.parts, *(change.parts for change in changes))
        return based(kind, State(None, parts), base)
    updates = [update for change in changes for update in (change.parts, *change.waiting)]
    parts, waiting = text.join(state.parts, *updates, *state.waiting)
    is_brought = state.assumed and any(text.holds(update, state.assumed) for update in updates)
    return based(
        kind, State(None, parts, (*sorted(waiting),), 0 if is_brought else state.assumed), base
    )


def based(kind: Merging, state: State, base: Base | None) -> State:
    """A text that the document has taken in is not kept twice, or it would outlive its deletion."""
    if base and kind == "text" and text.named_seed(state.parts, base.value):
        base = Base(*base.rank, "")
    if base and kind == "keys" and base.stamp >= clocks.EDITED:
        return State(base, keys.without_given(state.parts))
    return replace(state, base=base)


def beyond(kind: Merging, state: State, other: State) -> State | None:
    """The change that gives `other` what it lacks of a state, if anything.

    If `other` has assumed its seed, the change is all of both, for those that could not.
    """
    if other.assumed:
        return replace(join(kind, other, state), assumed=0)
    change = State(state.base, _KINDS[kind].beyond(state.parts, other.parts), state.waiting)
    return None if join(kind, other, change) == other else change


def creation_value(kind: Merging, state: State) -> Value:
    """What to create an object with, if this state follows. It adds nothing to that."""
    return "" if kind == "text" else _base_value(kind, state)


def given(kind: Merging, whole: Value, stamp: int) -> State | None:
    """The change that keeps one creation's value beside another's. A sum takes the later one."""
    if kind == "sum" or whole is None:
        return None
    parts = text.seed(whole) if kind == "text" else keys.given(whole, stamp)
    return State(None, parts) if parts else None


def lifted(state: State) -> State:
    """The same keys, with none left in an edited base, where only one of two would stay."""
    if state.base is None or state.base.stamp < clocks.EDITED:
        return state
    return State(None, keys.join(keys.given(state.base.value, state.base.stamp), state.parts))


def unedited(kind: Merging, whole: Value) -> State:
    return State(None, text.seed(whole)) if kind == "text" and whole else State(Base.of(whole))


def replacing(kind: Merging, earlier: State, later: State, hand: Hand) -> State:
    """What an object's field becomes, when a later object of its id is to take its place.

    It takes in the later one's state, so that joining that once more does nothing.
    """
    wanted, state = value(kind, later), join(kind, earlier, later)
    if kind != "text":
        stamp = max(hand.stamp, state.base.stamp + 1 if state.base else 0)
        state = replace(state, base=Base.of(_base_value(kind, later), (stamp, 0, 0)))
    return join(kind, state, edit(kind, state, value(kind, state), wanted, hand) or State())


def first_edit(
    kind: Merging, held: Base, is_shared: bool, loaded: Value, new: Value, hand: Hand
) -> State | None:
    """The change for a field without a state. `is_shared` says that every replica has `held`."""
    if kind == "text" and is_shared:
        change = edit(kind, State(None, text.seed(held.value)), loaded, new, hand)
        if change is None or change.parts:
            return change
    change = edit(kind, State(held), loaded, new, hand)
    return State(held, change.parts) if change and kind != "text" else change


def edit(kind: Merging, state: State, loaded: Value, new: Value, hand: Hand) -> State | None:
    """The change from `loaded` to `new`, if they differ. A `ValueError` says why it cannot be."""
    base = _base_value(kind, state)
    if kind == "text":
        change = State(None, text.edit(state.parts, text.seed(base), loaded, new))
        # The base says whether no text is None or "".
        if not new and new != loaded and (new is None) != (base is None):
            stamp = max(hand.stamp, state.base.stamp + 1 if state.base else 0)
            change = State(Base.of(new, (stamp, 0, 0)), change.parts or text.seed(base))
        return change if change.parts or change.base else None
    if kind == "sum":
        parts = sums.edit(state.parts, loaded, new, hand.writer())
    else:
        parts = keys.edit(base, state.parts, loaded, new, hand.stamp)
    return State(None, parts) if parts else None
