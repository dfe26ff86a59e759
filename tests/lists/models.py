from datetime import timedelta

from sqlalchemy.orm import Mapped

from refobjects import Backrefs, Model, Ref, backrefs, ref


class Base(Model):
    pass


class Lane(Base):
    name: Mapped[str]
    cards: Backrefs["Card"] = backrefs("lane", cascade="all, delete-orphan")
    notes: Backrefs["Note"] = backrefs("lane")


class Card(Base, trash=timedelta(days=30)):
    name: Mapped[str]
    lane: Ref[Lane] = ref(on_delete="cascade", on_conflict="latest", ordered=True)


class Note(Base):
    name: Mapped[str]
    lane: Ref[Lane] = ref(ordered=True)


class Folder(Base):
    name: Mapped[str]
    parent: Ref["Folder | None"] = ref(ordered=True, acyclic=True)
    children: Backrefs["Folder"] = backrefs("parent")
