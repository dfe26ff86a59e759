"""Reading the spellings of dates and times that can mean only one thing."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, time, timedelta, timezone

_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,6})0*)?)?"
_TIME = re.compile(_CLOCK, re.ASCII)
_USUAL = re.compile(r"\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3]):\d\d:\d\d(\.\d{1,6})?Z?)?", re.ASCII)
"""Read by the standard library, which is faster but would also round and guess."""
_MOMENT = re.compile(
    rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)(?:[T ]{_CLOCK} ?(Z|UTC|[+-]\d\d(?::?[0-5]\d)?)?)?",
    re.ASCII,
)


def moment(value: object) -> datetime:
    """Year first, with or without a time and a zone. Raises ValueError for anything else."""
    if isinstance(value, str) and _USUAL.fullmatch(value):
        return datetime.fromisoformat(value)
    found = _MOMENT.fullmatch(value) if isinstance(value, str) else None
    if not found:
        raise ValueError(value)
    year, month, day, *clock, zone = found.groups()
    return datetime(int(year), int(month), int(day), *_clock(*clock), _zone(zone))


def stamp(value: object) -> str:
    """A moment as the models store it: in UTC, if it has a zone."""
    read = moment(value)
    return (read.astimezone(UTC) if read.tzinfo else read).isoformat(" ", "microseconds")


def day(value: object) -> date:
    read = moment(value)
    if read.tzinfo or read.time() != time():
        raise ValueError(value)
    return read.date()


def time_of_day(value: object) -> time:
    found = _TIME.fullmatch(value) if isinstance(value, str) else None
    if not found:
        raise ValueError(value)
    return time(*_clock(*found.groups()))


def _clock(*parts: str | None) -> tuple[int, int, int, int]:
    hour, minute, second, fraction = (part or "0" for part in parts)
    return int(hour), int(minute), int(second), int(fraction.ljust(6, "0"))


def _zone(text: str | None) -> timezone | None:
    if text is None or text in ("Z", "UTC"):
        return UTC if text else None
    offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-offset if text[0] == "-" else offset)
