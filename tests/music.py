"""The models that most tests share. Between them they use every kind of reference and lifetime."""

from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Backrefs, Model, Ref, RefSet, backrefs, ref


class Base(Model):
    pass


class Artist(Base):
    name: Mapped[str]
    country: Mapped[str | None]
    albums: Backrefs["Album"] = backrefs("artist")


class Cover(Base, lifetime="referenced"):
    png: Mapped[bytes] = mapped_column(default=b"")
    variant: Ref["Cover | None"]


class Genre(Base):
    name: Mapped[str] = mapped_column(unique=True)
    parent: Ref["Genre | None"] = ref(on_delete="cascade")


class Album(Base):
    title: Mapped[str]
    artist: Ref[Artist]
    cover: Ref[Cover | None]
    genre: Ref[Genre | None] = ref(on_delete="set_null")
    tracks: Backrefs["Track"] = backrefs("album")


class Track(Base):
    name: Mapped[str]
    plays: Mapped[int] = mapped_column(default=0)
    album: Ref[Album] = ref(on_delete="cascade", on_conflict="latest")
    playlists: Backrefs["Playlist"] = backrefs("tracks")


class Playlist(Base, lifetime="root"):
    name: Mapped[str] = mapped_column(default="")
    tracks: RefSet[Track] = ref(on_delete="set_null")


class Band(Base):
    name: Mapped[str] = mapped_column(default="")
    leader: Ref["Musician"]


class Musician(Base):
    name: Mapped[str] = mapped_column(default="")
    band: Ref[Band]
