"""SQLAdmin, under uvicorn, creates, edits and deletes objects with each kind of reference."""

import re
from urllib.parse import unquote_plus
from uuid import UUID

import httpx
import pytest
from sqladmin import Admin, ModelView
from sqlalchemy import select
from sqlalchemy.orm import Mapped, MappedAsDataclass, mapped_column
from starlette.applications import Starlette

from refobjects import Backrefs, Model, Ref, RefSet, backrefs, ref
from refobjects.asyncio import AsyncReplica
from tests.helpers import assert_agree, column, settle
from tests.sync.http.network import running

pytestmark = pytest.mark.tools


class Base(Model):
    pass


class Artist(Base):
    name: Mapped[str]
    albums: Backrefs["Album"] = backrefs("artist")
    site: Ref["Site | None"] = backrefs("artist", cascade="delete-orphan")


class Site(Base):
    name: Mapped[str]
    artist: Ref[Artist] = ref(unique=True, on_delete="cascade")


class Tag(Base):
    name: Mapped[str]
    albums: Backrefs["Album"] = backrefs("tags")


class Album(Base):
    name: Mapped[str]
    kind: Mapped[str] = mapped_column(default="album")
    artist: Ref[Artist]
    sequel: Ref["Album | None"] = ref(on_delete="set_null")
    tags: RefSet[Tag] = ref(on_delete="set_null")
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "album"}  # noqa: RUF012


class Cover(Album):
    original: Ref[Album] = ref(on_delete="cascade")
    __mapper_args__ = {"polymorphic_identity": "cover"}  # noqa: RUF012


class Review(MappedAsDataclass, Base):
    name: Mapped[str]
    album: Ref[Album] = ref(on_delete="cascade")
    tags: RefSet[Tag] = ref(on_delete="set_null")


WAYS = {
    "engine": lambda replica: {"engine": replica.engine},
    "sessionmaker": lambda replica: {"session_maker": replica.sessionmaker()},
    "async": lambda replica: {"session_maker": AsyncReplica(replica).sessionmaker()},
}


class Browser:
    def __init__(self, client, replica):
        self._client, self._replica = client, replica

    def _submit(self, path, values):
        form = self._client.get(path)
        assert form.status_code == 200
        for name, given in values.items():
            assert f'name="{name}"' in form.text
            for id in given if isinstance(given, list) else [given]:
                assert not isinstance(id, UUID) or f'value="{id}"' in form.text
        texts = {k: [*map(str, v)] if isinstance(v, list) else str(v) for k, v in values.items()}
        return self._client.post(path, data={**texts, "save": "Save"})

    def create(self, model, **values):
        answer = self._submit(f"{model.__name__.lower()}/create", values)
        assert answer.status_code == 302, re.findall(r"alert-danger[^>]*>([^<]*)", answer.text)
        with self._replica.session() as session:
            id = session.scalars(select(model.id).where(model.name == values["name"])).one()
        for page in ("list", f"details/{id}"):
            assert self._client.get(f"{model.__name__.lower()}/{page}").status_code == 200
        return id

    def edit(self, model, id, **values):
        """Returns the error that the page shows, if any."""
        answer = self._submit(f"{model.__name__.lower()}/edit/{id}", values)
        return None if answer.status_code == 302 else answer.text

    def delete(self, model, id):
        answer = self._client.delete(f"{model.__name__.lower()}/delete", params={"pks": str(id)})
        return unquote_plus(answer.text.partition("error=")[2]) or None


@pytest.fixture(params=WAYS)
def site(request, group):
    a, b = group("a", "b", base=Base)
    admin = Admin(app := Starlette(), **WAYS[request.param](a))
    for model in (Artist, Site, Tag, Album, Cover, Review):
        admin.add_view(type(ModelView)(f"{model.__name__}View", (ModelView,), {}, model=model))
    with (
        running(app) as address,
        httpx.Client(base_url=f"{address}/admin/", trust_env=False) as client,
    ):
        yield Browser(client, a), a, b


def test_objects_are_created_edited_and_deleted_and_it_all_syncs(site):
    admin, a, b = site
    joni, neil = admin.create(Artist, name="Joni"), admin.create(Artist, name="Neil")
    folk, jazz = admin.create(Tag, name="folk"), admin.create(Tag, name="jazz")
    home = admin.create(Site, name="home", artist=joni)
    blue = admin.create(Album, name="Blue", kind="album", artist=joni, tags=[folk])
    hejira = admin.create(Album, name="Hejira", kind="album", artist=joni, sequel=blue)
    cover = admin.create(Cover, name="Blue too", kind="cover", artist=neil, original=blue)
    review = admin.create(Review, name="Good", album=blue, tags=[folk, jazz])
    a.sync(b)
    with b.session() as session:
        assert session.get(Artist, joni).site.id == home
        assert session.get(Album, hejira).sequel is session.get(Cover, cover).original
        assert [tag.name for tag in session.get(Album, blue).tags] == ["folk"]
        assert len(session.get(Review, review).tags) == 2

    edits = [
        admin.edit(
            Album, blue, name="Blue!", kind="album", artist=joni, sequel=hejira, tags=[jazz]
        ),
        admin.edit(Album, hejira, name="Hejira", kind="album", artist=joni, sequel="__None"),
        admin.edit(Tag, folk, name="folk", albums=[hejira, cover]),
        admin.edit(Artist, neil, name="Neil", albums=[cover, hejira], site=home),
    ]
    assert edits == [None] * 4
    assert "Album.artist is required" in admin.edit(Artist, joni, name="Joni", albums=[])
    a.sync(b)
    with b.session() as session:
        first, second = session.get(Album, blue), session.get(Album, hejira)
        assert (first.name, first.sequel, second.sequel) == ("Blue!", second, None)
        assert [[tag.id for tag in one.tags] for one in (first, second)] == [[jazz], [folk]]
        assert (second.artist.id, second.artist.site.id) == (neil, home)

    assert "still referred to" in admin.delete(Artist, joni)
    assert admin.edit(Artist, neil, name="Neil", albums=[cover, hejira], site="__None") is None
    for model, id in [(Tag, folk), (Album, blue), (Artist, joni)]:
        assert admin.delete(model, id) is None
    settle(a, b)
    assert_agree(a, b)
    left = [column(b, model.name) for model in (Artist, Site, Tag, Album, Review)]
    assert left == [["Neil"], [], ["jazz"], ["Hejira"], []]
