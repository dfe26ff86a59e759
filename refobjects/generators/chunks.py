"""Cutting a generator's rows into effectors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from refobjects.protocol import limits
from refobjects.protocol.effectors import Value


def chunks(count: int, columns: Iterable[Sequence[Value]] = ()) -> Iterator[slice]:
    """Cuts rows into parts that each make an effector of moderate size."""
    columns = list(columns)
    step = max(
        1, min(limits.ROWS_PER_EFFECTOR, 16 * limits.ROWS_PER_EFFECTOR // (len(columns) + 1))
    )
    waiting = [(at, min(at + step, count)) for at in reversed(range(0, count, step))]
    while waiting:
        start, stop = waiting.pop()
        if stop - start > 1 and _weight(columns, start, stop) > limits.EFFECTOR_TARGET // 2:
            middle = (start + stop) // 2
            waiting += [(middle, stop), (start, middle)]
        else:
            yield slice(start, stop)


def _weight(columns: list[Sequence[Value]], start: int, stop: int) -> int:
    sized = (str, bytes)
    return sum(
        len(value) for column in columns for value in column[start:stop] if isinstance(value, sized)
    )
