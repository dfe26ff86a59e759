"""The trash's commands, and what the others say of it."""

import pytest

from tests.cli.running import data, failure, invoke, run
from tests.files import dump
from tests.helpers import add, column, edit, remove, settle
from tests.merging.models import Base, Folder, Note, Tag
from tests.merging.steps import agree, leftovers, shared


@pytest.fixture
def pair(group):
    return group("laptop", "phone", base=Base)


@pytest.fixture
def filed(pair):
    """The ids of a folder, and of a note in it."""
    folder = Folder(name="Work")
    return shared(pair, folder, Note(title="Plan", body="\x1b[2J" + "x" * 500, folder=folder))


def test_the_trash_is_listed_with_its_values_and_restored_on_another_device(pair, filed):
    (laptop, phone), (_, note) = pair, filed
    assert (run("trash", phone), data("trash", phone)) == ("The trash is empty.\n", [])
    edit(laptop, Note, note, views=3)
    deletion = remove(laptop, Note, note)
    settle(*pair)
    text = run("trash", phone)
    assert f'note "Plan" {note}' in text and str(deletion.id) in text and "  views = 3\n" in text
    assert "\x1b" not in text and max(map(len, text.splitlines())) < 100
    [record] = data("trash", phone)
    assert (record["hides"], len(record["values"]["body"])) == ({"note": 1}, 504)
    assert record["expires"] == phone.trash()[0].expires.isoformat()
    assert "trashed: until" in run("deletions", phone, "--status", "trashed")
    assert data("deletions", phone, "--status", "pending") == []

    assert run("restore", phone, deletion.id.hex[-8:]) == f'Restored note "Plan" {note}.\n'
    agree(*pair)
    assert column(laptop, Note.views) == [3]
    text = run("why", laptop, note)
    assert f'Then phone restored note "Plan" {note}.' in text and "phone has brought it" in text


def test_restoring_a_child_brings_the_parent_that_it_kept(pair, filed):
    (laptop, _), (folder, note) = pair, filed
    child = remove(laptop, Note, note)
    with laptop.begin() as session:
        parent = session.get_one(Folder, folder).delete(trash=False)
    settle(*pair)
    assert "pending: waiting for the trash" in run("deletions", laptop)
    assert f"It is kept while deletion {child.id} is in the trash" in run("why", laptop, folder)
    assert [data("why", laptop, id)["verdict"] for id in filed] == ["hidden", "trashed"]
    assert [n["state"] for n in data("graph", laptop, folder)["nodes"]] == ["hidden", "trashed"]
    assert "is not in the trash" in failure("restore", laptop, folder)
    restored = data("restore", laptop, note)["restored"]
    assert [one["id"] for one in restored] == [str(child.id), str(parent.id)]


def test_a_slip_empties_and_restores_nothing(pair, filed):
    (laptop, _), (folder, note) = pair, filed
    deletion, kept = remove(laptop, Folder, folder), add(laptop, Tag(name="kept"))
    before = dump(laptop)
    for arguments in (["empty"], ["empty", folder, "--all"], ["restore"]):
        assert invoke(arguments[0], laptop, *arguments[1:]).exit_code == 2
    for command in ("empty", "restore"):
        assert "is not an id" in failure(command, laptop, "")
        assert f"{kept} is not in the trash" in failure(command, laptop, folder, kept)
    assert f"and 1 more, name deletion {deletion.id}" in failure("empty", laptop, note)
    assert dump(laptop) == before
    assert run("restore", laptop, note, folder) == f'Restored folder "Work" {folder} and 1 more.\n'


def test_only_an_emptied_deletion_waits_for_a_member(pair, filed):
    (laptop, phone), (folder, _) = pair, filed
    [tag] = shared(pair, Tag(name="old"))
    deletion, _ = remove(laptop, Folder, folder), remove(laptop, Tag, tag)

    def blamed():
        return {member.name: member.holds_back for member in laptop.status().members}["phone"]

    assert blamed() == []
    assert "0 pending, 2 in the trash" in run("status", laptop)
    settle(*pair)
    now = laptop._database.context.now
    laptop._database.context.now = lambda: now() + 40 * 86400
    assert laptop.status().warnings == []
    assert "Sync with phone to finish" in run("empty", laptop, folder)
    assert (blamed(), laptop.status().pending_deletions) == ([deletion.id], 1)
    assert "'phone' has not been heard from" in laptop.status().warnings[0]
    laptop._database.context.now = now
    text = run("why", laptop, deletion.id)
    assert "laptop has emptied it" in text and "It waits for phone" in text
    assert "is not in the trash" in failure("restore", laptop, deletion.id)

    assert [one["object_id"] for one in data("empty", phone, "--all")["emptied"]] == [
        str(folder),
        str(tag),
    ]
    settle(*pair)
    assert (leftovers(laptop), run("empty", laptop, "--all")) == ([], "The trash is empty.\n")


def test_what_another_deletion_takes_for_good_is_not_offered(group):
    laptop, phone, _ = members = group("laptop", "phone", "away", base=Base)
    [note] = shared(members, Note())
    trashed = remove(laptop, Note, note)
    with phone.begin() as session:
        session.get_one(Note, note).delete(trash=False)
    laptop.sync(phone)
    assert (data("trash", laptop), laptop.status().trashed_deletions) == ([], 0)
    assert "It cannot be restored" in run("why", laptop, trashed.id)


def test_log_tells_of_merges_and_the_trash_and_not_of_the_record_of_cleared_references(pair):
    laptop, tag, folder = pair[0], Tag(name="t"), Folder()
    _, _, note = shared(pair, tag, folder, Note(tag=tag, folder=folder))
    edit(laptop, Note, note, views=1)
    remove(laptop, Tag, tag.id)
    deletion = remove(laptop, Folder, folder.id)
    settle(*pair)
    run("restore", laptop, note)
    edit(laptop, Note, note, views=2)
    run("empty", laptop, tag.id)
    remove(laptop, Tag, add(laptop, cleared := Tag(name="u"), Note(tag=cleared)))

    def told(*about):
        entries = reversed(data("log", laptop, *about))
        return [[(c["action"], c["subject"], c["field"]) for c in e["changes"]] for e in entries]

    restore, merge, empty, _, delete = told()
    assert (restore, empty) == ([("restore", "folder", None)], [("empty", "tag", None)])
    assert merge == [("merge", "note", "views")]
    assert delete == [("unlink", "note", "tag"), ("delete", "tag", None), ("trash", "tag", None)]
    assert (told(note), told(deletion.id), told(tag.id)) == ([restore, merge], [restore], [empty])
