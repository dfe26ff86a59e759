"""Models that are `MappedAsDataclass`, and references from `declared_attr`."""

import dataclasses
from typing import Self
from uuid import UUID, uuid4

import pytest
from sqlalchemy.orm import Mapped, MappedAsDataclass, WriteOnlyMapped, declared_attr, mapped_column

from refobjects import Backrefs, DeclarationError, Model, Ref, RefSet, backrefs, ref
from tests.helpers import add, column, remove


class Base(MappedAsDataclass, Model):
    pass


class Tag(Base):
    name: Mapped[str]


class Tagged(MappedAsDataclass):
    tags: RefSet[Tag] = ref(on_delete="set_null")


class Artist(Base):
    name: Mapped[str]
    albums: "Backrefs[Album]" = backrefs("artist", cascade="all, delete-orphan")
    born: Mapped[int] = mapped_column(default=0)


class Album(Base, Tagged, kw_only=True):
    artist: Ref[Artist] = ref(on_delete="cascade")
    artist_id: Mapped[UUID] = mapped_column(init=False)
    title: Mapped[str]
    sequel: Ref["Album | None"]


class Track(Base):
    album: Ref[Album] = ref(on_delete="cascade")
    name: Mapped[str]
    kind: Mapped[str] = mapped_column(init=False)
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "track"}  # noqa: RUF012


class Duet(Track):
    partner: Ref[Artist]
    __mapper_args__ = {"polymorphic_identity": "duet"}  # noqa: RUF012


def test_dataclasses_replicate_with_every_kind_of_reference(group):
    a, b = group("a", "b", base=Base)
    joni, folk = Artist("Joni"), Tag("folk")
    blue = Album(title="Blue", artist=joni, tags=[folk])
    id = add(a, Duet(blue, "River", Artist("James", [], 1948)))
    add(a, Track(name="Carey", album_id=blue.id))
    a.sync(b)
    with b.session() as session:
        duet = session.get(Track, id)
        assert (duet.name, duet.partner.born, duet.album.artist) == ("River", 1948, joni)
        assert duet.album.tags == {folk}
        assert duet.album.artist.albums == [blue]
    assert remove(b, Artist, joni.id).size == 4


def test_repr_and_equality_have_the_ids_and_follow_no_reference():
    id = uuid4()
    joni = Artist("Joni", id=id, albums=[Album(title="Blue")])
    assert repr(joni) == f"Artist(id={id!r}, name='Joni', born=0)"
    assert f"artist_id={id!r}" in repr(joni.albums[0])
    assert joni == Artist("Joni", id=str(id)) != Artist("Joni")
    assert [one.name for one in dataclasses.fields(Artist)] == ["id", "name", "albums", "born"]
    copy = dataclasses.replace(joni.albums[0], title="Blue again")
    assert (copy.id != joni.albums[0].id, copy.artist_id) == (True, id)
    with pytest.raises(TypeError, match="takes 3 positional values"):
        Artist("Joni", [], 1943, 1)
    with pytest.raises(TypeError, match="missing"):
        Artist()


def test_a_reference_that_is_left_out_is_not_cleared_by_a_merge(mirrored):
    replica = mirrored(base=Base)
    joni = Artist("Joni", [blue := Album(title="Blue", tags=[Tag("folk")])])
    add(replica, joni)
    with replica.begin() as session:
        session.merge(Artist("Joni Mitchell", id=joni.id))
        album = session.merge(Album(title="Blue!", id=blue.id))
        assert (album.artist.name, len(album.tags)) == ("Joni Mitchell", 1)
    assert column(replica, Album.title) == ["Blue!"]


def test_the_bases_may_come_in_either_order(base, mirrored):
    class Other(Model, MappedAsDataclass, kw_only=True):
        pass

    class Note(Other):
        text: Mapped[str] = mapped_column(default="")
        number: Mapped[int]

    class One(MappedAsDataclass, base, repr=False):
        text: Mapped[str]

    add(mirrored(base=Other), Note(number=1))
    assert repr(One("a")).startswith("<One ")
    with pytest.raises(DeclarationError, match="Put it first"):

        class Late(base, MappedAsDataclass):
            text: Mapped[str]


def test_a_declared_attr_makes_a_reference_for_each_class(base, mirrored):
    class User(base):
        notes: Backrefs["Note"] = backrefs("owner")

    class Owned:
        rule = "restrict"

        @declared_attr
        def owner(cls) -> Ref["User"]:
            return ref(on_delete=cls.rule)

        @declared_attr
        @classmethod
        def parent(cls) -> "Ref[Self | None]":
            return ref()

        @declared_attr
        def readers(cls) -> WriteOnlyMapped["User"]:
            return ref()

    class Note(Owned, base):
        rule = "cascade"

    class Bill(Owned, base):
        pass

    replica = mirrored(base=base)
    ann, bob = User(), User()
    add(replica, Note(owner=ann, parent=Note(owner=ann)), Bill(owner=bob, readers=[bob]))
    with replica.begin() as session:
        assert not session.get(User, bob.id).may_delete()
        assert len(session.get(User, ann.id).notes) == 2
        assert session.get(User, ann.id).delete().size == 3

    class Vague:
        @declared_attr
        def owner(cls):
            return ref()

    with pytest.raises(DeclarationError, match="return type"):

        class Card(Vague, base):
            pass
