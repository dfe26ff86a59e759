"""An object that a revision meets in the trash comes back in the new shape, on any device."""

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, remove, settle
from tests.migrations.project import values

ARTIST = """
class Artist(Base, trash=datetime.timedelta(days=30)):
    name: Mapped[str] = mapped_column(unique=True)

class Album(Base, trash=datetime.timedelta(days=30)):
    artist: Ref[Artist] = ref(on_delete="cascade")
"""
BEFORE = (
    ARTIST
    + """\
    title: Mapped[str]
    year: Mapped[str]
    price: Mapped[int] = merged("sum", default=1)
    guest: Mapped[str | None]
"""
)
AFTER = (
    ARTIST
    + """\
    name: Mapped[str]
    slug: Mapped[str]
    year: Mapped[int]
    price: Mapped[int] = merged("sum", default=1)
    label: Ref["Label"]
    payee: Ref[Artist] = ref(on_delete="cascade")
    guest: Ref["Artist | None"]

class Label(Base):
    name: Mapped[str]

class Cover(Base):
    album: Ref[Album] = ref(on_delete="cascade")
"""
)
REVISION = """
op.alter_column("album", "title", new_column_name="name")
op.add_column("album", sa.Column("slug", sa.String(), nullable=False))
op.convert_column("album", "year", sa.Integer())
op.create_model("label", sa.Column("name", sa.String(), nullable=False))
op.add_ref("album", "label", "label", required=True)
op.add_ref("album", "payee", "artist", required=True, on_delete="cascade")
op.convert_to_ref("album", "guest", "guest", "artist", key="name")
op.create_model("cover")
op.add_ref("cover", "album", "album", required=True, on_delete="cascade")
op.execute("INSERT INTO label VALUES (stable_id('none'), 'Independent')")
op.execute("UPDATE album SET slug = lower(name), price = price * 100")
op.execute("UPDATE album SET label_id = stable_id('none'), payee_id = artist_id")
op.execute("INSERT INTO cover (id, album_id) SELECT stable_id(id), id FROM album")
"""
ALBUMS = """SELECT album.name, slug, year, price, label.name, artist.name FROM album
    JOIN label ON label.id = label_id JOIN artist ON artist.id = payee_id"""
BLUE = ("Blue", "blue", 1971, 300, "Independent", "Joni")


@pytest.fixture
def start(project):
    """Joni is in the trash, with her album."""
    v1 = project.release(BEFORE)
    a, b = project.group(v1, "a", "b")
    joni = v1.Artist(name="Joni")
    edit(a, v1.Album, add(a, v1.Album(title="Blue", year="1971", artist=joni)), price=3)
    remove(a, v1.Artist, joni.id)
    settle(a, b)
    project.revise(REVISION)
    return v1, project.models(AFTER), a, b


@pytest.mark.parametrize("restorer", ["upgraded", "older", "hub"])
@pytest.mark.large
def test_any_device_restores_it(project, start, restorer):
    _, v2, a, b = start
    a = project.upgrade(a, v2)
    b = b if restorer == "older" else project.reopen(b)
    (a if restorer == "upgraded" else b).trash()[0].restore()
    b = project.reopen(b)
    settle(a, b)
    assert values(a, ALBUMS) == [BLUE]
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(b, ALBUMS) == [BLUE] and values(b, "SELECT count(*) FROM cover") == [1]


@pytest.mark.parametrize("evicted", ["before the restore", "after it"])
@pytest.mark.large
def test_a_newcomer_restores_it_though_all_who_upgraded_are_lost(project, start, evicted):
    v1, v2, a, b = start
    late = add(a, v1.Album(title="Live", year="1974", guest="Joni", artist=v1.Artist(name="Tom")))
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    c = project.join(a, "c", v2)
    settle(a, b, c)
    if evicted == "after it":
        c.trash()[0].restore()
    c.evict("a")
    c.evict("b")
    c = project.restart(c, v2)
    if evicted == "before the restore":
        c.trash()[0].restore()
    assert BLUE in values(c, ALBUMS) and c.check() == []
    assert values(c, "SELECT count(*) FROM cover") == [2]
    guest = "SELECT artist.name FROM album JOIN artist ON artist.id = guest_id WHERE album.id = ?"
    assert query(c, guest, late.hex) == [("Joni",)]
    assert not c.status().warnings


def test_a_newcomer_shows_it_whole_without_waiting_for_anyone(project, start):
    _, v2, a, _ = start
    c = project.join(project.upgrade(a, v2), "c", v2)
    c.trash()[0].restore()
    assert values(c, ALBUMS) == [BLUE]


@pytest.mark.large
def test_emptying_leaves_nothing_of_it_or_of_its_old_values(project, start):
    _, v2, a, b = start
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    b.empty_trash()
    settle(a, b)
    settle(a, b)
    assert_agree(a, b)
    for replica in (a, b):
        assert query(replica, "SELECT * FROM _ro_parked") == []
        assert query(replica, "SELECT count(*) FROM _ro_object") == [(1,)]


@pytest.mark.large
def test_a_value_that_did_not_convert_is_kept_for_a_mended_revision(project, start):
    v1, v2, a, b = start
    tom = v1.Artist(name="Tom")
    remove(a, v1.Album, add(a, v1.Album(title="Undated", year="unknown", artist=tom)))
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    b.trash()[1].restore()
    settle(a, b)
    b = project.restart(b, v2)
    assert "that upgrade logs which value is in the way" in " ".join(b.status().warnings)
    mended = "op.execute(\"UPDATE album SET year = '-1' WHERE year = 'unknown'\")"
    project.revise(mended + REVISION, "r2", "r1")
    b = project.restart(b, v2)
    settle(a, b)
    assert values(a, "SELECT name, year FROM album") == [("Undated", -1)]
    assert not a.status().warnings and not b.status().warnings


def test_an_upgrade_leaves_nothing_in_the_trash_without_a_required_ref(project, start):
    _, _, a, _ = start
    project.revise('op.add_ref("album", "payee", "artist", required=True)', "r2", "r1")
    a = project.reopen(a)
    with pytest.raises(SchemaMismatch, match="1 of its objects in the trash would have no target"):
        a.upgrade(project.ini)
    a.empty_trash()
    a.upgrade(project.ini)


@pytest.mark.large
def test_a_group_comes_back_without_the_model_that_was_dropped(project, start):
    v1, _, a, b = start
    remove(a, v1.Album, add(a, v1.Album(title="x", year="1", artist=v1.Artist(name="Tom"))))
    project.revise('op.drop_table("album")', "r2", "r1")
    v2 = project.models(ARTIST[: ARTIST.index("class Album")])
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    for deletion in b.trash():
        deletion.restore()
    a, b = project.restart(a, v2), project.restart(b, v2)
    settle(a, b)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT name FROM artist") == ["Joni", "Tom"]
    assert query(a, "SELECT count(*) FROM _ro_object") == [(2,)]
