"""The models that a source becomes, and where each of their values comes from."""

from __future__ import annotations

from dataclasses import dataclass, field

from refobjects.adopt.identifiers import Names
from refobjects.adopt.kinds import Kind
from refobjects.adopt.relations import Relation
from refobjects.adopt.source import Column, Table
from refobjects.protocol.schema import OnDelete


@dataclass(frozen=True)
class Sql:
    """An expression, as opposed to a name or a string."""

    text: str


@dataclass
class Field:
    name: str
    column: Column
    kind: Kind
    optional: bool
    default: str | Sql | None = None
    unique: bool = False
    indexed: bool = False


@dataclass
class Reference:
    name: str
    relation: Relation
    """The foreign key that leads to the target."""
    target: ModelPlan
    on_delete: OnDelete
    optional: bool = False
    unique: bool = False
    owner: Relation | None = None
    """For a RefSet, its link table's other foreign key."""


@dataclass
class Backref:
    name: str
    source: ModelPlan
    field: str


@dataclass
class Index:
    name: str
    parts: list[str | Sql]
    where: Sql | None = None
    unique: bool = False


@dataclass(eq=False)
class ModelPlan:
    table: Table
    name: str
    table_name: str
    attributes: Names
    fields: list[Field] = field(default_factory=list)
    refs: list[Reference] = field(default_factory=list)
    sets: list[Reference] = field(default_factory=list)
    backrefs: list[Backref] = field(default_factory=list)
    indexes: list[Index] = field(default_factory=list)
    checks: list[Sql] = field(default_factory=list)

    def field_for(self, column: Column) -> Field | None:
        return next((one for one in self.fields if one.column is column), None)

    def ref_for(self, column: Column) -> Reference | None:
        """The Ref that has taken the place of a column."""
        return next((ref for ref in self.refs if ref.relation.columns == [column]), None)
