"""The Chinook sample database as models, and a loader for its SQLite file."""

import re
import sqlite3
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from sqlalchemy import Numeric, UniqueConstraint
from sqlalchemy.orm import Mapped

from refobjects import Backrefs, Model, Ref, backrefs, ref

OBJECTS, REFERENCES = 15_607, 33_244


class Base(Model):
    type_annotation_map = {Decimal: Numeric(10, 2)}  # noqa: RUF012


class Contact:
    first_name: Mapped[str]
    last_name: Mapped[str]
    address: Mapped[str | None]
    city: Mapped[str | None]
    state: Mapped[str | None]
    country: Mapped[str | None]
    postal_code: Mapped[str | None]
    phone: Mapped[str | None]
    fax: Mapped[str | None]
    email: Mapped[str | None]


class Artist(Base):
    name: Mapped[str | None]
    albums: Backrefs["Album"] = backrefs("artist")


class Album(Base):
    title: Mapped[str]
    artist: Ref[Artist]
    tracks: Backrefs["Track"] = backrefs("album")


class Genre(Base):
    name: Mapped[str | None]


class MediaType(Base, lifetime="root"):
    name: Mapped[str | None]


class Track(Base):
    name: Mapped[str]
    composer: Mapped[str | None]
    milliseconds: Mapped[int]
    bytes: Mapped[int | None]
    unit_price: Mapped[Decimal]
    album: Ref[Album | None] = ref(on_delete="cascade")
    media_type: Ref[MediaType]
    genre: Ref[Genre | None] = ref(on_delete="set_null")


class Playlist(Base):
    name: Mapped[str | None]


class PlaylistTrack(Base):
    __table_args__ = (UniqueConstraint("playlist_id", "track_id"),)
    playlist: Ref[Playlist] = ref(on_delete="cascade")
    track: Ref[Track] = ref(on_delete="cascade")


class Employee(Contact, Base):
    title: Mapped[str | None]
    birth_date: Mapped[datetime | None]
    hire_date: Mapped[datetime | None]
    reports_to: Ref["Employee | None"] = ref(on_delete="set_null")


class Customer(Contact, Base):
    company: Mapped[str | None]
    support_rep: Ref[Employee | None] = ref(on_delete="set_null")


class Invoice(Base):
    invoice_date: Mapped[datetime]
    billing_address: Mapped[str | None]
    billing_city: Mapped[str | None]
    billing_state: Mapped[str | None]
    billing_country: Mapped[str | None]
    billing_postal_code: Mapped[str | None]
    total: Mapped[Decimal]
    customer: Ref[Customer]
    lines: Backrefs["InvoiceLine"] = backrefs("invoice")


class InvoiceLine(Base):
    unit_price: Mapped[Decimal]
    quantity: Mapped[int]
    invoice: Ref[Invoice] = ref(on_delete="cascade")
    track: Ref[Track]


MODELS = [
    *(Artist, Album, Genre, MediaType, Track, Playlist, PlaylistTrack),
    *(Employee, Customer, Invoice, InvoiceLine),
]
_PARSERS = {"DATETIME": datetime.fromisoformat, "NUMERIC(10,2)": lambda n: Decimal(str(n))}


def read(path):
    """Each row as (table, key, values, references), the last as {field: (table, key)}."""
    with closing(sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode=ro", uri=True)) as db:
        return [row for model in MODELS for row in _read_table(db, model.__name__)]


def _read_table(db, table):
    targets = {key[3]: key[2] for key in db.execute(f"PRAGMA foreign_key_list({table})")}
    columns = [
        (name, re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower().removesuffix("_id"), kind)
        for _, name, kind, *_ in db.execute(f"PRAGMA table_info({table})")
    ]
    for key, *row in db.execute(f"SELECT rowid, * FROM {table} ORDER BY rowid"):
        values, references = {}, {}
        for (name, field, kind), value in zip(columns, row, strict=True):
            if value is None or name == f"{table}Id":
                continue
            if name in targets:
                references[field] = (targets[name], value)
            else:
                values[field] = _PARSERS[kind](value) if kind in _PARSERS else value
        yield table, key, values, references


def build(rows, models=MODELS):
    """New objects for the rows of `read`, by (table, key), with their references assigned."""
    classes = {model.__name__: model for model in models}
    objects = {(table, key): classes[table](**values) for table, key, values, _ in rows}
    for table, key, _, references in rows:
        for field, target in references.items():
            setattr(objects[table, key], field, objects[target])
    return objects


def load(replica, path):
    """Copies the whole database in one transaction. Returns the new ids, by (table, key)."""
    objects = build(read(path))
    with replica.begin() as session:
        session.add_all(objects.values())
    return {key: instance.id for key, instance in objects.items()}
