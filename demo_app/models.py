"""The board's models. After changing them, run `alembic revision --autogenerate`."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from enum import StrEnum
from uuid import UUID

from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Backrefs, Model, Ref, RefSet, backrefs, merged, ref

IN_THE_TRASH = timedelta(days=30)


class Base(Model, migrations="../alembic"):
    pass


class Status(StrEnum):
    todo = "todo"
    doing = "doing"
    done = "done"


def now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


class Team(Base, lifetime="root"):
    """A root is never deleted, so a reference to it cannot lose a race."""

    name: Mapped[str]


class Person(Base):
    name: Mapped[str]


class Project(Base, trash=IN_THE_TRASH):
    name: Mapped[str]
    team: Ref[Team]
    tasks: Backrefs[Task] = backrefs("project")


class Label(Base):
    # Two offline devices can each add "bug". Both stay, as a conflict, until they are merged.
    name: Mapped[str] = mapped_column(unique=True)


class Attachment(Base, lifetime="referenced"):
    """Copies of a task share it. `collect()` removes it once no device can reach it."""

    name: Mapped[str]
    size: Mapped[int]
    content: Mapped[bytes] = mapped_column(deferred=True)


class Task(Base, trash=IN_THE_TRASH):
    title: Mapped[str]
    # Of two concurrent titles one wins. Concurrent edits of the description all stay, as do votes.
    notes: Mapped[str] = merged("text", default="")
    votes: Mapped[int] = merged("sum", default=0)
    status: Mapped[Status] = mapped_column(default=Status.todo)
    created: Mapped[datetime] = mapped_column(default=now)

    # It goes with its project, and has a place in `Project.tasks`. After concurrent moves,
    # reading it gives the later one.
    project: Ref[Project] = ref(on_delete="cascade", on_conflict="latest", ordered=True)
    # The defaults: an assignee cannot be deleted, and concurrent choices are a conflict.
    assignee: Ref[Person | None]
    blocked_by: Ref[Task | None] = ref(on_delete="set_null", on_conflict="latest")
    labels: RefSet[Label] = ref(on_delete="set_null")
    attachments: RefSet[Attachment]
    comments: Backrefs[Comment] = backrefs("task")

    # The Refs make these columns. Naming them here only tells type checkers so.
    project_id: Mapped[UUID]
    project_position: Mapped[str]
    blocked_by_id: Mapped[UUID | None]


class Comment(Base):
    text: Mapped[str]
    created: Mapped[datetime] = mapped_column(default=now)
    task: Ref[Task] = ref(on_delete="cascade")
    author: Ref[Person | None] = ref(on_delete="set_null")
    author_id: Mapped[UUID | None]
