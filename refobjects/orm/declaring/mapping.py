"""What is known of one model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Table

from refobjects.orm.declaring.field_types import BackrefOptions
from refobjects.orm.declaring.parsing import Declared
from refobjects.protocol.schema import Lifetime


@dataclass(eq=False)
class Mapping:
    cls: Any
    lifetime: Lifetime
    own: dict[str, Declared]
    """The reference fields that it does not have from `parent`."""
    parent: Mapping | None = None
    """The model that it is a subclass of, and whose table it shares."""
    children: list[Mapping] = field(default_factory=list)
    links: dict[str, Table] = field(default_factory=dict)
    """The table of each RefSet."""
    targets: dict[str, Mapping] = field(default_factory=dict)
    paired: set[str] = field(default_factory=set)
    """The references whose one Backrefs SQLAlchemy keeps in step."""
    orphaning: set[str] = field(default_factory=set)
    """The Refs whose Backrefs has "delete-orphan"."""
    required: list[str] = field(default_factory=list)
    """Its own columns that may be NULL only in the rows of other classes."""

    def __post_init__(self) -> None:
        self.root: Mapping = self.parent.root if self.parent else self
        self.fields: dict[str, Declared] = (self.parent.fields if self.parent else {}) | self.own
        self.conflicted: set[str] = self.parent.conflicted if self.parent else set()
        """The Refs that have been in conflict in some file. Only their reads need checking."""
        self.refs = {name: f"{name}_id" for name in self.named("Ref")}
        """The column of each Ref."""
        self.positions = {
            name: f"{name}_position"
            for name in self.refs
            if getattr(self.fields[name].options, "ordered", False)
        }
        """The column that orders each ordered Ref."""
        self.lists: dict[str, str] = {}
        """Once it is configured, the Backrefs that keep an order, each with its Ref."""
        self.sets = self.named("RefSet")
        self.backrefs = self.named("Backrefs")

    @property
    def table(self) -> Table:
        table: Table = self.cls.__table__
        return table

    def named(self, kind: str) -> list[str]:
        return [name for name, declared in self.fields.items() if declared.kind == kind]

    def lineage(self) -> Iterator[Mapping]:
        """Itself and the models that it inherits from."""
        yield self
        if self.parent:
            yield from self.parent.lineage()

    def tree(self) -> Iterator[Mapping]:
        """Itself and all its subclasses."""
        yield self
        for child in self.children:
            yield from child.tree()

    def stored(self) -> dict[str, Mapping]:
        """Each Ref and RefSet of its table, with the first class that declares it."""
        found: dict[str, Mapping] = {}
        for one in self.root.tree():
            for name, declared in one.own.items():
                if declared.kind != "Backrefs":
                    found.setdefault(name, one)
        return found

    def rank(self) -> int:
        """How many tables its Refs lead to. Cycles apart, that is more than for their targets."""
        reached, waiting = {self.root}, [self.root]
        while waiting:
            tree = waiting.pop().tree()
            found = {m.targets[name].root for m in tree for name in m.refs if name in m.targets}
            waiting += found - reached
            reached |= found
        return len(reached)

    def mirrors(self, source: Mapping, name: str) -> list[str]:
        """Its Backrefs of a Ref or RefSet of the source's table."""
        return [
            other
            for other in self.backrefs
            if isinstance(options := self.fields[other].options, BackrefOptions)
            and options.field == name
            and self.targets[other].root is source.root
        ]


def mapping_of(instance: object) -> Mapping | None:
    """None for an object that is no model's."""
    return getattr(instance, "__mapping__", None)
