"""The effectors: what an entry tells every replica to do.

Models and fields are named by key, never by their current name. An object is named by its model
and its id. Effectors carry many rows, column by column, with ids joined end to end.
"""

from __future__ import annotations

from copy import copy
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta, Struct
from msgspec.msgpack import Ext

from refobjects.protocol import ids, limits
from refobjects.protocol.clocks import MAX_COUNTER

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
Key = Annotated[str, Meta(min_length=1, max_length=1000)]
Id = Annotated[bytes, Meta(min_length=ids.SIZE, max_length=ids.SIZE)]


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
    if bytes not in set(map(type, values)):
        return values
    return [Ext(0, value) if type(value) is bytes else value for value in values]


class Column(Struct, array_like=True):
    field: Key
    values: list[Cell]

    def __post_init__(self) -> None:
        self.values = _unwrapped(self.values)


class RefColumn(Struct, array_like=True):
    field: Key
    model: Key
    targets: bytes


class Create(Struct, array_like=True, tag=1):
    """New objects, with their fields and their references to objects that exist by then."""

    model: Key
    ids: bytes
    columns: list[Column]
    refs: list[RefColumn]

    def __post_init__(self) -> None:
        _same(
            _count(self.ids),
            *(len(column.values) for column in self.columns),
            *(_count(ref.targets) for ref in self.refs),
        )
        fields = [column.field for column in self.columns] + [ref.field for ref in self.refs]
        if len(set(fields)) != len(fields):
            raise ValueError("a field is given twice")


class Update(Struct, array_like=True, tag=2):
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


class Link(Struct, array_like=True, tag=3):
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


class Delete(Struct, array_like=True, tag=4):
    """Starts a deletion. `objects` is its whole group, by model, the named objects first."""

    id: Id
    objects: list[tuple[Key, bytes]]
    relies_on: bytes

    def __post_init__(self) -> None:
        _count(self.relies_on)
        if not self.objects or not all(_count(packed) for _, packed in self.objects):
            raise ValueError("a deletion names nothing")


class Admit(Struct, array_like=True, tag=5):
    member: MemberId
    name: Annotated[str, Meta(min_length=1, max_length=limits.NAME)]
    credential: Annotated[bytes, Meta(max_length=64)]
    """The hash of the newcomer's secret."""


class Evict(Struct, array_like=True, tag=6):
    member: MemberId


class Note(Struct, array_like=True, tag=7):
    """Something that the author tells the group about itself. It replaces its earlier note."""

    topic: Key
    value: bytes


Effector = Create | Update | Link | Delete | Admit | Evict | Note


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
