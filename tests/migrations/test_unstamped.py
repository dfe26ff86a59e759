"""Replicas that were made without the revisions."""

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, settle, sync_until_told
from tests.migrations.project import MUSIC, values

NAMED = MUSIC.replace("title:", "name:")
RENAME = 'op.alter_column("album", "{}", new_column_name="{}")'.format


def test_a_replica_from_before_init_is_recognised_and_upgraded(project):
    v0 = project.models(MUSIC, history=False)
    a, b = project.group(v0, "a", "b")
    id = add(a, v0.Album(title="Blue", artist=v0.Artist(name="Joni")))
    settle(a, b)
    assert a.status().revision is None
    project.release(MUSIC)
    project.revise("op.execute(\"UPDATE artist SET name = name || '!'\")")
    v3 = project.release(NAMED, RENAME("title", "name"))
    a = project.upgrade(a, v3)
    assert a.status().revision == "r3"
    edit(b, v0.Album, id, title="Hejira")
    sync_until_told(b, a, "r2")
    assert values(a, "SELECT name FROM album") == ["Hejira"]
    b = project.upgrade(b, v3)
    settle(a, b)
    assert_agree(a, b)
    assert values(b, "SELECT name FROM artist") == ["Joni!"]


def test_a_group_that_began_midway_keeps_its_own_keys(project):
    v1 = project.release(MUSIC)
    v2 = project.release(NAMED, RENAME("title", "name"))
    v3 = project.release(MUSIC.replace("title:", "label:"), RENAME("name", "label"))
    midway = project.models(NAMED, history=False)
    (a,) = project.group(midway, "a")
    id = add(a, midway.Album(name="Blue", artist=midway.Artist(name="Joni")))
    newer = project.join(a, "newer", v3)
    older = project.join(newer, "older", v2)
    assert values(older, "SELECT name FROM album") == ["Blue"]
    edit(older, v2.Album, id, name="Hejira")
    settle(older, newer, a)
    assert query(newer, "SELECT label FROM album") == query(a, "SELECT name FROM album")
    assert values(a, "SELECT name FROM album") == ["Hejira"]
    with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
        project.join(newer, "oldest", v1)


def test_a_replica_that_fits_no_revision_is_told_why(project):
    (a,) = project.group(project.models(NAMED, history=False), "a")
    project.release(MUSIC)
    with pytest.raises(SchemaMismatch, match=r"fits none.*album\.name is in the file"):
        a.upgrade(project.ini)


def test_models_without_revisions_join_only_where_nothing_may_be_a_rename(project):
    v0 = project.models(MUSIC, history=False)
    (a,) = project.group(v0, "a")
    add(a, v0.Album(title="Blue", artist=v0.Artist(name="Joni")))
    grown = project.join(a, "b", project.models(MUSIC + "    year: Mapped[int]", history=False))
    assert query(grown, "SELECT title, year FROM album") == [("Blue", 0)]
    with pytest.raises(SchemaMismatch, match="migrations="):
        project.join(a, "c", project.models(NAMED, history=False))
