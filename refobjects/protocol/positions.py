"""The keys that order the children of a `ref(ordered=True)`. They compare as plain text.

- A *fraction* is a row of numbers, and there is another between any two. Beside the first or the
  last one a number is counted down or up, so a key grows with the logarithm of such inserts.
- A key is a row of *steps*, each written `slot.TAGplace`. Slot and place are fractions, and the tag
  is a device's. The keys that differ only from one place on are that device's *stretch*.
- A device goes on with its stretch if a neighbour is in one, and otherwise opens a new one. It
  takes no place in another's, but adds a step to a key there. So whatever two devices put in one
  gap does not interleave, and neither has to remember anything.
- Any other text is a key too. Steps can follow it, after a "!".
"""

from __future__ import annotations

import re
import string
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_BASE = len(_DIGITS)
_LONGEST = 8
"""A number is a head and up to this many digits. The outer heads say how many."""
_SMALL = _BASE // 2 - _LONGEST
"""A number from minus this up to it is a head alone."""
_STRIDE = 16
"""The room that is left beside a first or a last number."""
_TAG = 5
_NOBODY = _DIGITS[0] * _TAG
_ID_NUMBERS = 24
"""So many small numbers hold an id."""

# The longest numbers do not count as well formed, so there is always one beyond those that do.
_NUMBER = re.compile(
    f"[{_DIGITS[_LONGEST:-_LONGEST]}]"
    + "".join(
        f"|[{_DIGITS[_LONGEST - size]}{_DIGITS[size - _LONGEST - 1]}][{_DIGITS}]{{{size}}}"
        for size in range(1, _LONGEST)
    )
)
_STEP = re.compile(rf"((?:{_NUMBER.pattern})++)\.([{_DIGITS}]{{{_TAG}}})((?:{_NUMBER.pattern})++)")
_STEPS = re.compile(rf"{_STEP.pattern}(?:\.{_STEP.pattern})*")


class _Step(NamedTuple):
    slot: str
    tag: str
    place: str


_NO_STEP = _Step("", "", "")


def initial(id: bytes) -> str:
    """A key made from an object's id alone. Such keys sort as their ids do."""
    return _write([_Step(_from_id(id), _NOBODY, _number(0))])


def between(low: str | None, high: str | None, member: int) -> str | None:
    """A key of this member's between two others, where None is no bound.

    Returns None if it finds no room, as between equal keys. With no `high` there always is some.
    """
    tag = _digits(member % (_BASE**_TAG - 1) + 1, _TAG)
    for stem, lower, upper in _stems(low, high):
        key = stem + _write(_step(lower, upper, tag))
        if _is_between(low, key, high):
            return key
    return None


def untied(low: str | None, high: str | None, ids: Sequence[bytes]) -> list[str] | None:
    """Keys between two others that sort as these ids do, and that every device makes alike."""
    for stem, lower, upper in _stems(low, high):
        *path, last = _step(lower, upper, None)
        steps = (last._replace(slot=last.slot + _from_id(id)) for id in ids)
        keys = [stem + _write([*path, step]) for step in steps]
        if all(_is_between(low, key, high) for key in keys):
            return keys
    return None


def longest_run(values: Sequence[Any]) -> list[int]:
    """The indexes of as many values as are in rising order. A reorder need not write those."""
    ends: list[int] = []
    previous: list[int | None] = []
    for at, value in enumerate(values):
        length = bisect_left(ends, value, key=values.__getitem__)
        previous.append(ends[length - 1] if length else None)
        ends[length : length + 1] = [at]
    run, last = [], ends[-1] if ends else None
    while last is not None:
        run.append(last)
        last = previous[last]
    return run[::-1]


def _is_between(low: str | None, key: str, high: str | None) -> bool:
    return (low is None or low < key) and (high is None or key < high)


def _stems(low: str | None, high: str | None) -> list[tuple[str, list[_Step], list[_Step]]]:
    """What a new key might begin with, and the steps by which each bound goes on from that."""
    (below, lower), (above, upper) = _read(low), _read(high)
    return [
        (stem, lower if stem == below else [], upper if stem == above else [])
        for stem in dict.fromkeys([above, below, "", f"{low or ''}!"])
        if low is None or high is None or low < high
    ]


def _read(key: str | None) -> tuple[str, list[_Step]]:
    if key is None:
        return "", []
    text, mark, steps = key.rpartition("!")
    if not _STEPS.fullmatch(steps):
        return f"{key}!", []
    return text + mark, list(map(_Step._make, _STEP.findall(steps)))


def _write(steps: Sequence[_Step]) -> str:
    return ".".join(f"{step.slot}.{step.tag}{step.place}" for step in steps)


def _step(lower: list[_Step], upper: list[_Step], tag: str | None) -> list[_Step]:
    """A key with as few steps as fit in the gap. With no tag it opens a stretch of nobody's."""
    at = _shared(lower, upper)
    low, high = _at(lower, at), _at(upper, at)
    if tag not in (low.tag, high.tag) and low.slot and low.slot == high.slot:
        at += 1
        low, high = _at(lower, at), _NO_STEP
    if low.tag == tag:
        bound = high.place if (high.slot, high.tag) == (low.slot, tag) else ""
        return [*lower[:at], low._replace(place=_fraction(low.place, bound))]
    if high.tag == tag:
        return [*lower[:at], high._replace(place=_fraction("", high.place))]
    return [*lower[:at], _Step(_fraction(low.slot, high.slot), tag or _NOBODY, _number(0))]


def _at(steps: list[_Step], at: int) -> _Step:
    return steps[at] if at < len(steps) else _NO_STEP


def _shared(some: Sequence[object], others: Sequence[object]) -> int:
    differing = (at for at, (a, b) in enumerate(zip(some, others, strict=False)) if a != b)
    return next(differing, min(len(some), len(others)))


def _fraction(low: str, high: str) -> str:
    """One between two others, and not the beginning of `high`. An empty one is no bound."""
    lower, upper = _NUMBER.findall(low), _NUMBER.findall(high)
    at = _shared(lower, upper)
    below, above = (_value(some[at]) if at < len(some) else None for some in (lower, upper))
    if below is None:
        last = 0 if above is None else above - _STRIDE
    elif above is None:
        last = below + _STRIDE
    elif above - below > 1:
        last = (below + above) // 2
    else:
        at += 1
        last = _value(lower[at]) + _STRIDE if at < len(lower) else 0
    return "".join(lower[:at]) + _number(last)


def _number(value: int) -> str:
    if -_SMALL <= value < _SMALL:
        return _DIGITS[_BASE // 2 + value]
    rest, size = (value if value > 0 else ~value) - _SMALL, 1
    while rest >= _BASE**size:
        rest -= _BASE**size
        size += 1
    if value > 0:
        return _DIGITS[size - _LONGEST - 1] + _digits(rest, size)
    return _DIGITS[_LONGEST - size] + _digits(_BASE**size - 1 - rest, size)


def _value(number: str) -> int:
    head, size = _DIGITS.index(number[0]) - _BASE // 2, len(number) - 1
    if not size:
        return head
    rest = 0
    for digit in number[1:]:
        rest = rest * _BASE + _DIGITS.index(digit)
    shorter: int = _SMALL + sum(_BASE**one for one in range(1, size))
    return shorter + rest if head > 0 else rest - shorter - int(_BASE**size)


def _from_id(id: bytes) -> str:
    return _digits(int.from_bytes(id), _ID_NUMBERS, _DIGITS[_LONGEST:-_LONGEST])


def _digits(value: int, size: int, alphabet: str = _DIGITS) -> str:
    digits = []
    for _ in range(size):
        value, digit = divmod(value, len(alphabet))
        digits.append(alphabet[digit])
    return "".join(reversed(digits))
