"""Ids that users choose: created on two devices, deleted meanwhile, and used again."""

import uuid

import pytest

from refobjects import ObjectDeleted
from tests.helpers import add, assert_agree, edit, query, remove, settle
from tests.migrations.project import values

DAY = "class Day(Base):\n    body: Mapped[str]\n    mood: Mapped[str | None]\n"
TODAY = uuid.uuid5(uuid.NAMESPACE_URL, "2026-12-19")
BODIES = "SELECT body FROM day"


def in_order(*replicas):
    """Sets their clocks a minute apart."""
    start = replicas[0]._database.context.now()
    for minutes, replica in enumerate(replicas):
        replica._database.context.now = lambda at=start + 60 * minutes: at


def test_f33_a_rejoins_edit_does_not_reach_a_later_object_of_the_id(cast):
    m, a, b, c, evicted = cast(DAY, "a", "b", "c", "evicted")
    add(a, m.Day(id=TODAY, body="first"))
    settle(a, b, c, evicted)
    edit(evicted, m.Day, TODAY, body="stale edit")
    a.evict("evicted")
    deletion = remove(a, m.Day, TODAY)
    a.sync(b)
    a.sync(c)
    assert (deletion.status, b.status().pending_deletions) == ("done", 1)
    add(a, m.Day(id=TODAY, body="new text"))
    assert len(evicted.rejoin(b).skipped) == 1
    settle(a, b, c, evicted)
    assert_agree(a, b, c, evicted)
    assert values(a, BODIES) == ["new text"]


@pytest.mark.parametrize("work", ["edit", "delete"])
def test_nor_one_that_the_sponsor_already_has(cast, work):
    m, a, b = cast(DAY, "a", "b")
    add(a, m.Day(id=TODAY, body="first"))
    settle(a, b)
    edit(b, m.Day, TODAY, body="stale edit") if work == "edit" else remove(b, m.Day, TODAY)
    a.evict("b")
    remove(a, m.Day, TODAY)
    add(a, m.Day(id=TODAY, body="new text"))
    assert len(b.rejoin(a).skipped) == (work == "edit")
    assert values(a, BODIES) == values(b, BODIES) == ["new text"]


@pytest.mark.parametrize("handle", ["in a session", "detached", "merged", "deleted"])
def test_nor_does_a_write_through_a_stale_handle(cast, handle):
    m, a, b = cast(DAY, "a", "b")
    add(a, m.Day(id=TODAY, body="first"))
    with a.session(expire_on_commit=False) as session:
        stale = session.get_one(m.Day, TODAY)
        session.commit() if handle in ("in a session", "deleted") else session.close()
        remove(a, m.Day, TODAY)
        settle(a, b)
        add(b, m.Day(id=TODAY, body="new text"))
        settle(a, b)
        with pytest.raises(ObjectDeleted):
            stale.body = "stale edit"
            {"merged": session.merge, "deleted": session.delete}.get(handle, session.add)(stale)
            session.commit()
        session.rollback()
        assert values(a, BODIES) == ["new text"]
        session.get_one(m.Day, TODAY, populate_existing=True).body = "after reading it afresh"
        session.commit()
    assert values(a, BODIES) == ["after reading it afresh"]


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize("evicted", [False, True])
def test_f34_the_later_creation_wins_and_any_edit_beats_both(cast, later, evicted):
    m, *replicas = cast(DAY, "a", "b")
    first, second = replicas[1 - later], replicas[later]
    in_order(first, second)
    add(first, m.Day(id=TODAY, body="earlier", mood="earlier"))
    edit(first, m.Day, TODAY, mood="edited")
    add(second, m.Day(id=TODAY, body="later", mood="later"))
    if evicted:
        replicas[0].evict("b")
        assert replicas[1].rejoin(replicas[0]).skipped == []
    settle(*replicas)
    assert_agree(*replicas)
    assert query(first, "SELECT body, mood FROM day") == [("later", "edited")]


@pytest.mark.parametrize("later", ["old", "new"])
def test_f34_on_two_revisions_a_field_that_only_one_has_stays(project, later):
    v1 = project.release("class Day(Base):\n    body: Mapped[str]\n")
    new, old = project.group(v1, "new", "old")
    new = project.upgrade(new, v2 := project.release(DAY))
    in_order(*((new, old) if later == "old" else (old, new)))
    add(new, v2.Day(id=TODAY, body="new", mood="happy"))
    add(old, v1.Day(id=TODAY, body="old"))
    settle(new, old)
    old = project.upgrade(old, v2)
    settle(new, old)
    assert_agree(new, old)
    assert query(old, "SELECT body, mood FROM day") == [(later, "happy")]


@pytest.mark.parametrize("evicted", [False, True])
def test_f35_a_creation_outlasts_a_deletion_that_had_not_seen_it(cast, evicted):
    m, a, b = cast(DAY, "a", "b")
    in_order(a, b)
    add(a, m.Day(id=TODAY, body=""))
    deletion = remove(a, m.Day, TODAY)
    add(b, m.Day(id=TODAY, body="a long diary entry"))
    if evicted:
        a.evict("b")
        b.rejoin(a)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, BODIES) == ["a long diary entry"]
    assert str(deletion.cancelled_by) == ("None" if evicted else f"b created day {TODAY}")


def test_an_evicted_creation_whose_id_is_still_being_deleted_gets_another(cast):
    m, a, b, _ = cast(DAY, "a", "b", "c")
    add(a, m.Day(id=TODAY, body=""))
    remove(a, m.Day, TODAY)
    add(b, m.Day(id=TODAY, body="a long diary entry"))
    a.evict("b")
    copy = b.rejoin(a).recreated[TODAY]
    assert query(a, "SELECT id, body FROM day") == [(copy.hex, "a long diary entry")]


def test_a_generated_id_needs_no_claim(cast):
    m, a, _ = cast(DAY, "a", "b")
    add(a, m.Day(body="generated"))
    assert query(a, "SELECT * FROM _ro_inref") == query(a, "SELECT * FROM _ro_stamp") == []


def test_an_instance_that_was_rolled_back_can_be_added_again_and_edited(cast):
    m, a = cast(DAY, "a")
    with a.session() as session:
        session.add(day := m.Day(body="first try"))
        session.flush()
        session.rollback()
        add(a, m.Day(body="other"), m.Day(body="another"))
        session.add(day)
        session.commit()
        day.body = "edited"
        session.commit()
    assert values(a, BODIES) == ["another", "edited", "other"]


def test_what_is_set_after_a_flush_beats_a_later_creation(cast):
    m, a, b = cast(DAY, "a", "b")
    in_order(a, b)
    with a.begin() as session:
        session.add(day := m.Day(id=TODAY, body=""))
        session.flush()
        day.body = "a long diary entry"
    add(b, m.Day(id=TODAY, body=""))
    settle(a, b)
    assert values(a, BODIES) == values(b, BODIES) == ["a long diary entry"]
