"""The board's models as they were at revision 0001."""

from __future__ import annotations

from datetime import datetime

from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Ref, RefSet, ref


class Base(Model, migrations="../../alembic"):
    pass


class Team(Base, lifetime="root"):
    name: Mapped[str]


class Person(Base):
    name: Mapped[str]


class Project(Base):
    name: Mapped[str]
    team: Ref[Team]


class Label(Base):
    name: Mapped[str] = mapped_column(unique=True)


class Task(Base):
    name: Mapped[str]
    notes: Mapped[str] = mapped_column(default="")
    done: Mapped[bool] = mapped_column(default=False)
    created: Mapped[datetime] = mapped_column(default=datetime(2020, 1, 2))
    project: Ref[Project] = ref(on_delete="cascade", on_conflict="latest")
    assignee: Ref[Person | None]
    labels: RefSet[Label] = ref(on_delete="set_null")
