"""What a reference field is to SQLAlchemy: a relationship, and a column or a link table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Column, ForeignKeyConstraint, Table, Uuid
from sqlalchemy.orm import MappedColumn, mapped_column, relationship

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import constraints, dataclass_fields, ordered_refs
from refobjects.orm.declaring.field_types import BackrefOptions, RefOptions
from refobjects.orm.declaring.id_type import Id
from refobjects.orm.declaring.mapping import Mapping
from refobjects.orm.declaring.parsing import Declared
from refobjects.store.sql import SOURCE, TARGET


def expand(mapping: Mapping, name: str, target: Callable[[], Mapping]) -> None:
    """Puts a field on a class that is about to be mapped. Its target may not be declared yet."""
    declared = mapping.own[name]
    options = declared.options
    if isinstance(options, BackrefOptions):
        arguments = _backrefs_arguments(mapping, declared, options, target)
    elif declared.kind == "RefSet":
        arguments = {
            "secondary": lambda: mapping.links[name],
            "primaryjoin": lambda: mapping.table.c.id == mapping.links[name].c[SOURCE],
            "secondaryjoin": lambda: target().table.c.id == mapping.links[name].c[TARGET],
        }
    else:
        _add_column(mapping, name, options)
        arguments = {
            "foreign_keys": lambda: mapping.table.c[mapping.refs[name]],
            "remote_side": lambda: target().table.c.id,
            "load_on_pending": True,
        }
    if declared.shape in ("set", "dict"):
        arguments["collection_class"] = options.collection_class or set
    elif options.collection_class:
        arguments["collection_class"] = options.collection_class
    # No relationship writes anything, so it does not matter which of them overlap.
    made = relationship(lambda: target().cls, lazy=options.lazy, overlaps="__*", **arguments)
    setattr(mapping.cls, name, made)


def _add_column(mapping: Mapping, name: str, options: RefOptions) -> None:
    cls, column = mapping.cls, mapping.refs[name]
    for given in (vars(owner)[column] for owner in cls.__mro__ if column in vars(owner)):
        bare = isinstance(given, MappedColumn) and not given.foreign_keys
        if not (bare and dataclass_fields.applies(cls)):
            raise DeclarationError(
                f"{cls.__name__}.{column} is made by the Ref {name}. Remove it, or leave just "
                f"the annotation `{column}: Mapped[UUID]`."
            )
    if mapping.parent and name in mapping.stored():
        made: Any = mapping.parent.table.c[column]
    else:
        made = mapped_column(
            Id,
            nullable=mapping.own[name].optional or bool(mapping.parent),
            index=True,
            unique=options.unique,
            info={constraints.REF: name},
        )
    setattr(cls, column, made)


def _backrefs_arguments(
    mapping: Mapping, declared: Declared, options: BackrefOptions, source: Callable[[], Mapping]
) -> dict[str, Any]:
    def link() -> Table | None:
        return source().links.get(options.field)

    def column() -> Column[Any]:
        table = link()
        return source().table.c[f"{options.field}_id"] if table is None else table.c[TARGET]

    def secondaryjoin() -> Any:
        table = link()
        return None if table is None else source().table.c.id == table.c[SOURCE]

    arguments = {
        "secondary": link,
        "primaryjoin": lambda: mapping.table.c.id == column(),
        "secondaryjoin": secondaryjoin,
        "back_populates": options.field,
        "order_by": options.order_by,
    }
    if options.cascade & {"all", "expunge", "refresh-expire"}:
        rules = {"expunge", "refresh-expire"}
        rules = rules if "all" in options.cascade else rules & options.cascade
        arguments["cascade"] = ", ".join(["save-update", "merge", *rules])
    if declared.shape in ("one", "dict") and options.order_by is False:
        # Two devices may each give it an object, or a key. All should then show the same one.
        arguments["order_by"] = lambda: source().table.c.id
    elif options.order_by is False:
        arguments["order_by"] = lambda: ordered_refs.order(source(), options.field)
    if declared.shape == "one":
        arguments |= {"uselist": False, "active_history": True}
    return arguments


def check(mapping: Mapping, name: str, target: Mapping) -> None:
    """What can be refused once a field's target is known."""
    options, link = mapping.own[name].options, f"{mapping.table.name}_{name}"
    if isinstance(options, BackrefOptions):
        _check_backrefs(mapping, name, options, target)
    elif options.acyclic and not (mapping.own[name].optional and target.root is mapping.root):
        model = mapping.cls.__name__
        raise DeclarationError(
            f"{model}.{name} is acyclic, which is for a tree: an optional Ref to its own model. "
            f'Write Ref["{model} | None"], or remove acyclic=True.'
        )
    elif mapping.stored()[name] is not mapping:
        return
    elif name in mapping.sets and link in mapping.table.metadata.tables:
        raise DeclarationError(
            f"{mapping.cls.__name__}.{name} needs the table {link}, which is taken. "
            "Rename the field or the other table."
        )


def _check_backrefs(mapping: Mapping, name: str, options: BackrefOptions, source: Mapping) -> None:
    label, model = f"{mapping.cls.__name__}.{name}", mapping.cls.__name__
    forward, field = source.fields.get(options.field), f"{source.cls.__name__}.{options.field}"
    reachable = [one.cls.__name__ for one in mapping.lineage()]
    if (
        not forward
        or not isinstance(forward.options, RefOptions)
        or forward.target not in reachable
    ):
        raise DeclarationError(
            f"{label} names {field}, which is not a Ref or RefSet to {model}. Name one that is."
        )
    if forward.options.ordered:
        ordered_refs.check_backrefs(mapping, name, field)
    if mapping.own[name].shape == "one" and not forward.options.unique:
        raise DeclarationError(
            f"{label} is one object, but many may have the same {field}. "
            f"Make that a Ref with ref(unique=True), or write Backrefs[{source.cls.__name__}]."
        )
    if options.cascade & {"all", "delete"} and forward.options.on_delete != "cascade":
        raise DeclarationError(
            f"{label} cascades deletions, which every device must know from the reference itself. "
            f'Give {field} ref(on_delete="cascade").'
        )
    deletable = forward.kind == "Ref" and source.lifetime == "explicit"
    if "delete-orphan" in options.cascade and not deletable:
        raise DeclarationError(
            f'{label} has "delete-orphan", which needs a Ref from a model of the default lifetime. '
            'For objects that live while any other refers to them, use lifetime="referenced".'
        )


def connect(mapping: Mapping, name: str, target: Mapping) -> None:
    """Adds the foreign key or the link table, unless a sibling class has."""
    table, link = mapping.table, f"{mapping.table.name}_{name}"
    if name not in mapping.backrefs and mapping.stored()[name] is mapping:
        if name in mapping.refs:
            table.append_constraint(_foreign_key(table.name, f"{name}_id", target.table))
        else:
            Table(
                link,
                table.metadata,
                Column(SOURCE, Uuid, primary_key=True),
                Column(TARGET, Uuid, primary_key=True, index=True),
                _foreign_key(link, SOURCE, table),
                _foreign_key(link, TARGET, target.table),
                info={constraints.MANAGED: True},
            )
    ordered_refs.connect(mapping, name, target)
    for heir in mapping.tree():
        heir.targets[name] = target
        if name in mapping.sets:
            heir.links[name] = table.metadata.tables[link]


def _foreign_key(table: str, column: str, target: Table) -> ForeignKeyConstraint:
    key, name = target.c.id, f"fk_{table}_{column}"
    return ForeignKeyConstraint([column], [key], name, deferrable=True, initially="DEFERRED")


def pair(mapping: Mapping) -> None:
    """Tells each reference of its Backrefs, which may have been declared after it."""
    for name in (*mapping.refs, *mapping.sets):
        target = mapping.targets[name]
        found = [
            (holder, mirror)
            for holder in target.root.tree()
            for mirror in holder.mirrors(mapping, name)
            if mirror in holder.own
        ]
        for holder, mirror in found:
            options = holder.own[mirror].options
            orphans = isinstance(options, BackrefOptions) and "delete-orphan" in options.cascade
            if orphans and holder.targets[mirror] in mapping.lineage():
                mapping.orphaning.add(name)
        if name in mapping.own and len(found) == 1:
            holder, mirror = found[0]
            # A target of an unknown class is loaded as the root, which lacks a subclass's Backrefs.
            if holder is target is target.root and holder.targets[mirror] is mapping:
                compat.set_back_populates(mapping.cls.__mapper__, name, mirror)
                for heir in mapping.tree():
                    heir.paired.add(name)
