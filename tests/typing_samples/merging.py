"""Input for type checkers. They must flag the lines so marked, and no other."""

from datetime import timedelta
from decimal import Decimal
from typing import Any, assert_type

from sqlalchemy import JSON, Text, select
from sqlalchemy.orm import Mapped, MappedAsDataclass

from refobjects import Model, merged


class Base(Model, trash=timedelta(days=30)):
    pass


class Note(Base, trash=None, delete_wins=False, merge_duplicates=False):
    body: Mapped[str] = merged("text", Text, name="content")
    paid: Mapped[Decimal] = merged("sum", default=0)
    settings: Mapped[dict[str, Any]] = merged("keys", JSON, default=dict)


class Data(MappedAsDataclass, Model, trash=timedelta(days=30)):
    pass


class Memo(Data, delete_wins=False, kw_only=False):
    body: Mapped[str] = merged("text")
    title: Mapped[str]
    views: Mapped[int] = merged("sum", default=0)
    settings: Mapped[dict[str, Any]] = merged("keys", default_factory=dict)
    saves: Mapped[int] = merged("sum", init=False, insert_default=0)


def right(note: Note) -> None:
    assert_type(note.body, str)
    note.paid += 1
    note.settings["theme"] = "dark"
    select(Note).where(Note.body.contains("plan"))
    assert_type(Memo("text", "title").views, int)


def mistaken(note: Note) -> None:
    note.body = 1  # wrong
    Memo(title="title")  # wrong
    Memo("text", "title", saves=1)  # wrong
    merged("text", nullable="no")  # wrong
