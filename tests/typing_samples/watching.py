"""Input for type checkers. They must flag the lines so marked, and no other."""

from collections.abc import Callable, Sequence
from typing import assert_type

from sqlalchemy import Row, delete, func, select, text
from sqlalchemy.orm import Mapped

from refobjects import Model, Replica


class Base(Model):
    pass


class Note(Base):
    text: Mapped[str]
    stars: Mapped[int]


def show_notes(notes: Sequence[Note]) -> None: ...


def show_pairs(pairs: list[Row[str, int]]) -> None: ...


def right(replica: Replica) -> None:
    assert_type(replica.watch(select(Note), show_notes), Callable[[], None])
    replica.watch(select(Note).where(Note.stars > 3), lambda notes: notes[0].stars + 1)
    replica.watch(select(func.count()), lambda counts: counts[0] + 1)
    replica.watch(select(Note.text, Note.stars), show_pairs)
    replica.watch(select(Note, Note.stars), lambda rows: rows[0][0].stars + rows[0][1])
    replica.watch(text("SELECT 1"), lambda rows: rows[0].anything)
    replica.watch(select(Note.__table__), print)


def mistaken(replica: Replica) -> None:
    replica.watch(select(Note.text), show_notes)  # wrong
    replica.watch(select(Note), show_pairs)  # wrong
    replica.watch(select(Note), lambda notes: notes[0].title)  # wrong
    replica.watch("SELECT 1", print)  # wrong
    replica.watch(delete(Note), print)  # wrong
