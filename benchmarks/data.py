"""Chinook's shape, and its rows: read from the file, or generated."""

from __future__ import annotations

import random
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID


@dataclass(frozen=True)
class Shape:
    """One table. Columns go by their names in Chinook, and a trailing ? marks an optional one."""

    name: str
    count: int
    fields: dict[str, type]
    refs: dict[str, str]


def _text(names: str) -> dict[str, type]:
    return dict.fromkeys(names.split(), str)


_PERSON = _text("FirstName LastName Address? City? State? Country? PostalCode? Phone? Fax? Email?")
_BILLING = _text("BillingAddress? BillingCity? BillingState? BillingCountry? BillingPostalCode?")
SHAPES = [
    Shape("Artist", 275, _text("Name?"), {}),
    Shape("Genre", 25, _text("Name?"), {}),
    Shape("MediaType", 5, _text("Name?"), {}),
    Shape("Playlist", 18, _text("Name?"), {}),
    Shape("Album", 347, _text("Title"), {"ArtistId": "Artist"}),
    Shape(
        "Track",
        3503,
        {**_text("Name Composer?"), "Milliseconds": int, "Bytes?": int, "UnitPrice": Decimal},
        {"AlbumId?": "Album", "MediaTypeId": "MediaType", "GenreId?": "Genre"},
    ),
    Shape("PlaylistTrack", 8715, {}, {"PlaylistId": "Playlist", "TrackId": "Track"}),
    Shape(
        "Employee",
        8,
        {**_PERSON, "Title?": str, "BirthDate?": datetime, "HireDate?": datetime},
        {"ReportsTo?": "Employee"},
    ),
    Shape("Customer", 59, {**_PERSON, "Company?": str}, {"SupportRepId?": "Employee"}),
    Shape(
        "Invoice",
        412,
        {**_BILLING, "InvoiceDate": datetime, "Total": Decimal},
        {"CustomerId": "Customer"},
    ),
    Shape(
        "InvoiceLine",
        2240,
        {"UnitPrice": Decimal, "Quantity": int},
        {"InvoiceId": "Invoice", "TrackId": "Track"},
    ),
]
OBJECTS = sum(shape.count for shape in SHAPES)

Row = tuple[dict[str, Any], dict[str, int | None]]
"""Values by attribute, and for each reference its target's position in its own table."""
Data = dict[str, list[Row]]
Ids = dict[str, list[UUID]]


def attribute(column: str) -> str:
    return column.rstrip("?").removesuffix("Id").lower()


def read(path: Path) -> Data:
    parse: dict[type, Callable[[Any], Any]] = {
        str: str,
        int: int,
        Decimal: lambda value: Decimal(str(value)),
        datetime: datetime.fromisoformat,
    }
    data: Data = {}
    positions: dict[str, dict[int, int]] = {}
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as db:
        db.row_factory = sqlite3.Row
        for shape in SHAPES:
            rows = db.execute(f"SELECT rowid, * FROM {shape.name} ORDER BY rowid").fetchall()
            positions[shape.name] = {row[0]: at for at, row in enumerate(rows)}
            data[shape.name] = [
                (
                    {
                        attribute(column): None if value is None else parse[kind](value)
                        for column, kind in shape.fields.items()
                        for value in [row[column.rstrip("?")]]
                    },
                    {
                        attribute(column): positions[target].get(row[column.rstrip("?")])
                        for column, target in shape.refs.items()
                    },
                )
                for row in rows
            ]
    return data


def generate(seed: int = 1) -> Data:
    rng = random.Random(seed)
    words = ["".join(rng.choices("aeioulnrstdmkb", k=rng.randint(3, 8))) for _ in range(1500)]
    make: dict[type, Callable[[], Any]] = {
        str: lambda: " ".join(rng.choices(words, k=rng.randint(1, 4))).title(),
        int: lambda: rng.randrange(1 << rng.choice((2, 20))),
        Decimal: lambda: Decimal(rng.choice(("0.99", "1.99"))),
        datetime: lambda: datetime(2020, 1, 1) + timedelta(days=rng.randrange(2000)),
    }
    counts = {shape.name: shape.count for shape in SHAPES}

    def target(shape: Shape, table: str, at: int) -> int | None:
        if table != shape.name:
            return rng.randrange(counts[table])
        return rng.randrange(at) if at else None

    return {
        shape.name: [
            (
                {attribute(column): make[kind]() for column, kind in shape.fields.items()},
                {attribute(column): target(shape, t, at) for column, t in shape.refs.items()},
            )
            for at in range(shape.count)
        ]
        for shape in SHAPES
    }


def make_ids(new_id: Callable[[], UUID]) -> Ids:
    return {shape.name: [new_id() for _ in range(shape.count)] for shape in SHAPES}
