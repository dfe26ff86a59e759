"""A declaration that cannot replicate fails at once, and says what to write instead."""

import uuid

import pytest
import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.orm import Mapped, mapped_column, relationship

import refobjects
from refobjects import DeclarationError, Model, Ref, Replica
from tests.helpers import add

REFUSED = {
    "id: Mapped[int] = mapped_column(primary_key=True)": "every model gets a UUID `id`",
    "id: Mapped[int]": "every model gets a UUID `id`",
    "number: Mapped[int] = mapped_column(primary_key=True)": "Album.number is declared as a key",
    "n = mapped_column('id', sa.Integer)": "every model gets a UUID `id`",
    "n: Mapped[int]; __table_args__ = (sa.PrimaryKeyConstraint('n'),)": "declared as a key",
    "n: Mapped[int]; __mapper_args__ = {'primary_key': ['n']}": "declared as a key",
    "artist_id = mapped_column(sa.ForeignKey('artist.id'))": "Write `artist: Ref[T]`",
    "artist = relationship(Artist)": "bare relationship()",
    "artist: Mapped[Artist]": "write Ref[T]",
    "artists: Mapped[list[Artist]]": "RefSet[T]",
    "artist = orm.declared_attr(lambda cls: relationship(Artist))": "bare relationship()",
    "artist: Ref[Artist]; artist_id = mapped_column(sa.Uuid)": "is made by the Ref artist",
    "artist = ref()": "needs an annotation",
    "artist: Ref": "exactly one model",
    "artist: Ref[int]": "not a model of Base",
    "artist: Ref['Artist | Album']": "exactly one model",
    "artist: Ref[Artist] | None": "Write Ref[T | None]",
    "artist: Optional[Ref[Artist]]": "inside nothing else",
    "artist: Ref['Artist ||']": "cannot be read",
    "artist: Ref[Artist] = mapped_column()": "takes `= ref(...)` or nothing",
    "artist: Ref[Artist] = ref(on_delete='set_null')": "Write Ref[Artist | None]",
    "artist: Ref[Artist] = ref(on_delete='CASCADE')": "Use one of 'restrict', 'cascade'",
    "artist: Ref[Artist] = ref(on_conflict='first')": "Use one of 'raise', 'latest'",
    "artists: RefSet[Artist] = ref(lazy='noload')": "Use one of 'select'",
    "artist: Ref[Artist] = ref(lazy='dynamic')": "has options for a collection",
    "artists: Mapped[list[Artist]] = ref()": "write RefSet[Artist]",
    "artists: RefSet[Artist] = ref(collection_class=list)": "references have no order",
    "artists: Mapped[dict[str, Artist]] = ref()": "attribute_keyed_dict",
    "artist: Ref[Artist] = ref(back_populates='albums')": "from its other side",
    "artist: Ref[Artist] = ref(colour='red')": "has no option colour=",
    "artist: Artist = ref()": "needs an annotation",
    "a: Ref['Album']; b: Ref['Album'] = backrefs('a')": "ref(unique=True)",
    "a: Ref['Album']; b: Backrefs['Album'] = backrefs('a', cascade='all')": 'on_delete="cascade"',
    "a: Ref['Album']; b: Backrefs['Album'] = backrefs('a', cascade='orphan')": "Use one of 'all'",
    "a: RefSet['Album']; b: Backrefs['Album'] = backrefs('a', cascade='delete-orphan')": "a Ref",
    "artists: RefSet[Artist] = ref(unique=True)": "cannot be unique",
    "artists: RefSet[Artist | None]": "exactly one model",
    "fans: RefSet[Artist]": "needs the table album_fans",
    "artists: Backrefs[Artist]": 'needs `= backrefs("field")`',
    "artists: Backrefs[Artist] = backrefs('name')": "not a Ref or RefSet to Album",
    "a: Mapped[int]; b: Mapped[int]; __table_args__ = (sa.CheckConstraint('a < b'),)": "CHECK on a",
    "a = mapped_column(sa.Text); i = sa.Index('i', sa.func.lower(a), unique=True)": "expression",
    "data = mapped_column(sa.PickleType)": "Use JSON",
    "token = mapped_column(sa.UUID)": "Use sqlalchemy.Uuid",
    "metadata: Mapped[str]": "Call it metadata_",
    "__table_args__ = {'sqlite_strict': True}": "has sqlite_strict",  # F61
    "__tablename__ = '_ro_log'": "Rename it",
    "__tablename__ = 'ARTIST'": "Rename it",
    "__table__ = sa.table('album')": "Declare its columns as attributes",
}


@pytest.fixture
def declare(base):
    class Artist(base):
        name: Mapped[str]

    sa.Table("album_fans", base.metadata, sa.Column("n", sa.Integer))
    names = {**vars(refobjects), **globals(), "Base": base, "Artist": Artist, "orm": orm}
    exec("from typing import Optional", names)

    def run(body, bases="Base"):
        exec(f"class Album({bases}):\n    {body}", names)
        return names["Album"]

    return run


@pytest.mark.parametrize(("body", "remedy"), REFUSED.items())
def test_a_refused_model_says_why_and_can_be_declared_again(declare, body, remedy):
    with pytest.raises(DeclarationError) as refusal:
        declare(body)
    assert remedy in str(refusal.value)
    assert declare("artist: Ref[Artist | None]")().artist is None


@pytest.mark.parametrize(
    ("bases", "remedy"),
    [
        ("Artist", "polymorphic_on.*move the shared fields to a mixin"),
        ("Model, orm.DeclarativeBase", "whose place Model takes"),
        ("Base, orm.MappedAsDataclass", "Put it first"),
        ("Base, lifetime='forever'", "Use one of 'explicit', 'root', 'referenced'"),
        ("Base, migrations='alembic'", "belongs on the base class"),
    ],
)
def test_refused_bases_and_options(declare, bases, remedy):
    with pytest.raises(DeclarationError, match=remedy):
        declare("pass", bases)


def test_two_models_cannot_share_a_name(declare):
    declare("pass")
    with pytest.raises(DeclarationError, match="Two models are called Album"):
        declare("__tablename__ = 'other'")


def test_a_model_needs_a_base():
    class Artist(Model):
        name: Mapped[str]

    with pytest.raises(DeclarationError, match="derive each model from Base"):
        Artist(name="Joni")
    with pytest.raises(DeclarationError, match="derives straight from Model"):

        class Album(Model):
            __tablename__ = "album"


def test_references_cannot_be_attached_later(declare):
    album = declare("pass")
    with pytest.raises(DeclarationError, match="bare relationship"):
        album.artist = relationship("Artist")
    with pytest.raises(DeclarationError, match="in the class's body"):
        album.artist = refobjects.ref()


def test_a_target_that_never_comes_is_named_before_a_file_is_made(base, tmp_path):
    class Album(base):
        artist: Ref["Artsit"]  # noqa: F821

    with pytest.raises(DeclarationError, match=r"Album\.artist refers to Artsit"):
        Replica.create(tmp_path / "a.db", base)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("model_first", [True, False])
def test_an_unmanaged_table_cannot_have_a_foreign_key_to_a_model(base, model_first):
    def model():
        class Artist(base):
            pass

    def table():
        sa.Table("log", base.metadata, sa.Column("artist", sa.ForeignKey("artist.id")))

    first, second = (model, table) if model_first else (table, model)
    first()
    with pytest.raises(DeclarationError, match="plain Uuid column"):
        second()


def test_an_unmanaged_table_can_keep_a_plain_id(base, mirrored):
    class Artist(base):
        pass

    @base.registry.mapped
    class Visit:
        __tablename__ = "visit"
        number: Mapped[int] = mapped_column(primary_key=True)
        artist: Mapped[uuid.UUID]

    replica = mirrored(base=base)
    artist = add(replica, Artist())
    with replica.begin() as session:
        session.add(visit := Visit(artist=artist))
    assert visit.number == 1
