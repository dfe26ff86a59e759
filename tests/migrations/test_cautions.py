"""Nothing that autogenerate writes erases or misreads data without saying so first (F56, F57)."""

import pytest

from tests.helpers import add, sync_until_told
from tests.migrations.project import MUSIC, values

SHOP = """
class Cover(Base, lifetime="referenced"):
    pass

class Crate(Base):
    pass

class Artist(Base):
    name: Mapped[str]

class Album(Base):
    __table_args__ = (sa.Index("out", "title", sqlite_where=sa.text("lent = 't'")),)
    title: Mapped[str]
    lent: Mapped[str] = mapped_column(sa.CheckConstraint("lent IN ('t', 'f')"))
    year: Mapped[int]
    slug: Mapped[str | None]
    size: Mapped[int | None] = mapped_column(sa.Computed("1"))
    stars: Mapped[int | None] = mapped_column(server_default="3")
    tone = mapped_column(sa.Enum("A", "B"))
    mood = mapped_column(sa.Enum("CALM", "WILD"))
    fans: Mapped[str]
    cover: Ref[Cover]
    by: Ref[Artist | None]
    one: Ref[Artist | None]
    label: Ref[Artist | None]
    many: RefSet[Artist]
    guests: RefSet[Artist]

sa.Table("gone", Base.metadata, sa.Column("a", sa.String))
sa.Table("own", Base.metadata, sa.Column("day", sa.String), sa.Column("b", sa.String))
"""
# A change to the models, and what its revision says.
CHANGES = [
    ("class Crate(Base):\n    pass", "", "drops crate, and erases those objects"),
    ("Artist(Base)", 'Artist(Base, lifetime="referenced")', "collect() deletes each artist"),
    ("year: Mapped[int]", "writer: Ref[Artist | None]", "drops album.year, and erases those"),
    ("", "", 'op.convert_to_ref("album", "year", "writer", "artist")'),
    ("slug: Mapped[str | None]", "slug = mapped_column(sa.Text, sa.Computed('title'))", ""),
    ("", "", "drops album.slug, and erases its values"),
    (' = mapped_column(sa.Computed("1"))', "", "album.size is no longer computed"),
    ("stars: Mapped[int | None]", "stars: Mapped[int]", "each None in it turns into '3'"),
    ('sa.Enum("A", "B")', "sa.String(1)", "album.tone is no Enum any more"),
    ('"WILD"', '"LOUD"', "album.mood can no longer be WILD"),
    ("lent: Mapped[str]", "lent: Mapped[bool]", "The check lent IN ('t', 'f') stays as it was"),
    ("", "", "The index out stays as it was written for the old values of album.lent"),
    ("fans: Mapped[str]", "fans: RefSet[Artist]", "drops album.fans, and erases its values"),
    ("    cover: Ref[Cover]\n", "", "collect() deletes each cover"),
    ("    guests: RefSet[Artist]\n", "", "drops album.cover, album.guests, and erases those links"),
    ("by: Ref[Artist | None]", "by: Ref[Cover | None]", "drops album.by, and erases its links"),
    ("one: Ref[Artist | None]", "one: RefSet[Artist]", "drops album.one, and erases its links"),
    ("many: RefSet[Artist]", "many: Ref[Artist | None]", "drops album.many, and erases its links"),
    ("label: Ref[Artist | None]", "label_id: Mapped[uuid.UUID | None]", "drops album.label, and"),
    ('sa.Table("gone", Base.metadata, sa.Column("a", sa.String))', "", "the local table gone"),
    (', sa.Column("b", sa.String)', "", "drops own.b, and erases its values"),
    ('"day", sa.String', '"day", sa.Date', "own.day changes its type in a local table"),
]


def test_each_operation_that_costs_data_is_named_before_the_first_runs(project, caplog):
    project.release(source := SHOP)
    assert "CHECK" not in project.last_revision
    for old, new, _ in CHANGES:
        assert old in source
        source = source.replace(old, new)
    project.release(source)
    text = project.revisions[-1].read_text("utf-8")
    head = text[: text.index("\n    op.")].replace("\n    # ", " ")
    for said in (head, caplog.text):
        assert [told for *_, told in CHANGES if told not in said] == []


def test_the_advice_for_carrying_links_over_works(project):
    v1 = project.release(MUSIC)
    (a,) = project.group(v1, "a")
    add(a, v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    several, rename = (
        MUSIC.replace("Ref[", "RefSet["),
        'op.rename_ref("album", "artist", "old_artist")',
    )
    project.release(several)
    assert rename in project.last_revision
    project.revisions.pop().unlink()
    v2 = project.release(
        several,
        f"""
        {rename}
        op.add_ref_set("album", "artist", "artist")
        op.execute("INSERT INTO album_artist SELECT id, old_artist_id FROM album")
        op.drop_ref("album", "old_artist")
        """,
    )
    linked = "SELECT name FROM album_artist JOIN artist ON id = target_id"
    assert values(project.upgrade(a, v2), linked) == ["Joni"]


@pytest.mark.parametrize("kind", ['sa.Enum("CALM", "LOUD")', "sa.String(4)"])
def test_an_older_app_stops_before_a_value_that_its_enum_lacks(project, kind):
    note = "class Note(Base):\n    mood = mapped_column({})".format
    old, new = project.group(project.release(note('sa.Enum("CALM")')), "old", "new")
    v2 = project.release(note(kind))
    assert "CANNOT BE BRIDGED: note.mood takes values" in project.last_revision
    add(new := project.upgrade(new, v2), v2.Note(mood="LOUD"))
    sync_until_told(old, new, "r2")
    assert values(old, "SELECT mood FROM note") == []
