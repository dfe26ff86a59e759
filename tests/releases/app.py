"""A program written against release 1. It uses public names alone, and must never need a change.

Run as a script, it serves `device.Device`: it reads pickled calls of `App`, and writes the answers.
"""

import dataclasses
import pickle
import sys
from datetime import datetime
from decimal import Decimal

from sqlalchemy import JSON, Numeric, select
from sqlalchemy.orm import Mapped, mapped_column

import refobjects
from refobjects import Backrefs, Model, Ref, RefObjectsError, RefSet, Replica, backrefs, ref


class Base(Model):
    pass


class Artist(Base):
    name: Mapped[str] = mapped_column(unique=True)
    albums: Backrefs["Album"] = backrefs("artist")


class Cover(Base, lifetime="referenced"):
    png: Mapped[bytes]


class Album(Base):
    title: Mapped[str]
    price: Mapped[Decimal | None] = mapped_column(Numeric(10, 2))
    released: Mapped[datetime | None]
    credits: Mapped[dict | None] = mapped_column(JSON)
    artist: Ref[Artist]
    cover: Ref[Cover | None]


class Track(Base):
    name: Mapped[str]
    album: Ref[Album] = ref(on_delete="cascade")


class Playlist(Base, lifetime="root"):
    name: Mapped[str]
    tracks: RefSet[Track] = ref(on_delete="set_null")


MODELS = {model.__name__: model for model in (Artist, Cover, Album, Track, Playlist)}


class App:
    """Its calls take and return plain values, and name models by their class names."""

    def library(self):
        return refobjects.__file__

    def create(self, path):
        self.replica = Replica.create(path, Base)

    def open(self, path):
        self.replica = Replica.open(path, Base)

    def join(self, address, path, token):
        self.replica = Replica.join(address, path, Base, token=token)

    def clone(self, path):
        self.replica.clone(path).close()

    def call(self, method, *arguments, **options):
        """Any method of the replica. A report comes back as a dict."""
        result = getattr(self.replica, method)(*arguments, **options)
        return _plain(result)

    def add(self, model, delivery="atomic", **values):
        with self.replica.begin(delivery) as session:
            session.add(made := MODELS[model](**values))
        return made.id

    def add_cover(self, album, png):
        with self.replica.begin() as session:
            session.get_one(Album, album).cover = Cover(png=png)

    def enlist(self, playlist, track):
        with self.replica.begin() as session:
            session.get_one(Playlist, playlist).tracks.add(session.get_one(Track, track))

    def edit(self, model, id, **values):
        with self.replica.begin() as session:
            found = session.get_one(MODELS[model], id)
            for name, value in values.items():
                setattr(found, name, value)

    def delete(self, model, id):
        with self.replica.begin() as session:
            return session.get_one(MODELS[model], id).delete().id

    def fate(self, deletion):
        return self.replica.deletion(deletion).status

    def shown(self):
        """All that is replicated, as the user sees it. Members in step agree on this."""
        with self.replica.session() as session:
            shown = {
                name: {
                    row.id: dict(row._mapping) for row in session.execute(select(model.__table__))
                }
                for name, model in MODELS.items()
            }
            for playlist in session.scalars(select(Playlist)):
                shown["Playlist"][playlist.id]["tracks"] = {track.id for track in playlist.tracks}
        shown["conflicts"] = {
            (one.kind, one.table, one.fields, one.ids, one.candidates, one.values)
            for one in self.replica.conflicts()
        }
        shown["deletions"] = {one.id: (one.status, one.author) for one in self.replica.deletions()}
        shown["members"] = {one.name for one in self.replica.status().members if one.active}
        return shown


def _plain(value):
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, type):
        return value.__name__
    return value.id if isinstance(value, refobjects.Deletion) else value


def serve(calls, answers):
    app = App()
    while calls.peek():
        method, arguments, options = pickle.load(calls)
        try:
            answer = (None, getattr(app, method)(*arguments, **options))
        except RefObjectsError as error:
            kinds = [kind.__name__ for kind in type(error).__mro__]
            answer = (next(kind for kind in kinds if kind in refobjects.__all__), str(error))
        pickle.dump(answer, answers)
        answers.flush()
    if hasattr(app, "replica"):
        app.replica.close()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
