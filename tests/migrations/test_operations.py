"""Operations as users write them, on replicas that hold data."""

import sqlite3

import pytest
from sqlalchemy.exc import IntegrityError

from refobjects import SchemaMismatch, StillReferenced
from tests.helpers import add, assert_agree, edit, query, remove, settle
from tests.migrations.project import MUSIC, values

SHOP = """
class Artist(Base):
    name: Mapped[str] = mapped_column(unique=True)

class Album(Base):
    title: Mapped[str] = mapped_column(index=True)
    artist: Ref[Artist] = ref(on_delete="cascade")
    guests: RefSet[Artist]
"""
RENAMED = """
class Band(Base):
    label: Mapped[str] = mapped_column(unique=True)

class Record(Base):
    name: Mapped[str] = mapped_column(index=True)
    band: Ref[Band] = ref(on_delete="cascade")
    helpers: RefSet[Band]
"""
RENAMES = """
op.rename_table("artist", "band")
op.rename_table("album", "record")
op.alter_column("band", "name", new_column_name="label")
with op.batch_alter_table("record") as batch:
    batch.alter_column("title", new_column_name="name")
    batch.alter_column("artist_id", new_column_name="band_id")
op.rename_table("album_guests", "record_guests")
op.rename_table("record_guests", "record_fans")
op.rename_ref("record", "fans", "helpers")
"""


def stocked(project, *names):
    v1 = project.release(SHOP)
    replicas = project.group(v1, *names)
    album = v1.Album(title="Blue", artist=v1.Artist(name="Joni"), guests=[v1.Artist(name="James")])
    add(replicas[0], album)
    settle(*replicas)
    return v1, album, replicas


def test_everything_is_renamed_and_both_names_go_on_syncing(project):
    v1, album, (old, new) = stocked(project, "old", "new")
    v2 = project.release(RENAMED, RENAMES)
    new = project.upgrade(new, v2)
    edit(old, v1.Album, album.id, title="Hejira")
    add(new, v2.Record(name="Harvest", band=(neil := v2.Band(label="Neil")), helpers=[neil]))
    settle(old, new)
    assert values(new, "SELECT name FROM record") == ["Harvest", "Hejira"]
    assert values(old, "SELECT name FROM album_guests JOIN artist ON artist.id = target_id") == [
        "James",
        "Neil",
    ]
    assert_agree(project.upgrade(old, v2), new)


def test_a_name_that_is_used_again_does_not_bring_old_values_back(project):
    v1, album, (old, new) = stocked(project, "old", "new")
    project.revise('op.alter_column("album", "title", new_column_name="was")')
    project.revise('op.add_column("album", sa.Column("title", sa.String(), index=True))')
    project.revise('op.drop_column("album", "title")')
    project.revise('op.add_column("album", sa.Column("title", sa.String()))')
    new = project.upgrade(new)
    edit(old, v1.Album, album.id, title="Hejira")
    old.sync(new)
    assert query(new, "SELECT was, title FROM album") == [("Hejira", None)]


def test_f19_a_rebuild_keeps_rows_guards_and_the_users_own_objects(project):
    v1, album, (a, b) = stocked(project, "a", "b")
    project.revise(
        """
        op.execute("CREATE VIEW names AS SELECT name FROM artist")
        op.execute("CREATE INDEX folded ON artist (lower(name))")
        op.execute("CREATE VIRTUAL TABLE search USING fts5(name, content=artist)")
        op.execute("INSERT INTO search (search) VALUES ('rebuild')")
        op.execute("CREATE TRIGGER listed AFTER INSERT ON artist BEGIN "
                   "INSERT INTO search (rowid, name) VALUES (NEW.rowid, NEW.name); END")
        op.create_check_constraint(None, "artist", "name != ''")
        """
    )
    project.revise(
        """
        for table in ("artist", "album", "album_guests"):
            with op.batch_alter_table(table, recreate="always") as batch:
                if table == "artist":
                    batch.alter_column("name", server_default="nobody")
        """
    )
    a = project.upgrade(a, v1, "r2")
    before = values(a, "SELECT type, name FROM sqlite_master")
    a = project.upgrade(a, v1)
    assert "'nobody'" in values(a, "SELECT dflt_value FROM pragma_table_info('artist')")
    assert values(a, "SELECT type, name FROM sqlite_master") == before
    assert_agree(a, b)
    assert a.deletions() == []

    add(a, v1.Artist(name="Neil"))
    assert values(a, "SELECT name FROM search('Neil OR Joni')") == ["Joni", "Neil"]
    assert len(values(a, "SELECT * FROM names")) == 3
    with pytest.raises(IntegrityError, match="CHECK"):
        add(a, v1.Artist(name=""))
    for table in ("artist", "album", "album_guests"):
        with pytest.raises(sqlite3.IntegrityError, match="managed by refobjects"):
            query(a, f"DELETE FROM {table}")
    remove(a, v1.Artist, album.artist.id)
    settle(a, b)
    assert values(b, "SELECT title FROM album") == []


def test_f19_dropping_a_table_cascades_nowhere_and_leaves_no_row_behind(project):
    _, _, (a, b) = stocked(project, "a", "b")
    v2 = project.release(SHOP[SHOP.index("class Album") :].split("    artist")[0])
    a = project.upgrade(a, v2)
    settle(a, b)
    assert values(a, "SELECT title FROM album") == ["Blue"]
    assert values(b, "SELECT name FROM artist") == ["James", "Joni"]
    with pytest.raises(sqlite3.IntegrityError, match="managed by refobjects"):
        query(a, "DELETE FROM album")

    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    for replica in (a, b):
        assert values(replica, "SELECT count(*) FROM _ro_object") == [1]
        for table in ("_ro_parked", "_ro_inref", "_ro_outref", "_ro_deletion", "_ro_log"):
            assert query(replica, f"SELECT * FROM {table}") == []


def test_on_delete_changes(project):
    v1 = project.release(MUSIC)
    (a,) = project.group(v1, "a")
    add(a, album := v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    with pytest.raises(StillReferenced):
        remove(a, v1.Artist, album.artist.id)
    v2 = project.release(MUSIC.replace("Ref[Artist]", 'Ref[Artist] = ref(on_delete="cascade")'))
    a = project.upgrade(a, v2)
    remove(a, v2.Artist, album.artist.id)
    assert values(a, "SELECT * FROM album") == []


def test_the_users_own_tables_migrate_as_ever_and_a_new_replica_gets_their_rows(project):
    v1, _, (a,) = stocked(project, "a")
    project.revise(
        """
        table = op.create_table("prefs", sa.Column("key", sa.String(), unique=True))
        op.bulk_insert(table, [{"key": "it's"}])
        with op.batch_alter_table("prefs") as batch:
            batch.add_column(sa.Column("value", sa.Integer(), server_default="7"))
            batch.alter_column("key", nullable=False)
        op.execute("DELETE FROM prefs WHERE key = 'none'")
        """
    )
    for replica in (project.upgrade(a, v1), *project.group(v1, "fresh")):
        assert query(replica, "SELECT * FROM prefs") == [("it's", 7)]


def test_a_column_that_becomes_required_converges_on_what_was_none(project):
    optional = MUSIC.replace("name: Mapped[str]", "name: Mapped[str | None]")
    v1 = project.release(optional)
    old, new = project.group(v1, "old", "new")
    add(new, v1.Artist())
    v2 = project.release(MUSIC)
    new = project.upgrade(new, v2)
    add(old, v1.Artist())
    settle(old, new)
    assert values(new, "SELECT name FROM artist") == ["", ""]
    assert_agree(project.upgrade(old, v2), new)


def test_a_changed_default_does_not_depend_on_when_an_object_arrives(project):
    v1 = project.release(MUSIC)
    old, early, late = project.group(v1, "old", "early", "late")
    add(old, v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    old.sync(early)
    column = MUSIC + "    stars: Mapped[int] = mapped_column(server_default='{}')"
    project.release(column.format(3))
    v3 = project.release(column.format(5))
    replicas = [project.upgrade(replica, v3) for replica in (late, early, old)]
    settle(*replicas)
    assert_agree(*replicas)
    assert values(replicas[0], "SELECT stars FROM album") == [3]


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ('op.execute("DELETE FROM album")', "deletes from album"),
        ('op.execute("DELETE FROM album_guests")', "removes from album_guests"),
        ('op.execute("UPDATE album SET id = stable_id(1)")', "changes an id"),
        ("op.execute(\"UPDATE album SET artist_id = 'x'\")", "which is no id"),
        ('op.execute("UPDATE album SET artist_id = stable_id(1)")', "does not exist"),
        ('op.execute("ALTER TABLE album ADD COLUMN x")', "raw SQL"),
        ('op.execute("DROP TABLE album_guests")', "raw SQL"),
        ('op.execute("DELETE FROM _ro_inref")', "belongs to refobjects"),
        ('op.execute("COMMIT")', "one transaction"),
        ('op.execute("CREATE UNIQUE INDEX u ON album (title)")', "concurrent duplicates"),
        ('op.execute("CREATE TABLE own (a REFERENCES album (id))")', "unmanaged table"),
        ('op.execute("UPDATE album SET nothing_here = 1")', "no such column"),
        ('op.drop_table("artist")', "refers to a model that it drops"),
        ('op.drop_column("album", "id")', "no column 'id'"),
        ('op.add_column("album", sa.Column("b", sa.Uuid, sa.ForeignKey("artist.id")))', "add_ref"),
        ('op.create_foreign_key("f", "album", "artist", ["title"], ["name"])', "add_ref"),
        ('op.create_check_constraint("c", "album", "title != artist_id")', "two valid edits"),
        ('op.add_ref("album", "title", "artist")', "already has"),
        ('op.add_ref("album", "by", "nobody")', "no model"),
        ('op.add_ref("album", "by", "artist", on_delete="explode")', "not one of"),
        ('op.add_ref("album", "by", "artist", required=True)', "1 of its objects would have no"),
        (
            'op.execute("CREATE TRIGGER t AFTER INSERT ON album BEGIN SELECT NEW.title; END")\n'
            'op.drop_column("album", "title")',
            "a trigger on album no longer works",
        ),
        ('op.drop_ref("album", "nothing")', "no Ref or RefSet"),
        ('op.rename_table("album_guests", "x")', "rename_ref"),
    ],
)
def test_a_revision_that_cannot_replicate_is_refused_and_changes_nothing(
    project, statement, reason
):
    v1 = project.release(SHOP, FIRST)
    (a,) = project.group(v1, "a")
    add(a, v1.Album(title="Blue", artist=(joni := v1.Artist(name="Joni")), guests=[joni]))
    project.revise("op.execute(\"UPDATE artist SET name = 'x'\")")
    project.revise(statement)
    with sqlite3.connect(a.path) as db:
        before = list(db.iterdump())
        with pytest.raises(SchemaMismatch, match=reason):
            a.upgrade(project.ini)
        assert list(db.iterdump()) == before
    db.close()
    add(a, v1.Artist(name="Neil"))
    assert a.check() == []


FIRST = """
op.create_model("artist", sa.Column("name", sa.String(), nullable=False, unique=True))
op.create_model("album", sa.Column("title", sa.String(), nullable=False, index=True))
op.add_ref("album", "artist", "artist", required=True, on_delete="cascade")
op.add_ref_set("album", "guests", "artist")
"""
