"""The trash, and what a cancelled deletion puts back."""

import time

import pytest
from sqlalchemy import delete as bulk_delete

from refobjects import ObjectDeleted, Replica, WriteRefused
from tests.helpers import add, column, edit, query, remove, settle
from tests.merging.models import MONTH, Base, Folder, Note, Tag
from tests.merging.steps import agree, get, leftovers, shared


def for_good(replica, model, id):
    with replica.begin() as session:
        return session.delete(session.get_one(model, id), trash=False)


def test_f70_a_regretted_deletion_is_restored_on_any_device_with_concurrent_edits(a, b, c):
    folder = Folder(name="work")
    folder, note = shared([a, b, c], folder, Note(title="plan", body="one", folder=folder))
    deletion = remove(a, Folder, folder)
    edit(b, Note, note, body="one two")
    assert b.sync(a).discarded == [("note", note)]
    agree(a, b, c)
    assert (deletion.status, deletion.waiting_for, column(c, Note.id)) == ("trashed", [], [])

    [listed] = c.trash()
    assert (listed, listed.values["name"], listed.size) == (deletion, "work", 2)
    listed.restore()
    listed.restore()
    agree(a, b, c)
    assert (get(a, Note, note, "body"), get(a, Note, note, "folder_id")) == ("one two", folder)
    assert str(deletion.cancelled_by) == f"c restored folder {folder}"
    assert a.trash() == []


def test_an_emptied_deletion_finishes_and_leaves_nothing(a, b):
    one, other = shared([a, b], Note(), Note())
    edit(a, Note, one, body="typed", views=3)
    first, second = remove(a, Note, one), remove(a, Note, other)
    assert a.empty_trash(first, first) == 1
    assert (first.status, first.waiting_for, first.expires) == ("pending", ["b"], None)
    with pytest.raises(ObjectDeleted, match="not in the trash"):
        first.restore()
    agree(a, b)
    assert (first.status, second.status) == ("done", "trashed")
    with pytest.raises(ObjectDeleted, match="not in the trash"):
        first.restore()
    assert b.empty_trash() == 1
    agree(a, b)
    assert leftovers(a) == leftovers(b) == []


def test_a_concurrent_emptying_loses_to_a_restore(a, b, c):
    [note] = shared([a, b, c], Note())
    remove(a, Note, note)
    settle(a, b, c)
    a.empty_trash()
    settle(a, b)
    c.trash()[0].restore()
    agree(a, b, c)
    assert column(a, Note.id) == [note]


def test_a_trashed_child_keeps_its_deleted_parent_and_brings_it_back(a, b):
    folder = Folder()
    folder, note = shared([a, b], folder, Note(folder=folder))
    child, parent = remove(a, Note, note), for_good(a, Folder, folder)
    agree(a, b)
    assert (parent.status, parent.waiting_for) == ("pending", [])
    b.deletion(child.id).restore()
    agree(a, b)
    assert (parent.status, get(a, Note, note, "folder_id")) == ("cancelled", folder)

    child, parent = remove(a, Note, note), for_good(a, Folder, folder)
    agree(a, b)
    b.empty_trash()
    agree(a, b)
    assert (child.status, parent.status, a.status().parked) == ("done", "done", 0)


def test_a_restore_names_every_trashed_deletion_of_its_objects(a, b):
    [note] = shared([a, b], Note())
    one, other = remove(a, Note, note), remove(b, Note, note)
    settle(a, b)
    one.restore()
    agree(a, b)
    assert (other.status, column(b, Note.id)) == ("cancelled", [note])


def test_what_another_deletion_took_for_good_stays_deleted(a, b):
    folder = Folder()
    folder, gone, kept = shared([a, b], folder, Note(folder=folder), Note(folder=folder))
    whole, lone = remove(a, Note, gone), remove(a, Folder, folder)
    for_good(b, Note, gone)
    agree(a, b)
    assert a.trash() == [lone]
    with pytest.raises(ObjectDeleted, match="deleted for good"):
        whole.restore()
    lone.restore()
    agree(a, b)
    assert column(b, Note.id) == [kept]


def test_a_concurrent_reference_cancels_a_trashed_deletion(a, b):
    [folder] = shared([a, b], Folder())
    deletion = remove(a, Folder, folder)
    add(b, Note(folder_id=folder))
    agree(a, b)
    assert (deletion.status, a.trash()) == ("cancelled", [])


def test_a_device_empties_what_it_has_known_for_the_period(a, b):
    [note] = shared([a, b], Note())
    deletion, now = remove(a, Note, note), time.time()
    b._database.context.now = lambda: now + MONTH.total_seconds() - 60
    settle(a, b)
    b._database.context.now = lambda: now + MONTH.total_seconds() + 60
    settle(a, b)
    assert deletion.status == "trashed"
    assert abs(deletion.expires.timestamp() - now - MONTH.total_seconds()) < 60
    a._database.context.now = b._database.context.now
    agree(a, b)
    assert leftovers(b) == []


def test_a_device_that_never_syncs_empties_as_it_opens(a, opened):
    note = add(a, Note())
    a._database.context.now = lambda: time.time() - MONTH.total_seconds() - 60
    deletion = remove(a, Note, note)
    assert deletion.status == "trashed"
    assert leftovers(opened(Replica.open(a.path, Base))) == []


def test_a_newcomer_and_a_hub_can_restore(a, tmp_path, opened):
    notes = shared([a], Note(title="x"), Note(title="y"))
    with a.begin() as session:
        session.execute(bulk_delete(Note))
    a.clone(tmp_path / "hub.db").close()
    hub = opened(Replica.open(tmp_path / "hub.db"))
    hub.trash()[0].restore()
    agree(a, hub)
    assert column(a, Note.id) == sorted(notes)


def test_what_cannot_be_done_with_the_trash_says_why(a):
    note = add(a, Note())
    with a.begin() as session:
        deletion = session.get_one(Note, note).delete()
        assert deletion.status == "trashed"
        with pytest.raises(WriteRefused, match="not committed"):
            deletion.restore()
    with pytest.raises(ObjectDeleted, match="restore it, or empty"):
        add(a, Note(id=note))
    with pytest.raises(ObjectDeleted, match="Restore it first"):
        add(a, Note(folder_id=remove(a, Folder, add(a, Folder())).object_id))
    with pytest.raises(TypeError, match="takes deletions"):
        a.empty_trash(note)
    assert a.trash()[0] == deletion


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
@pytest.mark.parametrize("how", ["restore", "reference"])
def test_a_cancelled_deletion_puts_back_what_nobody_has_assigned_since(a, b, c, how, delivery):
    tag, other = Tag(name="t"), Tag(name="other")
    notes = [Note(tag=tag, tags={tag}) for _ in range(3)]
    tag, other, plain, since, meanwhile = shared([a, b, c], tag, other, *notes)
    with a.begin(delivery) as session:
        session.get_one(Tag, tag).delete(trash=how == "restore")
    edit(a, Note, since, tag_id=other)
    a.sync(c)
    edit(c, Note, meanwhile, tag_id=other)
    if how == "reference":
        add(b, Note(tag_id=tag))
    b.sync(a)
    for deletion in b.trash():
        deletion.restore()
    assert get(b, Note, plain, "tag_id") == tag
    agree(a, b, c)
    assert [get(a, Note, n, "tag_id") for n in (plain, since, meanwhile)] == [tag, other, other]
    assert len(query(a, "SELECT * FROM note_tags")) == 3
    assert a.conflicts() == a.status().warnings == []
    assert query(a, "SELECT * FROM _ro_parked WHERE value NOTNULL") == []


def test_a_hidden_source_gets_its_reference_when_it_is_back_and_a_later_object_does_not(a, b):
    tag = Tag(name="t")
    tag, trashed, replaced = shared([a, b], tag, Note(tag=tag), Note(tag=tag))
    first, second = remove(a, Tag, tag), remove(a, Note, trashed)
    for_good(a, Note, replaced)
    settle(a, b)
    add(a, Note(id=replaced))
    first.restore()
    settle(a, b)
    b.deletion(second.id).restore()
    agree(a, b)
    assert [get(a, Note, one, "tag_id") for one in (trashed, replaced)] == [tag, None]


@pytest.mark.parametrize("step", [1, -1])
def test_a_reference_that_was_assigned_since_is_put_back_in_either_order(a, step):
    old, new = shared([a], Tag(name="old"), Tag(name="new"))
    note = add(a, Note(tag_id=old))
    remove(a, Tag, old)
    edit(a, Note, note, tag_id=new)
    remove(a, Tag, new)
    for deletion in a.trash()[::step]:
        deletion.restore()
    assert get(a, Note, note, "tag_id") == new
