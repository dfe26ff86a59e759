"""The checks themselves: a product that loses work on every replica alike does not pass."""

import pytest

from refobjects.engine import plain_fields
from refobjects.generators import edits
from refobjects.membership.rejoin import removed_work
from refobjects.membership.rejoin.replay import Replay
from refobjects.store import objects
from tests.simulator import view
from tests.simulator.view import Violation


def test_an_edit_that_loses_to_the_one_it_saw_is_noticed(stage, monkeypatch):
    a, _ = stage.cast(2)
    folder = a.create("folder")
    a.edit(folder)
    stage.heal()
    monkeypatch.setattr(plain_fields, "stamp_winners", lambda *_: [])
    a.edit(folder)
    a.device.db.executescript(
        "BEGIN; UPDATE _ro_state SET writing = 0; UPDATE folder SET text = 'edit 2'; "
        "UPDATE _ro_state SET writing = NULL; COMMIT"
    )
    with pytest.raises(Violation, match="no write is lost: folder1 has 'edit 2'"):
        stage.heal()


def test_an_assignment_that_keeps_the_old_value_is_noticed(stage, monkeypatch):
    a, _ = stage.cast(2)
    old, new = a.create("folder"), a.create("folder")
    note = a.create("note", folder=old)
    link = edits.Link
    monkeypatch.setattr(edits, "Link", lambda *head: link(*head[:-1], []))
    a.assign(note, "folder", new)
    with pytest.raises(Violation, match=r"note3\.folder -> folder1 is back"):
        stage.heal()


@pytest.mark.parametrize(
    ("owner", "step", "complaint"),
    [
        (objects, "created_after", "folder5 is gone"),
        (Replay, "_edit", "folder1 has 'new'"),
        (Replay, "_link", "is (gone|back)"),
        (removed_work, "dropped_references", "folder2.parent -> folder1 is back"),
        (removed_work, "deleted_groups", "folder3 was given up for no reason"),
    ],
)
def test_work_that_a_rejoin_leaves_out_is_noticed(stage, monkeypatch, owner, step, complaint):
    (a,) = stage.cast(1)
    parent = a.create("folder")
    child, spare = a.create("folder", parent=parent), a.create("folder")
    a, b = stage.cast(2)
    b.edit(parent)
    b.create("folder")
    b.assign(child, "parent", None)
    b.delete(spare)
    a.evicts(b)
    monkeypatch.setattr(owner, step, lambda *_: [])
    with pytest.raises(Violation, match=complaint):
        stage.heal()


@pytest.mark.parametrize(
    ("damage", "rule"),
    [
        ("DELETE FROM _ro_inref", "an outref has its inref"),
        ("DELETE FROM _ro_outref", "a reference has its outref"),
        ("UPDATE _ro_object SET model = 1 WHERE number = 1", "a target has the right type"),
        ("DELETE FROM folder", "no dangling reference"),
        ("DELETE FROM note", "only a deletion hides an object"),
    ],
)
def test_each_step_is_checked(stage, damage, rule):
    (a,) = stage.cast(1)
    a.create("note", folder=a.create("folder"))
    before = a.view
    a.device.db.executescript(f"BEGIN; UPDATE _ro_state SET writing = 0; {damage}")
    with pytest.raises(Violation, match=rule):
        view.read(a.device.query, a.device.level, before)
