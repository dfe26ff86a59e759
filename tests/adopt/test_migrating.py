import importlib
import sys
from decimal import Decimal
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config

from refobjects import Replica
from tests.cli.running import data, run
from tests.helpers import assert_agree, edit, settle

SOURCE = """CREATE TABLE "The Shelf" (room TEXT COLLATE NOCASE, n INT DEFAULT 1,
        PRIMARY KEY (room, n));
    CREATE TABLE book (id INTEGER PRIMARY KEY,
        title VARCHAR(80) NOT NULL DEFAULT '' CHECK (title != '?'),
        room, n, price DECIMAL(5,2), mixed, extra JSON, lent BOOL,
        sequel REFERENCES book ON DELETE SET NULL,
        at DATETIME DEFAULT CURRENT_TIMESTAMP, FOREIGN KEY (room, n) REFERENCES "The Shelf");
    CREATE TABLE cites (book_id REFERENCES book, cited_id REFERENCES book);
    CREATE INDEX titles ON book (lower(title)); CREATE INDEX lent ON book (price) WHERE lent;
    CREATE INDEX latest ON book (sequel, at DESC);
    INSERT INTO book (mixed, at) VALUES (1, '2024-01-02 03:04Z'), ('one', NULL);"""


@pytest.fixture
def alembic(tmp_path, monkeypatch):
    """Runs an Alembic command on the models as they now are, after `refobjects init` if need be."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run_command(name, *arguments, **options):
        if not (tmp_path / "alembic.ini").exists():
            run("init", "app.db")
        sys.modules.pop("models", None)
        return getattr(command, name)(Config("alembic.ini"), *arguments, **options)

    yield run_command
    sys.modules.pop("models", None)


def test_adopted_models_can_be_migrated(make_source, tmp_path, alembic):
    run("adopt", make_source(SOURCE), "app.db", "--models", "models.py")
    alembic("upgrade", "head")
    alembic("check")
    assert "is sound" in run("check", tmp_path / "app.db")


@pytest.mark.large
def test_sakila_is_adopted_migrated_edited_on_two_devices_and_synced(
    sakila_path, tmp_path, alembic
):
    report = data("adopt", sakila_path, "app.db", "--models", "models.py")
    assert (report["objects"], report["references"]) == (47_273, 121_769)
    with Replica.open("app.db") as laptop:
        laptop.clone("phone.db").close()
    alembic("upgrade", "head")

    module = tmp_path / "models.py"
    added = """class Film(Base):
    stars: Mapped[int] = mapped_column(server_default="3")
    director: Ref[Actor | None]
"""
    module.write_text(module.read_text("utf-8").replace("class Film(Base):\n", added), "utf-8")
    revision = alembic("revision", "Rate films", autogenerate=True)
    assert 'op.add_ref("film", "director", "actor")' in Path(revision.path).read_text("utf-8")
    alembic("upgrade", "head")
    with Replica.open("phone.db") as phone:
        phone.upgrade("alembic.ini")

    m = importlib.import_module("models")
    with Replica.open("app.db", m.Base) as laptop, Replica.open("phone.db", m.Base) as phone:
        with laptop.begin() as session:
            film = session.query(m.Film).filter_by(film_id=1).one()
            film.stars, film.director = 5, session.query(m.Actor).filter_by(actor_id=2).one()
            session.query(m.Rental).filter_by(rental_id=76).one().delete()
            italian = session.query(m.Language).filter_by(name="Italian").one()
            deletion = italian.delete()
        edit(phone, m.Film, film.id, rental_rate=Decimal("1.49"), original_language_id=italian.id)
        settle(laptop, phone)

        assert deletion.status == "cancelled"
        with phone.session() as session:
            film = session.get_one(m.Film, film.id)
            assert (film.stars, film.director.last_name) == (5, "WAHLBERG")
            assert (film.rental_rate, film.original_language.name) == (Decimal("1.49"), "Italian")
            assert session.query(m.Film).filter_by(stars=3).count() == 999
            assert session.query(m.Rental).count() == 16_043
            assert session.query(m.Payment).filter_by(payment_id=1).one().rental is None
        assert_agree(laptop, phone)
