"""A cascade spares what was concurrently moved out of it, and a merge keeps its survivor."""

import pytest

from refobjects import ObjectDeleted, Replica
from tests.helpers import add, assert_agree, edit, remove, settle
from tests.migrations.project import values

TREE = """
class Folder(Base):
    name: Mapped[str]
    parent: Ref["Folder | None"] = ref(on_delete="cascade")
class Note(Base):
    folder: Ref[Folder] = ref(on_delete="cascade")
class Mix(Base):
    folders: RefSet[Folder] = ref(on_delete="cascade")
"""
PEOPLE = """
class Person(Base):
    name: Mapped[str]
class Task(Base):
    owner: Ref[Person | None] = ref(on_delete="cascade")
"""
FOLDERS, NOTES = "SELECT name FROM folder", "SELECT count(*) FROM note"


@pytest.fixture
def tree(cast):
    m, a, b = cast(TREE, "a", "b")
    old, keep = m.Folder(name="old"), m.Folder(name="keep")
    work = m.Folder(name="work", parent=old)
    add(a, keep, *(m.Note(folder=work) for _ in range(50)))
    settle(a, b)
    return m, a, b, old.id, keep.id, work.id


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
@pytest.mark.parametrize("to_the_top", [False, True])
def test_f29_moving_out_cancels_the_deletion_of_the_former_parent(tree, delivery, to_the_top):
    m, a, b, old, keep, work = tree
    with b.begin(delivery) as session:
        session.get_one(m.Folder, work).parent_id = None if to_the_top else keep
    deletion = remove(a, m.Folder, old)
    assert a.sync(b).cancelled == [deletion]
    assert str(deletion.cancelled_by) == f"b moved folder {work} out of folder {old}"
    assert_agree(a, b)
    assert (values(a, FOLDERS), values(a, NOTES)) == (["keep", "old", "work"], [50])


def test_so_does_taking_an_element_out_of_a_set_that_cascades(tree):
    m, a, b, _, keep, _ = tree
    with b.begin() as session:
        session.add(mix := m.Mix(folders={session.get_one(m.Folder, keep)}))
    settle(a, b)
    edit(b, m.Mix, mix.id, folders=set())
    deletion = remove(a, m.Folder, keep)
    settle(a, b)
    assert (deletion.status, values(a, "SELECT id FROM mix")) == ("cancelled", [mix.id.hex])


@pytest.mark.parametrize("evicted", [False, True])
def test_a_move_does_not_cancel_the_deletion_of_the_object_itself(tree, evicted):
    m, a, b, _, keep, work = tree
    edit(b, m.Folder, work, parent_id=keep)
    remove(a, m.Folder, work)
    if evicted:
        a.evict("b")
        assert "the group has deleted it" in b.rejoin(a).skipped[0]
    settle(a, b)
    assert (values(b, FOLDERS), values(b, NOTES)) == (["keep", "old"], [0])


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("rejoiner", ["mover", "deleter"])
def test_a_rejoin_spares_what_was_moved_out_on_either_side(tree, rejoiner, alone):
    m, a, b, old, keep, work = tree
    mover, deleter = (b, a) if rejoiner == "mover" else (a, b)
    a.evict("b")
    if alone:
        b.evict("a")
    edit(mover, m.Folder, work, parent_id=keep)
    remove(deleter, m.Folder, old)
    b.rejoin(a)
    assert_agree(a, b)
    placed = "SELECT p.name, count(*) FROM note JOIN folder f ON f.id = folder_id "
    assert values(a, placed + "JOIN folder p ON p.id = f.parent_id") == [("keep", 50)]


def merge(replica, model, gone, kept):
    with replica.begin() as session:
        return session.get_one(model, gone).merge_into(session.get_one(model, kept))


@pytest.mark.parametrize("evicted", [False, True])
def test_f30_opposite_merges_do_not_lose_both(cast, evicted):
    m, a, b = cast(PEOPLE, "a", "b")
    one, other = add(a, m.Person(name="Ada")), add(b, m.Person(name="Ada"))
    settle(a, b)
    merge(a, m.Person, other, one)
    merge(b, m.Person, one, other)
    if evicted:
        a.evict("b")
        b.rejoin(a)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT name FROM person") == ["Ada", "Ada"]


def test_two_merges_in_one_direction_both_finish(cast):
    m, a, b = cast(PEOPLE, "a", "b")
    kept, gone = m.Person(name="kept"), m.Person(name="gone")
    add(a, kept, m.Task(owner=gone))
    settle(a, b)
    deletions = [merge(replica, m.Person, gone.id, kept.id) for replica in (a, b)]
    settle(a, b)
    assert [deletion.status for deletion in deletions] == ["done", "done"]
    assert (values(a, "SELECT owner_id FROM task"), a.conflicts()) == ([kept.id.hex], [])


def test_f31_merging_one_candidate_of_a_conflict_keeps_the_other(cast):
    m, a, b = cast(PEOPLE, "a", "b")
    ada, twin, grace = (m.Person(name=name) for name in ("Ada", "Twin", "Grace"))
    task = add(a, m.Task(), ada, twin, grace)
    settle(a, b)
    edit(a, m.Task, task, owner_id=twin.id)
    edit(b, m.Task, task, owner_id=grace.id)
    settle(a, b)
    merge(a, m.Person, twin.id, ada.id)
    settle(a, b)
    assert_agree(a, b)
    [conflict] = b.conflicts()
    assert set(conflict.candidates) == {ada.id, grace.id}


@pytest.mark.parametrize("into", ["its own replica", "another member"])
def test_f32_merging_a_copy_of_a_purged_object_is_refused(cast, into):
    m, a, b = cast(PEOPLE, "a", "b")
    add(a, copy := m.Person(name="Ada"))
    settle(a, b)
    deletion = remove(b, m.Person, copy.id)
    settle(a, b)
    copy.name = "edited"
    with pytest.raises(ObjectDeleted), (b if into == "another member" else a).begin() as session:
        session.merge(copy)
    settle(a, b)
    assert (deletion.status, values(a, "SELECT * FROM person")) == ("done", [])


def test_a_copy_from_another_group_is_merged_in_as_a_new_object(cast, project):
    m, a = cast(PEOPLE, "a")
    add(a, copy := m.Person(name="Ada"))
    other = project.keep(Replica.create(project.root / "other.db", m.Base))
    with other.begin() as session:
        session.merge(copy)
    assert values(other, "SELECT name FROM person") == ["Ada"]


def test_a_rejoins_merge_does_not_bring_back_a_referrer_that_the_group_deleted(cast):
    m, a, b = cast(PEOPLE, "a", "b")
    duplicate, kept = add(a, m.Person(name="duplicate")), add(a, m.Person(name="kept"))
    task = add(a, m.Task(owner_id=duplicate))
    settle(a, b)
    a.evict("b")
    remove(a, m.Task, task)
    with b.begin() as session:
        session.get_one(m.Person, duplicate).merge_into(session.get_one(m.Person, kept))
    assert b.rejoin(a).recreated == {}
    assert (values(a, "SELECT name FROM person"), values(a, "SELECT id FROM task")) == (
        ["kept"],
        [],
    )


def test_a_move_counts_in_a_backup_from_before_the_second_device(cast, project):
    m, a = cast(TREE, "a")
    old, keep = add(a, m.Folder(name="old")), add(a, m.Folder(name="keep"))
    note = add(a, m.Note(folder_id=old))
    a.backup(project.root / "restored.db")
    remove(a, m.Folder, old)
    restored = project.keep(Replica.open(project.root / "restored.db", m.Base))
    edit(restored, m.Note, note, folder_id=keep)
    assert list(restored.rejoin(project.keep(a.clone(project.root / "b.db"))).recreated) == [note]
