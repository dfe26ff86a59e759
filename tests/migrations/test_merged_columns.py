"""Merged columns across revisions: edits from both sides are kept, and count once."""

import random
from contextlib import suppress

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, remove, settle, sync_until_told
from tests.migrations.project import values

PLAIN = """
class Note(Base):
    body: Mapped[str] = mapped_column(default="")
    views: Mapped[int] = mapped_column(default=0)
"""
MERGED = """
class Note(Base):
    body: Mapped[str] = merged("text", default="")
    views: Mapped[int] = merged("sum", default=0)
"""
TENFOLD = 'op.execute("UPDATE note SET views = views * 10")'


def start(project, source, *names):
    v1 = project.release(source)
    group = project.group(v1, *names)
    id = add(group[0], v1.Note(body="one two", views=1))
    settle(*group)
    return v1, id, *group


def count(replica, models, id, more):
    with replica.begin() as session:
        session.get_one(models.Note, id).views += more


def test_an_older_app_goes_on_writing_a_column_that_now_merges(project):
    v1, id, a, b = start(project, PLAIN, "a", "b")
    v2 = project.release(MERGED)
    a = project.upgrade(a, v2)
    edit(a, v2.Note, id, body="one two three", views=3)
    edit(b, v1.Note, id, body="another", views=10)
    settle(a, b)
    assert_agree(a, b)
    [(body, views)] = values(b, "SELECT body, views FROM note")
    assert views == 12 and "one two three" in body and "another" in body
    edit(a, v2.Note, id, body=f"first {body}", views=13)
    edit(b, v1.Note, id, body=f"{body} last", views=13)
    settle(a, b)
    assert values(a, "SELECT body, views FROM note") == [(f"first {body} last", 14)]


@pytest.mark.large
def test_an_older_app_can_join_a_group_that_began_merging_by_its_revisions(project):
    v1, v2 = project.release(PLAIN), project.release(MERGED)
    (unstamped,) = project.group(project.models(MERGED, history=False), "unstamped")
    with pytest.raises(SchemaMismatch, match="began at a later revision"):
        project.join(unstamped, "refused", v1)
    (a,) = project.group(v2, "a")
    id = add(a, v2.Note(body="one two"))
    b = project.join(a, "b", v1)
    edit(b, v1.Note, id, body="another")
    edit(a, v2.Note, id, body="one two three")
    settle(a, b)
    assert_agree(a, b)
    assert "one two three" in values(b, "SELECT body FROM note")[0]


def test_a_rewritten_sum_counts_the_increments_of_both_sides(project):
    v1, id, a, b = start(project, MERGED, "a", "b")
    count(b, v1, id, 2)
    count(a, v1, id, 4)
    v2 = project.release(MERGED, TENFOLD)
    a = project.upgrade(a, v2)
    count(a, v2, id, 3)
    sync_until_told(b, a, "r2")
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT views FROM note") == [73]


@pytest.mark.parametrize("successor", [MERGED, PLAIN], ids=["goes on merging", "stops"])
def test_increments_that_no_upgrade_saw_together_are_counted_at_the_next_start(project, successor):
    v1, id, a, b = start(project, MERGED, "a", "b")
    count(a, v1, id, 2)
    count(b, v1, id, 4)
    stop = "".join(f'\nop.set_merged("note", "{name}", None)' for name in ("body", "views"))
    v2 = project.release(successor, TENFOLD + stop * (successor is PLAIN))
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    assert "Upgrade this replica again" in " ".join(a.status().warnings)
    a = project.restart(a, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(b, "SELECT views FROM note") == [70]
    for replica in (a, b):
        assert not replica.status().warnings and query(replica, "SELECT * FROM _ro_merged") == []


def test_a_rewritten_text_keeps_the_words_of_both_sides(project):
    v1, id, a, b = start(project, MERGED, "a", "b")
    other = add(a, v1.Note(body="left alone"))
    settle(a, b)
    v2 = project.release(MERGED, 'op.execute("UPDATE note SET body = upper(body)")')
    a = project.upgrade(a, v2)
    edit(a, v2.Note, id, body="ONE TWO THREE")
    edit(a, v2.Note, other, body="LEFT ALONE HERE")
    edit(b, v1.Note, id, body="zero one two")
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    bodies = dict(query(a, "SELECT id, body FROM note"))
    assert bodies[other.hex] == "LEFT ALONE HERE"
    assert "ONE TWO THREE" in bodies[id.hex] and "ZERO ONE TWO" in bodies[id.hex]


@pytest.mark.large
def test_an_increment_of_a_stand_in_counts_from_the_late_value(project):
    v1, _, a, b = start(project, MERGED, "a", "b")
    v2 = project.release(MERGED, TENFOLD)
    a = project.upgrade(a, v2)
    id = add(b, v1.Note(body="late", views=5))
    sync_until_told(b, a, "r2")
    count(a, v2, id, 1)
    b = project.reopen(b)
    b.sync(a)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT views FROM note WHERE body = 'late'") == [51]


def test_a_column_that_is_filled_from_a_sum_follows_a_late_increment(project):
    v1, id, a, b = start(project, MERGED, "a", "b")
    count(b, v1, id, 2)
    count(a, v1, id, 4)
    v2 = project.release(
        MERGED + "    twice: Mapped[int | None]\n",
        """
        op.add_column("note", sa.Column("twice", sa.Integer()))
        op.execute("UPDATE note SET twice = 2 * views")
        """,
    )
    a = project.upgrade(a, v2)
    settle(a, b)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert values(a, "SELECT views, twice FROM note") == [(7, 14)]


def test_merging_stops_on_a_replica_that_had_no_row_to_convert(project):
    v1 = project.release(MERGED)
    a, b = project.group(v1, "a", "b")
    id = add(b, v1.Note(views=1))
    count(b, v1, id, 2)
    v2 = project.release(PLAIN)
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    count(a, v2, id, 1)
    count(b, v2, id, 1)
    settle(a, b)
    assert values(a, "SELECT views FROM note") == [4]


@pytest.mark.large
def test_a_rejoin_brings_back_no_stale_count_under_a_retired_key(project):
    v1, id, a, b = start(project, MERGED, "a", "b")
    count(a, v1, id, 2)
    settle(a, b)
    count(a, v1, id, 4)
    edit(b, v1.Note, id, body="one two three")
    a.evict("b")
    v2 = project.release(MERGED, TENFOLD)
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    b.rejoin(a)
    a, b = project.restart(a, v2), project.restart(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT body, views FROM note") == [("one two three", 70)]


@pytest.mark.large
def test_renames_and_rebuilds_keep_a_column_merging(project):
    _, id, a, b = start(project, MERGED, "a", "b")
    v2 = project.release(
        """
        class Page(Base):
            text: Mapped[str | None] = merged("text")
            views: Mapped[decimal.Decimal] = merged("sum", sa.Numeric(10, 2), server_default="3")
        """,
        """
        op.rename_table("note", "page")
        with op.batch_alter_table("page", recreate="always") as batch:
            batch.alter_column("body", new_column_name="text", nullable=True)
        op.convert_column("page", "views", sa.Numeric(10, 2), server_default="3")
        """,
    )
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    edit(a, v2.Page, id, text="zero one two", views=1.25)
    edit(b, v2.Page, id, text="one two three", views=1.5)
    settle(a, b)
    assert values(a, "SELECT text, views FROM page") == [("zero one two three", 1.75)]


@pytest.mark.large
def test_a_hidden_sum_goes_through_two_revisions_with_its_increments(project):
    v1, id, a, b, c = start(project, MERGED + "    link: Ref['Note | None']\n", "a", "b", "c")
    count(b, v1, id, 2)
    project.revise(TENFOLD)
    a = project.upgrade(a, v1)
    count(a, v1, id, 3)
    remove(a, v1.Note, id)
    b = project.reopen(b)
    b.sync(a)
    project.revise(TENFOLD)
    b = project.upgrade(b, v1)
    add(c, v1.Note(link_id=id))
    c = project.reopen(c)
    settle(b, c)
    assert values(b, "SELECT views FROM note WHERE link_id IS NULL") == [330]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(40))
def test_every_increment_counts_once_in_any_order_of_upgrades(project, seed):
    rng = random.Random(seed)
    v1, id, *group = start(project, MERGED, "a", "b", "c")
    project.revise(TENFOLD)
    project.revise(TENFOLD)
    at, total = [1, 1, 1], 100

    def sync(one, other):
        bare = [project.reopen(group[n]) if rng.random() < 0.5 else group[n] for n in (one, other)]
        with suppress(SchemaMismatch):
            bare[0].sync(bare[1])
        group[one], group[other] = (project.reopen(replica, v1) for replica in bare)

    for _ in range(14):
        n, other = rng.sample(range(3), 2)
        match rng.choice(["count", "count", "sync", "upgrade"]):
            case "count":
                count(group[n], v1, id, 1)
                total += 10 ** (3 - at[n])
            case "sync":
                sync(n, other)
            case "upgrade":
                at[n] = rng.randint(at[n], 3)
                group[n] = project.upgrade(group[n], v1, f"r{at[n]}")
    for _ in range(2):
        group = [project.restart(replica, v1) for replica in group]
        settle(*group)
    assert_agree(*group)
    for replica in group:
        assert values(replica, "SELECT views FROM note") == [total]
        assert not replica.status().warnings


@pytest.mark.large
def test_branches_agree_on_a_column_that_one_stops_merging_and_one_rewrites(project):
    v1, id, a, b = start(project, MERGED, "a", "b")
    count(b, v1, id, 2)
    project.revise(TENFOLD, "left", "r1")
    project.revise(
        "\n".join(f'op.set_merged("note", "{c}", None)' for c in ("body", "views")), "right", "r1"
    )
    project.revise("pass", "both", ("left", "right"))
    v2 = project.models(PLAIN)
    a, b = project.upgrade(a, None, "left"), project.upgrade(b, None, "right")
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT views FROM note") == [30]


@pytest.mark.large
def test_a_text_stays_whole_for_a_branch_that_has_its_new_key_and_does_not_merge(project):
    _, _, a, b = start(project, PLAIN, "a", "b")
    project.revise('op.set_merged("note", "body", "text")', "left", "r1")
    project.revise('op.execute("UPDATE note SET body = upper(body)")', "right", "r1")
    project.revise('op.set_merged("note", "views", "sum")', "both", ("left", "right"))
    merging, plain = project.models(MERGED), project.models(PLAIN)
    a = project.upgrade(project.upgrade(a, None, "left"), merging)
    b = project.upgrade(b, plain, "right")
    id = add(a, merging.Note(body="NEW"))
    settle(a, b)
    edit(b, plain.Note, id, body="WHOLE")
    edit(a, merging.Note, id, body="NEW WORD")
    settle(a, b)
    assert_agree(a, b)
    [(body,)] = query(b, "SELECT body FROM note WHERE id = ?", id.hex)
    assert "WHOLE" in body and "NEW WORD" in body


@pytest.mark.large
def test_a_replica_whose_loop_met_no_row_keeps_its_increments_under_the_new_key(project):
    v1 = project.release(MERGED)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Note(body="old", views=1))
    project.revise(
        """
        op.create_model("other")
        db = op.get_bind()
        for id, views in db.exec_driver_sql("SELECT id, views FROM note").all():
            db.exec_driver_sql("UPDATE note SET views = ? WHERE id = ?", (views * 10, id))
        """
    )
    v2 = project.models(MERGED + "class Other(Base): ...")
    since = a.summary()
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    id = add(b, v2.Note(body="new", views=5))
    for more in (1, 2, 4):
        count(b, v2, id, more)
        a.apply(b.changes(since))
    count(a, v2, id, 100)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT body, views FROM note") == [("new", 112), ("old", 10)]


def test_a_first_edit_of_a_text_arrives_where_a_backfill_has_replaced_it(project):
    v1, _, a, b = start(project, PLAIN, "a", "b")
    v2 = project.release(
        MERGED.replace("body", "html").replace('merged("sum", ', "mapped_column("),
        """
        op.add_column("note", sa.Column("html", sa.String(), nullable=False))
        op.set_merged("note", "html", "text")
        op.execute("UPDATE note SET html = upper(body)")
        op.drop_column("note", "body")
        """,
    )
    a = project.upgrade(a, v2)
    id = add(a, v2.Note(html="NEW"))
    settle(a, b)
    edit(b, v1.Note, id, body="whole")
    b = project.upgrade(b, v2)
    edit(a, v2.Note, id, html="NEW WORD")
    settle(a, b)
    assert_agree(a, b)
    [(html,)] = query(b, "SELECT html FROM note WHERE id = ?", id.hex)
    assert "WHOLE" in html and "NEW WORD" in html


def test_a_first_edit_of_a_text_arrives_where_a_backfill_has_inserted_another(project):
    v1, id, a, b = start(project, PLAIN, "a", "b")
    edit(b, v1.Note, id, body="another")
    v2 = project.release(
        PLAIN + 'class Page(Base):\n    body: Mapped[str] = merged("text")\n',
        """
        op.create_model("page", sa.Column("body", sa.String(), nullable=False))
        op.set_merged("page", "body", "text")
        op.execute("INSERT INTO page SELECT id, body FROM note")
        """,
    )
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    edit(a, v2.Page, id, body="one two three")
    settle(b, a)
    assert_agree(a, b)
    assert "one two three" in values(b, "SELECT body FROM page")[0]
