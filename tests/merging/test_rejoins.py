"""Merged fields, the trash and kept edits, through restored backups and rejoins."""

import shutil
from uuid import uuid4

import pytest
from sqlalchemy import delete

from refobjects import Replica
from tests.helpers import add, column, edit, query, remove, settle
from tests.merging.models import Base, Draft, Folder, Note, Tag
from tests.merging.steps import agree, get, shared


def change(replica, note, word):
    with replica.begin() as session:
        one = session.get_one(Note, note)
        one.views += 1
        one.body += f" {word}"
        one.settings = {**one.settings, word: True}


def assert_has(replica, note, views, *words):
    assert get(replica, Note, note, "views") == views
    assert sorted(get(replica, Note, note, "body").split()) == sorted(["start", *words])
    assert sorted(get(replica, Note, note, "settings")) == sorted(words)


def evicted(a, b):
    a.evict("b")
    return b


@pytest.mark.parametrize("alone", [False, True])
def test_every_change_counts_once_through_a_restored_backup(a, tmp_path, opened, alone):
    note = add(a, Note(body="start", views=10))
    change(a, note, "one")
    if alone:
        a.backup(tmp_path / "backup")
    b = opened(a.clone(tmp_path / "b.db"))
    if not alone:
        a.backup(tmp_path / "backup")
    change(a, note, "two")
    change(b, note, "three")
    settle(a, b)
    a.close()
    shutil.copy(tmp_path / "backup", a.path)
    for word in ("four", "five"):
        with Replica.open(a.path, Base) as again:
            change(again, note, word)
    a = opened(Replica.open(a.path, Base))
    assert a.rejoin(b, replace=True).edited == 3
    change(a, note, "six")
    agree(a, b)
    assert_has(b, note, 16, "one", "two", "three", "four", "five", "six")


def test_work_that_arrives_twice_counts_once(a, b, c):
    [old] = shared([a, b, c], Note(body="start"))
    new = add(b, Note(body="start"))
    for note in (old, new):
        change(b, note, "one")
    b.sync(c)
    for note in (old, new):
        change(b, note, "two")
        change(c, note, "three")
    evicted(a, b).rejoin(a)
    agree(a, b, c)
    for note in (old, new):
        assert_has(a, note, 3, "one", "two", "three")


@pytest.mark.parametrize("rejoining", [False, True])
def test_two_creations_of_one_id_keep_both_texts_and_all_keys(a, b, rejoining):
    note = uuid4()
    add(a, Note(id=note, body="start", settings={"one": True}))
    add(b, Note(id=note, body="one two", settings={"two": True}))
    change(b, note, "three")
    if rejoining:
        evicted(a, b).rejoin(a)
    agree(a, b)
    assert_has(a, note, 1, "one", "two", "three")


def test_a_later_object_of_an_id_has_none_of_the_earlier_ones_state(a, b):
    [note] = shared([a, b], Note(id=uuid4(), body="earlier"))
    change(a, note, "old")
    settle(a, b)
    b.evict("a")
    with b.begin() as session:
        session.get_one(Note, note).delete(trash=False)
    add(b, Note(id=note, body="start"))
    change(b, note, "one")
    b.rejoin(a, replace=True)
    agree(a, b)
    assert_has(a, note, 1, "one")


def test_a_trashed_deletion_is_replayed_as_one(a, b):
    folder = Folder(name="f")
    [note] = shared([a, b], Note(folder=folder))
    remove(b, Folder, folder.id)
    evicted(a, b).rejoin(a)
    agree(a, b)
    [deletion] = a.trash()
    assert (deletion.object_id, deletion.size) == (folder.id, 2)
    deletion.restore()
    assert column(a, Note.id) == [note]


@pytest.mark.parametrize("emptied", [False, True])
def test_a_restore_is_replayed(a, b, emptied):
    [note] = shared([a, b], Note(body="start"))
    change(a, note, "one")
    remove(a, Note, note)
    settle(a, b)
    b.trash()[0].restore()
    a.evict("b")
    if emptied:
        a.empty_trash()
    report = b.rejoin(a)
    agree(a, b)
    assert (bool(report.recreated), a.trash()) == (emptied, [])
    assert_has(a, report.recreated.get(note, note), 1, "one")


def test_what_the_work_refers_to_is_restored_and_not_copied(a, b):
    [folder] = shared([a, b], Folder())
    remove(a, Folder, folder)
    note = add(b, Note(folder_id=folder))
    assert evicted(a, b).rejoin(a).recreated == {}
    agree(a, b)
    assert get(a, Note, note, "folder_id") == folder


@pytest.mark.parametrize("deleter", ["group", "rejoiner"])
def test_an_edit_outlives_a_deletion_if_deletes_do_not_win(a, b, deleter):
    [draft] = shared([a, b], Draft())
    one, other = (a, b) if deleter == "group" else (b, a)
    remove(one, Draft, draft)
    edit(other, Draft, draft, title="kept")
    evicted(a, b).rejoin(a)
    agree(a, b)
    assert column(a, Draft.title) == ["kept"]


def test_a_merge_of_groups_tells_only_of_the_values_that_it_left_out(a, tmp_path, opened):
    apart, same, other = opened(Replica.create(tmp_path / "apart.db", Base)), uuid4(), uuid4()
    for replica, word in ((a, "one"), (apart, "two")):
        add(replica, Note(id=same, body="start"), Note(id=other, title=word, body=word))
        change(replica, same, word)
    [told] = apart.merge_into(a).skipped
    assert told.startswith(f"note {other}") and told.endswith("has title = 'two'.")
    assert_has(a, same, 2, "one", "two")


def restored_backup(replica, backup, opened):
    replica.close()
    shutil.copy(backup, replica.path)
    return opened(Replica.open(replica.path, Base))


def test_a_first_edit_waits_for_its_text_where_a_later_object_took_the_place(a, tmp_path, opened):
    note = add(a, Note(body="alpha"))
    a.backup(tmp_path / "backup")
    b, c = (opened(a.clone(tmp_path / name)) for name in ("b.db", "c.db"))
    settle(a, b, c)
    a = restored_backup(a, tmp_path / "backup", opened)
    with a.begin() as session:
        session.get_one(Note, note).delete(trash=False)
    add(a, Note(id=note, body="start"))
    edit(c, Note, note, body="alpha one")
    a.rejoin(b, replace=True)
    b.apply(c.changes(since=b.summary()))
    assert (get(b, Note, note, "body"), b.check()) == ("start", [])
    agree(a, b, c)
    assert sorted(get(a, Note, note, "body").split()) == ["alpha", "one", "start"]


def test_two_rejoins_over_a_reused_id_double_nothing(a, b, c):
    [note] = shared([a, b, c], Note(id=uuid4(), body="earlier"))
    change(b, note, "old")
    settle(a, b, c)
    a.evict("b")
    settle(a, c)
    with a.begin() as session:
        session.get_one(Note, note).delete(trash=False)
    settle(a, c)
    add(a, Note(id=note, body="start"))
    change(a, note, "one")
    settle(a, c)
    change(c, note, "two")
    b.evict("a")
    b.evict("c")
    a.rejoin(b)
    c.rejoin(b)
    agree(a, b, c)
    assert_has(b, note, 2, "one", "two")


def test_an_old_backup_that_empties_its_trash_takes_nothing_that_was_restored(a, tmp_path, opened):
    notes = shared([a], Note(), Note(), Note())
    with a.begin() as session:
        session.execute(delete(Note))
    a.backup(tmp_path / "backup")
    a.trash()[0].restore()
    b = opened(a.clone(tmp_path / "b.db"))
    a = restored_backup(a, tmp_path / "backup", opened)
    a.empty_trash()
    assert a.rejoin(b, replace=True).deleted == 0
    assert column(b, Note.id) == notes


def test_a_restored_object_that_is_made_again_has_its_references_back(a, b):
    tag = Tag(name="t")
    [note] = shared([a, b], Note(tag=tag, tags={tag}))
    remove(a, Tag, tag.id)
    settle(a, b)
    b.trash()[0].restore()
    a.evict("b")
    a.empty_trash()
    copy = b.rejoin(a).recreated[tag.id]
    agree(a, b)
    assert get(a, Note, note, "tag_id") == copy
    assert query(a, "SELECT target_id FROM note_tags") == [(copy.hex,)]


def test_an_id_in_the_trash_of_both_groups_keeps_both_objects(a, tmp_path, opened):
    apart, note = opened(Replica.create(tmp_path / "apart.db", Base)), uuid4()
    for replica, word in ((a, "one"), (apart, "two")):
        remove(replica, Note, add(replica, Note(id=note, body=word)))
    apart.merge_into(a)
    for deletion in a.trash():
        deletion.restore()
    assert column(a, Note.body) == ["one", "two"]
