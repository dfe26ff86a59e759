"""Turning the options of models and references on and off, for the data that is there."""

import pytest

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
