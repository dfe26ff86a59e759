"""Input for type checkers. They must flag the lines so marked, and no other."""

from typing import assert_type
from uuid import UUID

from sqlalchemy import Engine
from sqlalchemy.orm import (
    Mapped,
    MappedAsDataclass,
    WriteOnlyCollection,
    WriteOnlyMapped,
    attribute_keyed_dict,
    declared_attr,
    mapped_column,
)

from refobjects import Backrefs, Deletion, Model, Ref, RefSet, Replica, backrefs, ref


class Base(Model):
    pass


class Owned:
    @declared_attr
    def owner(cls) -> Ref["User"]:
        return ref(on_delete="cascade")


class User(Base):
    card: Ref["Card | None"] = backrefs("user", cascade="delete-orphan")
    notes: Mapped[dict[str, "Note"]] = backrefs("owner", collection_class=attribute_keyed_dict("k"))
    animals: WriteOnlyMapped["Animal"] = backrefs("owner")
    pet: Ref["Animal | None"]
    guard: Ref["Dog | None"]


class Card(Base):
    user: Ref[User] = ref(unique=True)


class Note(Owned, Base):
    k: Mapped[str]


class Animal(Owned, Base):
    kind: Mapped[str]
    __mapper_args__ = {"polymorphic_on": "kind"}  # noqa: RUF012


class Dog(Animal):
    breed: Mapped[str]
    __mapper_args__ = {"polymorphic_identity": "dog"}  # noqa: RUF012


class Data(MappedAsDataclass, Model):
    pass


class Artist(Data):
    name: Mapped[str]
    albums: Backrefs["Album"] = backrefs("artist")


class Album(Data, lifetime="root", kw_only=True):
    artist: Ref[Artist]
    artist_id: Mapped[UUID] = mapped_column(init=False)
    guests: RefSet[Artist] = ref()


def right(replica: Replica, user: User) -> None:
    assert_type(replica.engine, Engine)
    with replica.sessionmaker(lock=True).begin() as session:
        assert_type(session.get(User, "0193"), User | None)
        assert_type(session.delete(user), Deletion)
    assert_type(user.card, Card | None)
    assert_type(user.notes["k"].owner, User)
    assert_type(user.animals, WriteOnlyCollection[Animal])
    user.pet = user.guard = Dog(breed="collie")
    album = Album(artist=Artist("Joni"))
    assert_type(album.id, UUID)
    assert_type(album.artist.albums[0].artist_id, UUID)
    assert_type(album.delete(), Deletion)


def mistaken(replica: Replica, user: User) -> None:
    replica.sessionmaker("eventual")  # wrong
    user.guard = Animal()  # wrong
    user.animals.add(user)  # wrong
    Album(artist=user)  # wrong
    Artist()  # wrong
