"""Input for type checkers. They must flag the lines so marked, and no other."""

from typing import assert_type
from uuid import UUID

from sqlalchemy import inspect, select
from sqlalchemy.orm import Mapped, Session, selectinload

from refobjects import Backrefs, Deletion, Model, Ref, RefSet, Replica, backrefs, ref


class Base(Model):
    pass


class Artist(Base):
    __tablename__ = "artists"
    name: Mapped[str]
    albums: Backrefs["Album"] = backrefs("artist")


class Album(Base, lifetime="root"):
    artist: Ref[Artist] = ref(on_delete="cascade")
    artist_id: Mapped[UUID]
    sequel: Ref["Album | None"]
    guests: RefSet[Artist]


class Track(Base):
    album: Ref[Album] = ref(ordered=True)
    album_position: Mapped[str | None]


def ordered(session: Session, track: Track, other: Track) -> None:
    later = select(Track).where(Track.album_position > track.album_position)
    assert_type(session.scalars(later.order_by(Track.album_position)).one(), Track)
    assert_type(track.album_position, str | None)
    track.move_before(other)
    track.move_after(None, field="album")
    track.move_after(other.id)  # wrong
    track.album_position = 1  # wrong


def right(replica: Replica) -> Session:
    with replica.begin() as session:
        query = select(Album).join(Album.artist).where(Album.artist.has(Artist.name == "Joni"))
        album = session.scalars(query.options(selectinload(Album.guests))).one()
        assert_type(album.artist, Artist)
        assert_type(album.artist.albums, list[Album])
        assert_type(album.sequel, Album | None)
        assert_type(album.guests, set[Artist])
        assert_type(session.get(Album, album.id), Album | None)
        assert_type(session.execute(select(Album.artist_id)).scalar_one(), UUID)
        assert_type(inspect(album).persistent, bool)
        assert_type(album.delete(), Deletion)
        assert_type(session.delete(album), Deletion)
        album.artist, album.sequel = Artist(name="Neil"), None
    return replica.session()


def mistaken(album: Album, artist: Artist) -> None:
    album.artist = album  # wrong
    album.artist = None  # wrong
    album.artist = artist.id  # wrong
    album.guests.add(album)  # wrong
    artist.albums.append(artist)  # wrong
    print(album.sequel.artist)  # wrong
    print(album.artist.title)  # wrong
    artist.merge_into(album)  # wrong
    ref(on_delete="nullify")  # wrong
