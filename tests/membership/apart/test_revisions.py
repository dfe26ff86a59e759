"""The two groups may be on different revisions, or hold different applications' data."""

from contextlib import nullcontext

import pytest

from refobjects import Replica, SchemaMismatch
from tests.files import dump
from tests.helpers import add, assert_agree, column, edit, settle
from tests.migrations.project import MUSIC, Project, values
from tests.sync.http.network import served

NAMED = MUSIC.replace("title:", "name:")
RENAME = 'op.alter_column("album", "title", new_column_name="name")'
SHOUT = "op.execute(\"UPDATE artist SET name = name || '!'\")"
SLUG = """
op.add_column("album", sa.Column("slug", sa.String()))
op.execute("UPDATE album SET slug = lower(name)")
"""


def used(project, models, name):
    (replica,) = project.group(models, name)
    title = "title" if hasattr(models.Album, "title") else "name"
    add(replica, models.Album(artist=models.Artist(name=name), **{title: name.upper()}))
    return replica


def assert_refused(replica, peer, match, hub=False):
    token = peer.invite()
    with served(peer) if hub else nullcontext(peer) as address:
        before = dump(replica), dump(peer), sorted(replica.path.parent.iterdir())
        with pytest.raises(SchemaMismatch, match=match):
            replica.merge_into(address, token)
        assert (dump(replica), dump(peer), sorted(replica.path.parent.iterdir())) == before


@pytest.mark.parametrize("mover", ["older", "newer"])
def test_a_backfill_reaches_the_side_that_was_behind(project, mover):
    older = used(project, project.release(MUSIC), "older")
    project.release(NAMED, RENAME)
    v3 = project.release(NAMED + "    slug: Mapped[str | None]", SLUG)
    newer = used(project, v3, "newer")
    assert (older.merge_into(newer) if mover == "older" else newer.merge_into(older)).synced
    assert values(older, "SELECT title FROM album") == ["NEWER", "OLDER"]
    older = project.upgrade(older, v3)
    settle(older, newer)
    assert_agree(older, newer)
    assert values(newer, "SELECT name, slug FROM album") == [("NEWER", None), ("OLDER", "older")]


@pytest.mark.parametrize("mover", ["upgraded", "founded", "behind"])
def test_a_conversion_is_made_once_wherever_the_groups_began(project, mover):
    v1 = project.release(MUSIC)
    early = used(project, v1, "early")
    project.revise(SHOUT)
    late = used(project, project.models(MUSIC), "late")
    if mover == "behind":
        assert_refused(early, late, "upgrade to revision r2")
        assert late.merge_into(early).created == 2
    early = project.upgrade(early, v1)
    assert (early.merge_into(late) if mover == "upgraded" else late.merge_into(early)).synced
    settle(early, late)
    assert_agree(early, late)
    assert values(late, "SELECT name FROM artist") == ["early!", "late"]


def test_a_replica_from_before_init_merges_at_once_or_after_its_upgrade(project):
    v0 = project.models(MUSIC, history=False)
    first, second = used(project, v0, "first"), used(project, v0, "second")
    v1 = project.release(MUSIC)
    home = used(project, v1, "home")
    first.merge_into(home)
    project.revise(SHOUT)
    home, first = project.upgrade(home, v1), project.upgrade(first, v1)
    assert_refused(second, home, "upgrade this replica to revision r2")
    second = project.upgrade(second, v1)
    second.merge_into(home)
    settle(home, first, second)
    assert_agree(home, first, second)
    assert values(home, "SELECT name FROM artist") == ["first!", "home!", "second!"]


def test_a_group_with_keys_of_its_own_is_refused(project):
    project.release(MUSIC)
    v2 = project.release(NAMED, RENAME)
    home, odd = used(project, v2, "home"), used(project, project.models(NAMED, False), "odd")
    assert_refused(odd, home, "upgrade this replica to revision r2")
    odd = project.upgrade(odd, v2)
    assert_refused(odd, home, "This replica's group was created at revision r2.*different keys")
    assert_refused(home, odd, "The peer's group was created at revision r2.*different keys")


def test_another_application_is_refused(project, tmp_path, stack):
    (root := tmp_path / "other").mkdir()
    stack.callback((other := Project(root)).close)
    shop = "class Artist(Base):\n    fee: Mapped[int]"
    music, plain = project.release(MUSIC), project.models(MUSIC, history=False)
    ours, unstamped = used(project, music, "ours"), used(project, plain, "unstamped")
    (same_revision,) = other.group(other.release(shop), "one")
    (same_table,) = other.group(other.models(shop, history=False), "two")
    (nothing,) = other.group(other.models(shop.replace("Artist", "Shop"), history=False), "three")
    assert_refused(ours, same_revision, r"other models at revision r1.*artist\.fee", hub=True)
    assert_refused(unstamped, same_table, "The peer has other models")
    assert_refused(ours, same_table, "not known to stem from the same revisions")
    assert_refused(ours, nothing, "another application's data")
    with Replica.open(ours.path) as bare:
        assert_refused(bare, nothing, "another application's data")


def test_a_row_that_a_revision_made_in_both_groups_is_one_for_followers_too(project):
    v1 = project.release(MUSIC)
    (home,), (a,) = project.group(v1, "home"), project.group(v1, "a")
    project.revise(
        "op.execute(\"INSERT INTO artist (id, name) VALUES (stable_id('v'), 'Various')\")"
    )
    home, a = (project.upgrade(one, v1) for one in (home, a))
    b = project.keep(a.clone(project.root / "b.db"))
    [id] = column(b, v1.Artist.id)
    add(b, v1.Album(title="Hits", artist_id=id))
    edit(b, v1.Artist, id, name="V.A.")
    a.merge_into(home)
    report = b.merge_into(home)
    assert (report.recreated, report.skipped) == ({}, [])
    assert (column(home, v1.Artist.name), column(home, v1.Album.artist_id)) == (["V.A."], [id])
