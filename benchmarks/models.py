"""The same tables twice: as refobjects models, and as plain SQLAlchemy ones."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from sqlalchemy import ForeignKey, Numeric, Uuid
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

from benchmarks.data import SHAPES, Data, Ids, Shape, attribute
from refobjects import Model, backrefs

Classes = dict[str, Any]
_COLLECTIONS = {("Album", "artist"): "albums", ("Track", "album"): "tracks"}


class Base(Model):
    pass


class PlainBase(DeclarativeBase):
    pass


def _columns(shape: Shape) -> dict[str, Any]:
    mapped: Any = Mapped
    body: dict[str, Any] = {"__tablename__": shape.name.lower(), "__annotations__": {}}
    for column, kind in shape.fields.items():
        optional = column.endswith("?")
        body["__annotations__"][attribute(column)] = mapped[kind | None if optional else kind]
        if kind is Decimal:
            body[attribute(column)] = mapped_column(Numeric(10, 2))
    return body


def _mirrors(shape: Shape) -> list[tuple[str, str, str]]:
    return [(n, *ref) for ref, n in _COLLECTIONS.items() if ref[1] == shape.name.lower()]


def _managed(shape: Shape) -> type:
    body = _columns(shape)
    for column, target in shape.refs.items():
        body["__annotations__"][attribute(column)] = f"Ref[{target}{' | None' * ('?' in column)}]"
    for name, source, field in _mirrors(shape):
        body["__annotations__"][name], body[name] = f"Backrefs[{source}]", backrefs(field)
    return type(shape.name, (Base,), body)


def _plain(shape: Shape) -> type:
    body = {"id": mapped_column(Uuid, primary_key=True), **_columns(shape)}
    for column, target in shape.refs.items():
        name, key = attribute(column), ForeignKey(f"{target.lower()}.id")
        body[f"{name}_id"] = mapped_column(Uuid, key, nullable="?" in column, index=True)
        body[name] = relationship(
            target,
            remote_side=f"{target}.id",
            back_populates=_COLLECTIONS.get((shape.name, name)),
        )
    for name, source, field in _mirrors(shape):
        body[name] = relationship(source, back_populates=field)
    return type(shape.name, (PlainBase,), body)


OURS: Classes = {shape.name: _managed(shape) for shape in SHAPES}
PLAIN: Classes = {shape.name: _plain(shape) for shape in SHAPES}


def load(session: Session, classes: Classes, data: Data, ids: Ids) -> None:
    """Builds every object, setting each reference by its attribute, and adds them all."""
    made: dict[str, list[Any]] = {}
    for shape in SHAPES:
        cls, objects = classes[shape.name], made.setdefault(shape.name, [])
        pools = {attribute(column): made[target] for column, target in shape.refs.items()}
        for id, (values, refs) in zip(ids[shape.name], data[shape.name], strict=True):
            targets = {name: pools[name][at] for name, at in refs.items() if at is not None}
            objects.append(cls(id=id, **values, **targets))
    for objects in made.values():
        session.add_all(objects)
