"""The sample that freezes a format: its models, and the history that wrote it.

    python -m tests.formats.sample

writes `schema/N/` for the current format. It overwrites nothing: a released folder never changes.
"""

import shutil
from contextlib import closing
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import UUID

from sqlalchemy import Numeric
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Ref, RefSet, Replica, merged, ref
from refobjects.engine.database import Database
from refobjects.evolution import reshape
from refobjects.orm.declaring import creation, describe
from refobjects.store import file_format
from tests.formats import outline
from tests.helpers import add, edit, remove, settle

FOLDER = outline.SCHEMA / str(file_format.FORMAT)
JONI, BOB, NEIL, NINA, ELLA, BLUE, HARVEST, REVIEW, MIX, HEJIRA = (
    UUID(int=n) for n in range(1, 11)
)
PRICE, RELEASED, ART = Decimal("9.99"), datetime(1971, 6, 22, 12, 30), b"\x00\xff"


def models(newer, merging=False):
    """The sample file has the older models, and parks what only the newer ones have."""

    class Base(Model):
        pass

    class Artist(Base):
        name: Mapped[str] = mapped_column(unique=True)
        if newer:
            country: Mapped[str | None]

    class Album(Base, trash=timedelta(days=30) if merging else None):
        title: Mapped[str] = merged("text") if merging else mapped_column()
        price: Mapped[Decimal | None] = mapped_column(Numeric(10, 2))
        released: Mapped[datetime | None]
        art: Mapped[bytes | None]
        artist: Ref[Artist]

    class Shelf(Base):
        albums: RefSet[Album] = ref(on_delete="set_null")

    if not newer:
        return Base, Artist, Album, Shelf, None

    class Review(Base):
        text: Mapped[str]
        album: Ref[Album]

    return Base, Artist, Album, Shelf, Review


def pour(path, base):
    """Gives a file the tables of other models."""
    family = base.__family__
    with closing(Database.open(path)) as database, database.write() as writer:
        reshape.reshape(writer, describe.schema(family), creation.definitions(family))


def write_history(folder):
    base, artist, album, shelf, review = models(newer=True)
    older, _, older_album, _, _ = models(newer=False)
    with Replica.create(folder / "laptop.db", base) as laptop:
        for id, name in zip(
            (JONI, BOB, NEIL, NINA, ELLA), ["Joni", "Bob", "Neil", "Nina", "Ella"], strict=True
        ):
            add(laptop, artist(id=id, name=name, country="CA" if id == JONI else None))
        blue = album(id=BLUE, title="Blue", price=PRICE, released=RELEASED, art=ART, artist_id=ELLA)
        add(laptop, shelf(id=MIX, albums=[blue]), review(id=REVIEW, text="Très bien", album=blue))
        laptop.clone(folder / "lost.db").close()
        laptop.clone(folder / "phone.db").close()
        pour(folder / "phone.db", older)
        with Replica.open(folder / "phone.db", older) as phone:
            settle(laptop, phone)
            edit(laptop, album, BLUE, artist_id=BOB)
            edit(phone, older_album, BLUE, artist_id=JONI)
            remove(laptop, artist, NEIL)
            remove(laptop, artist, NINA)
            add(phone, older_album(id=HARVEST, title="Harvest", artist_id=NEIL))
            settle(laptop, phone)

            with laptop.begin("causal") as session:
                session.add(album(id=HEJIRA, title="Hejira", art=ART, artist_id=JONI))
            edit(laptop, album, BLUE, title="Blue (remastered)", artist_id=JONI)
            remove(laptop, album, HARVEST)
            laptop.clone(folder / "tablet.db").close()
            laptop.evict("lost")
            laptop.evict("tablet")
            return laptop.changes(since=phone.summary())


def main():
    FOLDER.mkdir()
    for name, description in outline.DESCRIPTIONS.items():
        (FOLDER / name).write_text(description(), "utf-8")
    with TemporaryDirectory() as folder:
        (FOLDER / "sample.message").write_bytes(write_history(Path(folder)))
        shutil.copy(Path(folder, "phone.db"), FOLDER / "sample.sqlite")


if __name__ == "__main__":
    main()
