"""What an adoption tells its user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from refobjects.errors import RefObjectsError

OnDangling = Literal["stop", "null", "drop"]
ROWS_LISTED = 1000


@dataclass(frozen=True)
class Note:
    subject: str
    """By its name in the source."""
    message: str


@dataclass(frozen=True)
class DanglingRow:
    key: dict[str, Any]
    """Its primary key, or else its rowid."""
    value: list[Any]


@dataclass(frozen=True)
class Dangling:
    """The rows in which one foreign key names no row."""

    table: str
    columns: list[str]
    target: str
    action: OnDangling
    target_dropped: bool
    """If so, the target is in the source, and was dropped because it dangles itself."""
    count: int
    rows: list[DanglingRow]
    """The first `ROWS_LISTED`."""


@dataclass(frozen=True)
class Undeclared:
    """A column that is a reference, or may be one, though the source has no foreign key for it."""

    table: str
    column: str
    targets: list[str]
    """The likeliest first. Each is a table, with its column if that is not its key."""
    status: Literal["given", "inferred", "offered", "doubtful"]
    """The first two became Refs. `infer_refs` would take the third."""
    message: str


@dataclass(frozen=True)
class Adopted:
    table: str
    becomes: str
    """A model, or a model's RefSet."""
    rows: int
    fields: dict[str, list[str]]
    """The attributes that stand for each column."""


@dataclass
class Report:
    tables: list[Adopted] = field(default_factory=list)
    objects: int = 0
    references: int = 0
    changed: list[Note] = field(default_factory=list)
    """Conversions, and whatever else is not as the source declared it."""
    left_behind: list[Note] = field(default_factory=list)
    dangling: list[Dangling] = field(default_factory=list)
    undeclared: list[Undeclared] = field(default_factory=list)

    def change(self, subject: str, message: str) -> None:
        self.changed.append(Note(subject, message))

    def leave(self, subject: str, message: str) -> None:
        self.left_behind.append(Note(subject, message))


class DanglingRows(RefObjectsError):
    """The source has rows that refer to nothing, and the user has not said what to do."""

    def __init__(self, dangling: list[Dangling], given: Sequence[Undeclared] = ()) -> None:
        asked = "".join(
            f" Or check --ref {one.table}.{one.column}={one.targets[0]}: {one.message}"
            for one in given
        )
        super().__init__(
            f"The source has dangling references ({sum(one.count for one in dangling):,}), so "
            "nothing was written. Mend them, or pass --dangling null to keep those rows without "
            f"the reference, or --dangling drop to leave them out.{asked}"
        )
        self.dangling = dangling


def sample(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
