"""A base class of Flask-SQLAlchemy or SQLModel gets an error that says what to do."""

import flask
import flask_sqlalchemy
import pytest
import sqlmodel
from sqlalchemy import select
from sqlalchemy.orm import Mapped, mapped_column, scoped_session

from refobjects import DeclarationError, Model, Ref, Replica
from tests.helpers import column
from tests.music import Artist
from tests.orm.conftest import base, mirrored, replica

__all__ = ["base", "mirrored", "replica"]
pytestmark = pytest.mark.tools


def test_flask_sqlalchemy_is_refused_however_it_is_brought_in(base, tmp_path):
    db = flask_sqlalchemy.SQLAlchemy()

    class User(db.Model):
        id: Mapped[int] = mapped_column(primary_key=True)

    for attempt in (
        lambda: Replica.create(tmp_path / "a.db", db.Model),
        lambda: Replica.create(tmp_path / "a.db", db),
        lambda: flask_sqlalchemy.SQLAlchemy(model_class=base),
        lambda: type("Both", (db.Model, Model), {"__abstract__": True}),
        lambda: type("Both", (base, db.Model), {}),
        lambda: Ref[User],
    ):
        with pytest.raises(DeclarationError, match=r"Flask-SQLAlchemy.*replica\.sessionmaker"):
            attempt()
    assert list(tmp_path.iterdir()) == []


def test_sqlmodel_is_refused_however_it_is_brought_in(base, tmp_path):
    refused = pytest.raises(DeclarationError, match=r"SQLModel.*model_validate")
    with refused:
        Replica.create(tmp_path / "a.db", sqlmodel.SQLModel)
    with refused:

        class Hero(sqlmodel.SQLModel, base, table=True):
            name: str

    with refused:

        class Both(Model, sqlmodel.SQLModel):
            pass


def test_the_remedies_work(replica):
    class Public(sqlmodel.SQLModel):
        name: str

    app, session = flask.Flask(__name__), scoped_session(replica.sessionmaker())
    app.teardown_appcontext(lambda _: session.remove())

    @app.post("/")
    def create():
        session.add(Artist(name="Joni"))
        session.commit()
        return Public.model_validate(session.scalars(select(Artist)).one()).model_dump()

    assert app.test_client().post("/").json == {"name": "Joni"}
    assert column(replica, Artist.name) == ["Joni"]
