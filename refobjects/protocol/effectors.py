"""The effectors: what an entry tells every replica to do.

Models and fields are named by key, never by their current name. An object is named by its model
and its id. Effectors carry many rows, column by column, with ids joined end to end.
"""

from __future__ import annotations

import re
from copy import copy
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta, Struct
from msgspec.msgpack import Ext

from refobjects.protocol import ids, limits
from refobjects.protocol.clocks import MAX_COUNTER, MAX_TIME
from refobjects.protocol.schema import Merging

Int64 = Annotated[int, Meta(ge=-(1 << 63), le=(1 << 63) - 1)]
Value = int | float | str | bytes | None
"""A value as SQLite stores it."""
if TYPE_CHECKING:
    Cell = Value
else:
    # msgspec cannot tell bytes from str within one union, so a blob travels as an extension.
    Cell = Int64 | float | str | Ext | None
Counter = Annotated[int, Meta(ge=0, le=MAX_COUNTER)]
MemberId = Annotated[int, Meta(ge=1, lt=1 << ids.MEMBER_BITS)]
Key = Annotated[str, Meta(min_length=1, max_length=limits.KEY)]
Id = Annotated[bytes, Meta(min_length=ids.SIZE, max_length=ids.SIZE)]
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_PLAIN = frozenset([int, float, str, type(None)])


class Record(Struct, array_like=True, forbid_unknown_fields=True):
    """Travels as an array. No value in it is untyped, so the types bound a message's nesting."""


def _count(packed: bytes) -> int:
    count, rest = divmod(len(packed), ids.SIZE)
    if rest:
        raise ValueError("an id is cut short")
    return count


def _same(*lengths: int) -> None:
    if min(lengths) != max(lengths):
        raise ValueError("the columns of an effector differ in length")


def _unwrapped(values: list[Any]) -> list[Value]:
    if Ext not in set(map(type, values)):
        return values
    return [bytes(value.data) if type(value) is Ext else value for value in values]


def _wrapped(values: list[Value]) -> list[Any]:
    return values if _PLAIN.issuperset(map(type, values)) else list(map(_cell, values))


def _cell(value: object) -> object:
    """A value as SQLite would store it, which is looser about types than the decoder is."""
    if isinstance(value, bytes | bytearray | memoryview):
        return Ext(0, bytes(value))
    if isinstance(value, int):
        return int.__int__(value)
    if isinstance(value, float):
        return float.__float__(value)
    return str.__str__(value) if isinstance(value, str) else value


class Column(Record):
    field: Key
    values: list[Cell]

    def __post_init__(self) -> None:
        self.values = _unwrapped(self.values)


class RefColumn(Record):
    field: Key
    model: Key
    targets: bytes


class Create(Record, tag=1):
    """New objects, with their fields and their references to objects that exist by then."""

    model: Key
    ids: bytes
    columns: Annotated[list[Column], Meta(max_length=limits.COLUMNS)]
    refs: Annotated[list[RefColumn], Meta(max_length=limits.COLUMNS)]

    def __post_init__(self) -> None:
        _same(
            _count(self.ids),
            *(len(column.values) for column in self.columns),
            *(_count(ref.targets) for ref in self.refs),
        )
        fields = [column.field for column in self.columns] + [ref.field for ref in self.refs]
        if len(set(fields)) != len(fields):
            raise ValueError("a field is given twice")


class Update(Record, tag=2):
    """New values of one plain field. They bear the entry's stamp unless `stamps` gives others."""

    model: Key
    field: Key
    ids: bytes
    values: list[Cell]
    stamps: list[Int64] | None = None

    def __post_init__(self) -> None:
        _same(_count(self.ids), len(self.values), len(self.stamps or self.values))
        self.values = _unwrapped(self.values)


class Step(IntEnum):
    """The paper's three effectors of a reference update, or all three at once."""

    ALL = 0
    ADD_INREF = 1
    SET_OUTREF = 2
    DROP_INREF = 3


class Link(Record, tag=3):
    """Adds references to one field, then drops the old ones that the author saw.

    A reference's id is its source, field and target with the dot that added its inref.
    """

    model: Key
    field: Key
    target_model: Key
    many: bool
    added: list[tuple[Id, Id]]
    """(source, target). A target of `ids.NIL` assigns None."""
    dropped: list[tuple[Id, Id, MemberId, Counter]]
    """(source, target, author, counter)."""
    step: Step = Step.ALL


class Delete(Record, tag=4):
    """Starts a deletion. `objects` is its whole group, by model, the named objects first."""

    id: Id
    objects: list[tuple[Key, bytes]]
    relies_on: bytes

    def __post_init__(self) -> None:
        _count(self.relies_on)
        if not self.objects or not all(_count(packed) for _, packed in self.objects):
            raise ValueError("a deletion names nothing")


class Admit(Record, tag=5):
    member: MemberId
    name: Annotated[str, Meta(min_length=1, max_length=limits.NAME)]
    credential: Annotated[bytes, Meta(max_length=64)]
    """The hash of the newcomer's secret."""

    def __post_init__(self) -> None:
        if _CONTROL.search(self.name):
            raise ValueError("a member's name holds a control character")


class Evict(Record, tag=6):
    member: MemberId


class Note(Record, tag=7):
    """Something that the author tells the group about itself. It replaces its earlier note."""

    topic: Key
    value: bytes


class Merge(Record, tag=8):
    """Changes to one merged field. Each is a `State` of `merging/cells.py`, in MessagePack."""

    model: Key
    field: Key
    kind: Merging
    ids: bytes
    changes: list[bytes]
    stamps: list[Int64] | None = None
    """As in an `Update`. They decide nothing here, but rank what a backfill makes of the field."""

    def __post_init__(self) -> None:
        _same(_count(self.ids), len(self.changes), len(self.stamps or self.changes))


class Trash(Record, tag=9):
    """Puts a deletion of the same entry in the trash, for a period in microseconds."""

    deletion: Id
    period: Annotated[int, Meta(ge=1, le=MAX_TIME)]


class _OfDeletions(Record):
    deletions: bytes

    def __post_init__(self) -> None:
        _count(self.deletions)


class Empty(_OfDeletions, tag=10):
    """Lets trashed deletions finish."""


class Restore(_OfDeletions, tag=11):
    """Cancels trashed deletions."""


Newer = Merge | Trash | Empty | Restore
"""Those that format 1 lacks."""
Effector = Create | Update | Link | Delete | Admit | Evict | Note | Newer


def on_wire(effector: Effector) -> object:
    """What to encode for an effector."""
    if isinstance(effector, Update):
        effector = copy(effector)
        effector.values = _wrapped(effector.values)
    elif isinstance(effector, Create):
        effector = copy(effector)
        effector.columns = list(map(copy, effector.columns))
        for column in effector.columns:
            column.values = _wrapped(column.values)
    return effector
