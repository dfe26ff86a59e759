"""What is known of one model."""

from __future__ import annotations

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
    fields: dict[str, Declared]
    links: dict[str, Table] = field(default_factory=dict)
    """The table of each RefSet."""
    targets: dict[str, Mapping] = field(default_factory=dict)
    conflicted: set[str] = field(default_factory=set)
    """The Refs that have been in conflict in some file. Only their reads need checking."""

    def __post_init__(self) -> None:
        self.refs = {name: f"{name}_id" for name in self.named("Ref")}
        """The column of each Ref."""
        self.sets = self.named("RefSet")
        self.backrefs = self.named("Backrefs")

    @property
    def table(self) -> Table:
        table: Table = self.cls.__table__
        return table

    def named(self, kind: str) -> list[str]:
        return [name for name, declared in self.fields.items() if declared.kind == kind]

    def rank(self) -> int:
        """How many models its Refs lead to. Cycles apart, that is more than for their targets."""
        reached, waiting = {self}, [self]
        while waiting:
            mapping = waiting.pop()
            found = {mapping.targets[name] for name in mapping.refs if name in mapping.targets}
            waiting += found - reached
            reached |= found
        return len(reached)

    def mirrors(self, name: str) -> list[str]:
        """The Backrefs, on its target, of a Ref or RefSet."""
        return [
            other
            for other, declared in self.targets[name].fields.items()
            if isinstance(declared.options, BackrefOptions)
            and (declared.target, declared.options.field) == (self.cls.__name__, name)
        ]


def mapping_of(instance: object) -> Mapping | None:
    """None for an object that is no model's."""
    return getattr(instance, "__mapping__", None)
