"""A sum: its base, and a total for each writer.

A writer is one opening of one member's file. A restored backup is the same member as the file that
it replaced, and both may have counted on from one total, so a total for each member would lose
some. Of two versions of a total, the one after more writes is the later.
"""

from __future__ import annotations

import math
from decimal import Context, Decimal
from functools import reduce
from typing import Annotated

import msgspec
from msgspec import Meta

from refobjects.protocol.effectors import Counter, Value

_Total = Annotated[str, Meta(pattern=r"\A-?[0-9]{1,400}(\.[0-9]{1,400})?\Z")]
_Totals = dict[Counter, tuple[Counter, _Total]]
_decode = msgspec.msgpack.Decoder(_Totals).decode
_EXACT = Context(prec=1000)


def _read(parts: bytes) -> _Totals:
    return _decode(parts) if parts else {}


def _number(value: Value) -> Decimal | None:
    """A float counts with 15 digits, as it does when it is read as a `Decimal`."""
    if isinstance(value, float):
        return Decimal(f"{value:.15g}") if math.isfinite(value) else None
    return Decimal(value) if isinstance(value, int) else None


def join(parts: bytes, *changes: bytes) -> bytes:
    totals = _read(parts)
    for writer, total in (item for more in changes for item in _read(more).items()):
        totals[writer] = max(total, totals.get(writer, total))
    return msgspec.msgpack.encode(dict(sorted(totals.items())))


def beyond(parts: bytes, other: bytes) -> bytes:
    known = _read(other)
    later = {w: total for w, total in _read(parts).items() if w not in known or total > known[w]}
    return msgspec.msgpack.encode(later)


def value(base: Value, parts: bytes) -> Value:
    totals = (Decimal(total) for _, total in _read(parts).values())
    whole = reduce(_EXACT.add, totals, _number(base) or Decimal(0))
    return int(whole) if whole == int(whole) and -(1 << 63) <= whole < 1 << 63 else float(whole)


def edit(parts: bytes, loaded: Value, new: Value, writer: int) -> bytes | None:
    before, after = _number(0 if loaded is None else loaded), _number(new)
    if after is None:
        raise ValueError("it is a sum, and takes only a finite number")
    if before is None:
        raise ValueError(f"it is a sum, and was loaded as {loaded!r:.40}. Make that a number")
    if not (change := _EXACT.subtract(after, before)):
        return None
    writes, total = _read(parts).get(writer, (0, "0"))
    return msgspec.msgpack.encode({writer: (writes + 1, f"{_EXACT.add(Decimal(total), change):f}")})
