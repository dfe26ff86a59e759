"""Each line of the merging oracle can fail: a history that passes does not with a fault put in."""

import pytest

from refobjects.engine.merging import discards, trees
from refobjects.generators import edits, merged_edits, redirecting
from refobjects.inspection import conflicts
from refobjects.membership.rejoin import removed_work
from refobjects.membership.rejoin.plain_values import PlainValues
from refobjects.orm.declaring.ordered_list import OrderedList
from refobjects.protocol.merging import keys, sums, words
from refobjects.store import deletions, objects, outrefs
from refobjects.store.merging import trash
from refobjects.tidying import duplicates, put_back
from tests.simulator.merging import apps
from tests.simulator.stage import Actor
from tests.simulator.view import Violation

pytestmark = pytest.mark.large


def both_edit(stage):
    _, note, a, b = stage.furnished(2)
    first, *middle, last = a.view.values[note, "body"].split(" ")
    a.edit(note, "body", " ".join(["one", *middle, last]))
    b.edit(note, "body", " ".join([first, *middle, "two"]))
    for actor in (a, b):
        actor.edit(note, "views")
    given = {"a": 1, "b": 2}
    a.edit(note, "settings", given)
    a.tells(b)
    a.edit(note, "settings", given | {"a": 3})
    b.edit(note, "settings", given | {"b": 4})


def an_editor_stays_open(stage):
    _, note, a, b = stage.furnished(2)
    stage.hold(a.device, note, detached=False)
    for column in ("body", "views", "settings"):
        b.edit(note, column)
    b.tells(a)
    stage.save_held(a.device)


def an_install_merges(stage):
    (a,) = stage.cast(1)
    apart = Actor(stage, stage.install(a.device.level))
    apart.edit(apart.create("draft"), "hours")
    apart.create("folder")
    apart.admits()


def an_install_brings_its_trash(stage):
    (a,) = stage.cast(1)
    apart = Actor(stage, stage.install(a.device.level))
    apart.delete(apart.create("folder"))


def an_evicted_member_counts_on(stage):
    _, note, a, b = stage.furnished(2)
    b.edit(note, "views")
    b.tells(a)
    b.edit(note, "views")
    a.evicts(b)


def an_evicted_member_reorders(stage):
    folder, note, a = stage.furnished(1)
    for _ in range(2):
        a.create("note", folder=folder)
    a, b = stage.cast(2)
    b.place(note, folder, 2)
    a.evicts(b)


def both_nest(stage):
    one, _, a = stage.furnished(1)
    other = a.create("folder")
    a, b = stage.cast(2)
    a.assign(one, "parent", other)
    b.assign(other, "parent", one)


def a_group_is_restored(stage):
    folder, note, a, b = stage.furnished(2)
    a.assign(note, "tag", tag := a.create("tag"))
    a.restores(a.delete(tag))
    deletion = a.delete(folder)
    a.tells(b)
    b.restores(deletion)


def an_edit_meets_a_deletion(stage):
    _, note, a = stage.furnished(1)
    draft = a.create("draft")
    a, b = stage.cast(2)
    for id in (note, draft):
        a.erase(id)
        b.edit(id, "body")
    a.tells(b)


def both_make_a_tag(stage):
    _, note, a, b = stage.furnished(2)
    a.create("tag", code="same")
    b.assign(note, "tag", b.create("tag", code="same"))


def a_month_passes(stage):
    _, note, a, _ = stage.furnished(2)
    a.delete(note)
    for _ in range(2):
        stage.set_ahead(a.device, 20 * apps.DAY)
        stage.reopen(a.device)


def nothing(*_, **__):
    return []


def changed(function, change):
    """The function, with its arguments changed."""
    return lambda *arguments: function(*change(*arguments))


def under_a_new_name(parts, _):
    return sums.edit(b"", 0, sums.value(0, parts), 1)


def rewrite_all(old, new):
    return [words.Hunk(0, len(old), new)] * (old != new)


def earliest(store, field, starts):
    found = trees.cycles(trees.ancestry(store, field, starts))
    return {outrefs.of(store, cycle, field)[0].source for cycle in found}


def drop_all(writer, model, field, sources, old, _):
    edits.remove(writer, model, field, [(source, old) for source in sources])


def unhide_one(store, deletion, unhide=deletions.unhide):
    return unhide(store, deletion)[1:]


def insert_again(self, index, member, insert=OrderedList.insert):
    insert(self, index, member)
    list.append(self, member)


ONE_TOTAL = changed(sums.edit, lambda *head: (*head[:-1], 1))
NOT_LOADED = changed(merged_edits.update, lambda *head: (*head[:-1], head[-1]._replace(loaded={})))
HALF_THE_TIME = changed(trash.add, lambda store, one, period, now: (store, one, period // 2, now))
FOR_GOOD = changed(removed_work.delete_again, lambda writer, group, *_: (writer, group))
FAULTS = [
    (both_edit, sums, "edit", ONE_TOTAL, "no increment is lost"),
    (an_install_merges, PlainValues, "write", nothing, "no increment is lost or"),
    (an_evicted_member_counts_on, sums, "beyond", under_a_new_name, "lost or doubled"),
    (both_edit, words, "difference", rewrite_all, "no word is doubled|stays deleted"),
    (both_edit, merged_edits, "update", nothing, "no typed word is lost"),
    (both_edit, keys, "_DEEPEST", 0, "each key is a field of its own"),
    (an_editor_stays_open, merged_edits, "update", NOT_LOADED, "is lost|each key"),
    (an_install_merges, objects, "created_after", nothing, "no write is lost: folder2 is gone"),
    (
        an_install_brings_its_trash,
        removed_work,
        "delete_again",
        FOR_GOOD,
        "keeps what was in the trash",
    ),
    (an_evicted_member_reorders, OrderedList, "insert", insert_again, "no item is twice"),
    (an_evicted_member_reorders, PlainValues, "write", nothing, "a move in a list stays"),
    (both_nest, trees, "breaks", lambda *_: set(), "no cycle is shown"),
    (both_nest, trees, "breaks", earliest, "the latest move of a cycle is hidden"),
    (both_nest, conflicts, "_cycles", nothing, "a hidden move is a listed conflict"),
    (a_group_is_restored, deletions, "unhide", unhide_one, "nothing is restored in part"),
    (a_group_is_restored, put_back, "_sort", lambda *_: ([], []), "puts back what it cleared"),
    (an_edit_meets_a_deletion, edits, "claim_edited", nothing, "an edit outlives a deletion"),
    (an_edit_meets_a_deletion, discards, "edited", nothing, "a lost edit is reported"),
    (both_make_a_tag, duplicates, "to_merge", nothing, "no duplicates are left"),
    (both_make_a_tag, redirecting, "_redirect", drop_all, "a merged duplicate's referrers stay"),
    (a_month_passes, trash, "due_by", nothing, "the trash expires by a device's clock"),
    (a_month_passes, trash, "add", HALF_THE_TIME, "waits until it is emptied, or expires"),
]


@pytest.mark.parametrize("history", dict.fromkeys(row[0] for row in FAULTS))
def test_the_product_passes(stage, history):
    history(stage)
    assert stage.heal()


@pytest.mark.parametrize(
    ("history", "owner", "name", "fault", "complaint"), FAULTS, ids=[row[-1] for row in FAULTS]
)
def test_a_fault_is_noticed(stage, monkeypatch, history, owner, name, fault, complaint):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(Violation, match=complaint):
        history(stage)
        stage.heal()


def test_a_replica_that_has_another_order_is_noticed(stage):
    folder, note, a, b = stage.furnished(2)
    a.create("note", folder=folder)
    a.tells(b)
    b.device.db.executescript(
        "BEGIN; UPDATE _ro_state SET writing = -1; "
        f"UPDATE note SET folder_position = '~' WHERE id = '{note.hex()}'; "
        "UPDATE _ro_state SET writing = NULL; COMMIT"
    )
    with pytest.raises(Violation, match="all replicas show one order"):
        stage.heal()
