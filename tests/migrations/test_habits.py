"""What someone who knows plain Alembic and SQLAlchemy writes, and what they are told."""

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree, query, settle, sync_until_told
from tests.migrations.project import MUSIC, values

NOTE = "class Note(Base):\n    text: Mapped[{}]\n"


def with_notes(project, *texts):
    v1 = project.release(NOTE.format("str | None"))
    (replica,) = project.group(v1, "a")
    add(replica, *(v1.Note(text=text) for text in texts))
    return replica


def test_a_new_column_gets_an_empty_default_and_says_when_it_cannot_have_one(project):
    replica = with_notes(project, "x")
    v2 = project.release(
        NOTE.format("str | None")
        + "    tags: Mapped[list] = mapped_column(sa.JSON, default=list)\n"
        + "    extra: Mapped[dict] = mapped_column(sa.JSON, default=dict)\n"
        + "    token: Mapped[uuid.UUID] = mapped_column(default=uuid.uuid4)\n"
    )
    assert project.last_revision.count("Every existing note gets") == 1
    assert f"gets '{'0' * 32}' as its token" in project.last_revision
    assert query(project.upgrade(replica, v2), "SELECT tags, extra FROM note") == [("[]", "{}")]


def test_a_column_that_becomes_required_gets_its_default_in_place_of_none(project):
    v1 = project.release(NOTE.format("str | None"))
    old, new = project.group(v1, "old", "new")
    add(new, v1.Note(), v1.Note(text="mine"))
    v2 = project.release("class Note(Base):\n    text: Mapped[str] = mapped_column(default='-')")
    new = project.upgrade(new, v2)
    assert "CANNOT BE BRIDGED: the values of note.text are rewritten" in project.last_revision
    add(old, v1.Note())
    sync_until_told(old, new, "r2")
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert values(new, "SELECT text FROM note") == ["-", "-", "mine"]


def test_without_a_default_autogenerate_warns_of_what_none_becomes(project, caplog):
    replica = with_notes(project, None)
    v2 = project.release(NOTE.format("str"))
    for text in (project.last_revision, caplog.text):
        assert "CHECK: note.text becomes required, so each None in it turns into ''" in text
    assert values(project.upgrade(replica, v2), "SELECT text FROM note") == [""]


def test_values_that_the_revision_converts_are_not_refused(project):
    replica = with_notes(project, "12", "many")
    project.revise("""
        op.alter_column("note", "text", type_=sa.Integer())
        op.execute("UPDATE note SET text = 99 WHERE text = 'many'")
    """)
    assert values(project.upgrade(replica), "SELECT text FROM note") == [12, 99]


@pytest.mark.parametrize("name", ["text", "body"])
def test_a_batch_knows_a_renamed_column_by_either_name(project, name):
    replica = with_notes(project, "x")
    v2 = project.release(
        "class Note(Base):\n    body: Mapped[str] = mapped_column(index=True)",
        f"""
        with op.batch_alter_table("note") as batch:
            batch.alter_column("text", new_column_name="body")
            batch.alter_column("{name}", nullable=False)
            batch.create_index("ix_note_body", ["{name}"])
        """,
    )
    assert values(project.upgrade(replica, v2), "SELECT body FROM note") == ["x"]


def test_a_batch_can_drop_an_index_after_its_column(project):
    v1 = project.release(NOTE.format("str") + "    n: Mapped[int] = mapped_column(index=True)")
    (replica,) = project.group(v1, "a")
    add(replica, v1.Note(text="x", n=1))
    v2 = project.release(
        NOTE.format("str"),
        """
        with op.batch_alter_table("note") as batch:
            batch.drop_column("n")
            batch.drop_index("ix_note_n")
        """,
    )
    assert values(project.upgrade(replica, v2), "SELECT text FROM note") == ["x"]


def test_a_rename_can_change_just_the_case(project):
    replica = with_notes(project, "x")
    v2 = project.release(
        "class Note(Base):\n    Text: Mapped[str | None]",
        'op.alter_column("note", "text", new_column_name="Text")',
    )
    assert values(project.upgrade(replica, v2), "SELECT Text FROM note") == ["x"]


def test_reshaping_a_column_in_the_revision_that_adds_it_stops_nobody(project):
    v1 = project.release(NOTE.format("str"))
    old, new = project.group(v1, "old", "new")
    add(new, v1.Note(text="abc"))
    v2 = project.release(
        NOTE.format("str") + "    size: Mapped[int | None]",
        """
        op.add_column("note", sa.Column("size", sa.Integer(), nullable=False))
        op.execute("UPDATE note SET size = length(text)")
        op.alter_column("note", "size", nullable=True)
        """,
    )
    new = project.upgrade(new, v2)
    add(new, v2.Note(text="none"))
    settle(old, new)
    assert values(old, "SELECT text FROM note") == ["abc", "none"]
    assert_agree(project.upgrade(old, v2), new)
    assert values(new, "SELECT size FROM note") == [3, None]


def test_a_batch_can_give_the_old_name_to_a_new_column(project):
    replica = with_notes(project, "x")
    project.revise("""
        with op.batch_alter_table("note") as batch:
            batch.alter_column("text", new_column_name="body")
            batch.add_column(sa.Column("text", sa.String()))
            batch.alter_column("text", nullable=False)
    """)
    assert query(project.upgrade(replica), "SELECT body, text FROM note") == [("x", "")]


@pytest.mark.parametrize(
    ("statement", "remedy"),
    [
        ('op.bulk_insert(sa.table("artist", sa.column("name")), [{"name": "x"}])', "stable_id"),
        ('op.drop_constraint("fk_album_artist_id", "album")', "drop_ref"),
        ('op.drop_constraint("any", "album", type_="foreignkey")', "drop_ref"),
        ("with op.get_context().autocommit_block(): pass", "one transaction"),
        ('op.create_model("song", sa.Column("id", sa.Integer))', "Leave that column out"),
        ('op.alter_ref("album", "artist", on_delete="set_null")', "album.artist is required"),
        (
            'op.execute("CREATE VIEW v AS SELECT title FROM album")\n'
            'op.drop_column("album", "title")',
            "break the view v",
        ),
    ],
)
def test_a_habit_that_cannot_replicate_is_told_what_to_write(project, statement, remedy):
    (replica,) = project.group(project.release(MUSIC), "a")
    project.revise(statement)
    with pytest.raises(SchemaMismatch, match=remedy):
        replica.upgrade(project.ini)
