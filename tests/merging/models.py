"""Models with every feature that keeps both people's work."""

from datetime import timedelta

from sqlalchemy import JSON, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Ref, RefSet, merged, ref

MONTH = timedelta(days=30)


class Base(Model, trash=MONTH):
    pass


class Tag(Base, merge_duplicates=True):
    name: Mapped[str] = mapped_column(unique=True)
    colour: Mapped[str] = mapped_column(default="")


class Alias(Base, merge_duplicates=True, trash=None):
    tag: Ref[Tag] = ref(on_delete="cascade")
    name: Mapped[str]
    __table_args__ = (UniqueConstraint("tag_id", "name"),)


class Folder(Base):
    name: Mapped[str] = mapped_column(default="")
    parent: Ref["Folder | None"] = ref(on_delete="cascade", acyclic=True)


class Note(Base):
    title: Mapped[str] = mapped_column(default="")
    body: Mapped[str] = merged("text", default="")
    views: Mapped[int] = merged("sum", default=0)
    settings: Mapped[dict] = merged("keys", JSON, default=dict)
    folder: Ref[Folder | None] = ref(on_delete="cascade")
    tag: Ref[Tag | None] = ref(on_delete="set_null")
    tags: RefSet[Tag] = ref(on_delete="set_null")


class Draft(Base, delete_wins=False, trash=None):
    title: Mapped[str] = mapped_column(default="")
    words: Mapped[int] = merged("sum", default=0)
    folder: Ref[Folder | None] = ref(on_delete="cascade")
    tags: RefSet[Tag]
