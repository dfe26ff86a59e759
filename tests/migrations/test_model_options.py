"""Turning the options of models and references on and off, for the data that is there."""

import pytest
from sqlalchemy import delete

from refobjects import Replica, SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, remove, settle
from tests.migrations.project import values

PLAIN = """
class Note(Base):
    name: Mapped[str] = mapped_column(unique=True)
    body: Mapped[str] = mapped_column(default="")
    views: Mapped[int] = mapped_column(default=0)
    look: Mapped[dict] = mapped_column(sa.JSON, default=dict)
    parent: Ref["Note | None"]
"""
EVERYTHING = """
class Note(
    Base, trash=datetime.timedelta(days=30, hours=1), delete_wins=False, merge_duplicates=True
):
    name: Mapped[str] = mapped_column(unique=True)
    body: Mapped[str] = merged("text", default="")
    views: Mapped[int] = merged("sum", default=0)
    look: Mapped[dict] = merged("keys", sa.JSON, default=dict)
    parent: Ref["Note | None"] = ref(acyclic=True)
"""


def file_format(replica):
    return query(replica, "PRAGMA user_version")[0][0]


@pytest.mark.parametrize("first", [PLAIN, EVERYTHING], ids=["altered", "created"])
def test_autogenerate_turns_everything_on_and_off(project, first):
    v1 = project.release(first)
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Note(name="n", body="one two", views=5, look={"font": "serif"}))
    settle(a, b)
    assert file_format(a) == (1 if first is PLAIN else 2)
    v2 = project.release(EVERYTHING)
    assert "CANNOT BE BRIDGED" not in project.last_revision
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    assert file_format(a) == 2
    edit(a, v2.Note, id, body="zero one two", views=6, look={"font": "mono"})
    edit(b, v2.Note, id, body="one two three", views=7, look={"font": "serif", "size": 9})
    assert remove(b, v2.Note, add(b, v2.Note(name="gone"))).status == "trashed"
    settle(a, b)
    merged = [("zero one two three", 8, '{"font": "mono", "size": 9}')]
    assert values(a, "SELECT body, views, look FROM note") == merged

    v3 = project.release(PLAIN)
    assert "CANNOT BE BRIDGED: note.body is no longer merged('text')" in project.last_revision
    a, b = project.upgrade(a, v3), project.upgrade(b, v3)
    assert values(a, "SELECT body, views, look FROM note") == merged
    edit(a, v3.Note, id, body="a", views=10)
    settle(a, b)
    edit(a, v3.Note, id, views=11)
    edit(b, v3.Note, id, views=11)
    a.trash()[0].restore()
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT name, body, views FROM note") == [("gone", "", 0), ("n", "a", 11)]
    assert query(a, "SELECT * FROM _ro_merged") == query(b, "SELECT * FROM _ro_merged") == []


def test_a_failed_upgrade_leaves_the_file_at_its_format(project):
    (a,) = project.group(project.release(PLAIN), "a")
    project.release(EVERYTHING)
    project.revise("op.execute('SELECT missing')")
    a = project.reopen(a)
    with pytest.raises(SchemaMismatch, match="no such column"):
        a.upgrade(project.ini)
    assert file_format(a) == 1 and a.check() == []
    a.upgrade(project.ini, "r2")
    assert file_format(a) == 2 and a.check() == []


def test_an_unstamped_file_is_recognised_with_its_options(project):
    project.release(PLAIN)
    path = project.root / "a.db"
    Replica.create(path, project.models(EVERYTHING, history=False).Base).close()
    v2 = project.release(EVERYTHING)
    a = project.keep(Replica.open(path, v2.Base, upgrade=True))
    assert a.status().revision == "r2"


TREE = """
class Folder(Base, trash=datetime.timedelta(days=1)):
    name: Mapped[str]
    parent: Ref["Folder | None"] = ref(on_delete="set_null", acyclic={})
"""
PARENTS = "SELECT f.name, p.name FROM folder f LEFT JOIN folder p ON p.id = f.parent_id"


def crossed(project, acyclic):
    """Two devices have put x and y under each other. That of y is the later move."""
    v1 = project.release(TREE.format(acyclic))
    a, b = project.group(v1, "a", "b")
    x, y = add(a, v1.Folder(name="x")), add(a, v1.Folder(name="y"))
    settle(a, b)
    edit(a, v1.Folder, x, parent_id=y)
    edit(b, v1.Folder, y, parent_id=x)
    settle(a, b)
    return v1, a, b, x, y


def test_a_cycle_becomes_a_conflict_and_shows_again_when_the_option_goes(project):
    _, a, b, x, y = crossed(project, False)
    a = project.upgrade(a, project.release(TREE.format(True)))
    settle(a, b)
    assert [(c.kind, c.ids, c.candidates) for c in a.conflicts()] == [("cycle", (y,), (x,))]
    assert values(a, PARENTS) == [("x", "y"), ("y", None)]
    assert values(b, PARENTS) == [("x", "y"), ("y", "x")]
    a = project.upgrade(a, project.release(TREE.format(False)))
    settle(a, b)
    assert_agree(a, b)
    assert values(a, PARENTS) == [("x", "y"), ("y", "x")] and a.conflicts() == []


@pytest.mark.parametrize("hidden", [False, True], ids=["shown", "in the trash"])
def test_a_backfill_sees_a_tree_and_keeps_what_a_cycle_hides(project, hidden):
    v1, a, _, x, y = crossed(project, True)
    if hidden:
        with a.begin() as session:
            session.execute(delete(v1.Folder))
    project.revise(
        """
        op.add_column("folder", sa.Column("top", sa.Boolean()))
        op.execute("UPDATE folder SET top = parent_id IS NULL")
        op.execute("INSERT INTO folder (id, name) VALUES (stable_id('root'), 'root')")
        op.execute("UPDATE folder SET parent_id = stable_id('root') WHERE top")
        """
    )
    a = project.upgrade(a)
    for deletion in a.trash():
        deletion.restore()
    assert values(a, "SELECT name FROM folder WHERE top") == ["y"]
    assert [(c.kind, c.ids, c.candidates) for c in a.conflicts()] == [("cycle", (y,), (x,))]


@pytest.mark.parametrize("renamed", [True, False], ids=["renamed", "dropped"])
def test_a_restore_puts_back_a_ref_under_its_new_name_or_not_at_all(project, renamed):
    v1 = project.release(TREE.format(True))
    a, b = project.group(v1, "a", "b")
    top = v1.Folder(name="top")
    add(a, v1.Folder(name="inner", parent=top))
    remove(a, v1.Folder, top.id)
    project.revise(
        'op.rename_ref("folder", "parent", "above")'
        if renamed
        else 'op.drop_ref("folder", "parent")'
    )
    a, b = project.upgrade(a), project.upgrade(b)
    settle(a, b)
    b.trash()[0].restore()
    settle(a, b)
    assert_agree(a, b)
    if renamed:
        assert values(a, "SELECT above_id FROM folder WHERE name = 'inner'") == [top.id.hex]
    assert query(a, "SELECT * FROM _ro_parked WHERE value NOTNULL") == []


def test_the_duplicates_that_are_there_merge_after_the_upgrade(project):
    tags = "class Tag(Base{}):\n    name: Mapped[str] = mapped_column(unique=True)\n"
    tags += "class Note(Base):\n    tag: Ref[Tag]\n"
    v1 = project.release(tags.format(""))
    a, b = project.group(v1, "a", "b")
    for replica in (a, b):
        add(replica, v1.Note(tag=v1.Tag(name="work")))
    settle(a, b)
    v2 = project.release(tags.format(", merge_duplicates=True"))
    assert "CHECK: After the upgrade, the objects of tag that have the same name become one" in (
        project.last_revision
    )
    a = project.restart(a, v2)
    assert a.conflicts() == []
    settle(a, b)
    assert values(b, "SELECT count(*), count(DISTINCT tag_id) FROM note") == [(2, 1)]
    assert values(b, "SELECT name FROM tag") == ["work"]


def test_a_revision_is_refused_what_a_declaration_is(project):
    (a,) = project.group(project.release(EVERYTHING + "class Tag(Base): ..."), "a")
    a = project.reopen(a)
    for operation, told in {
        'alter_model("note", trash=30)': "no period to keep deleted objects for",
        'alter_model("note", delete_wins="no")': "delete_wins",
        'alter_model("note", lifetime="root")': "takes none of trash=",
        'create_model("pin", merge_duplicates=True)': "no unique column",
        'drop_column("note", "name")': "no unique column",
        'alter_ref("note", "parent", required=True)': "an optional Ref to its own model",
        'add_ref("note", "tag", "tag", acyclic=True)': "an optional Ref to its own model",
        'set_merged("note", "name", "words")': "is not one of 'text', 'sum', 'keys'",
        'set_merged("note", "parent_id", "text")': "no plain column",
        'set_merged("note", "views", "text")': "but its type is INTEGER",
        'set_merged("note", "name", "text")': "it has to be unique",
        'convert_column("note", "views", sa.Float())': "but its type is FLOAT",
        'convert_column("note", "body", sa.Enum("a"))': "that its type cannot read",
        'create_check_constraint("c", "note", "views >= 0")': "it has a CHECK",
        'alter_ref("note", "parent", ordered=True, unique=True)': "no list to order",
        'alter_ref("note", "parent", ordered=True, order_by="rank")': "no column 'rank'",
        'alter_ref("note", "parent", order_by="views")': "only with the ordered=True",
    }.items():
        project.revise(f"op.{operation}", "r2", "r1")
        with pytest.raises(SchemaMismatch, match=f"{told}.*Nothing changed"):
            a.upgrade(project.ini)
