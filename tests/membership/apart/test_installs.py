"""One replica moves into another group, with all that it holds."""

import shutil
from uuid import uuid4

import pytest
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, NotAMember, Ref, RefObjectsError, RefSet, Replica
from tests import chinook
from tests.files import dump, members
from tests.helpers import add, column, contents, edit, remove, settle
from tests.merging.models import Base, Folder, Note, Tag
from tests.merging.steps import agree, get, leftovers


class Plain(Model):
    pass


class Label(Plain):
    name: Mapped[str] = mapped_column(unique=True)


class Memo(Plain):
    body: Mapped[str]
    label: Ref[Label]
    also: RefSet[Label]


def test_f69_two_installs_that_were_used_apart_keep_everything(install):
    laptop, phone = install("laptop", base=Plain), install("phone", base=Plain)
    for one in (laptop, phone):
        add(one, Memo(body=one.name, label=Label(name="Inbox"), also={Label(name=one.name)}))
    own, theirs = contents(phone), contents(laptop)
    for call in (phone.sync, phone.rejoin, phone.check):
        with pytest.raises(NotAMember, match=r"another group.*merge_into\(peer\)"):
            call(laptop)

    report = phone.merge_into(laptop)

    assert (report.name, report.created, report.skipped, report.synced) == ("phone", 3, [], True)
    assert contents(laptop) == {table: sorted(own[table] + theirs[table]) for table in own}
    assert [(one.kind, one.values) for one in laptop.conflicts()] == [("unique", ("Inbox",))]
    assert members(laptop) == ["laptop", "phone"]
    agree(laptop, phone)
    assert report.old_file.name == "phone.db.before-merge-1"
    with Replica.open(report.old_file, Plain) as old:
        assert (contents(old), old.check()) == (own, [])


@pytest.mark.large
def test_chinook_loaded_twice_keeps_every_row_of_both(install, chinook_path):
    one, other = (install(name, base=chinook.Base) for name in ("one", "other"))
    loaded = [chinook.load(replica, chinook_path) for replica in (one, other)]
    own, theirs = contents(one), contents(other)
    report = one.merge_into(other)
    assert (report.created, report.recreated, report.skipped) == (len(loaded[0]), {}, [])
    both = {table: sorted(own[table] + theirs[table]) for table in own}
    assert contents(one) == contents(other) == both
    assert other.check() == []


def test_it_can_be_called_again_once_it_has_finished(install):
    home, phone = install("home"), install("phone")
    note = add(phone, Note(body="once"))
    edit(phone, Note, note, views=2)
    first = phone.merge_into(home)
    edit(phone, Note, note, views=3)
    again = phone.merge_into(home)
    assert (again.name, again.old_file, again.created) == ("phone", first.old_file, 0)
    assert (get(home, Note, note, "views"), len(home.status().members)) == (3, 2)


def test_the_old_file_merges_again_without_doubling_or_reviving(install, stack):
    home, phone = install("home"), install("phone")
    kept, gone = add(phone, Note(body="one")), add(phone, Note())
    edit(phone, Note, kept, views=2, body="one two")
    old_file = phone.merge_into(home).old_file
    remove(home, Note, gone)
    home.empty_trash()
    settle(home, phone)
    phone.close()
    shutil.copy(old_file, phone.path)
    phone = stack.enter_context(Replica.open(phone.path, Base))

    report = phone.merge_into(home)

    assert (report.name, report.created, members(home)) == ("phone", 0, ["home", "phone"])
    assert (column(home, Note.body), column(home, Note.views)) == (["one two"], [2])
    agree(home, phone)


def test_equal_ids_are_one_object_and_equal_unique_values_are_duplicates(install):
    home, phone = install("home"), install("phone")
    id = uuid4()
    for one, views in ((home, 2), (phone, 3)):
        tag = Tag(name="Inbox")
        add(one, Note(id=id, body=one.name, settings={one.name: 1}, tags={tag}), Note(tag=tag))
        edit(one, Note, id, views=views)
    phone.merge_into(home)
    agree(home, phone)
    [tag] = column(home, Tag.id)
    with home.session() as session:
        note = session.get_one(Note, id)
        assert sorted(note.body.split()) == ["home", "phone"]
        assert (note.views, note.settings) == (5, {"home": 1, "phone": 1})
        assert [one.id for one in note.tags] == [tag]
        assert session.query(Note).filter_by(tag_id=tag).count() == 2
    assert home.conflicts() == []


def test_two_files_of_one_name_get_two_names(install):
    home, *others = (install(f"{folder}/app") for folder in "abcd")
    names = [
        one.merge_into(home, name=n).name for one, n in zip(others, (None, None, "tv"), strict=True)
    ]
    assert names == ["app-2", "app-3", "tv"]
    assert others[0].merge_into(home).name == "app-2"
    assert members(home) == ["app", *names]


def test_the_trash_comes_along_and_other_deletions_finish(install):
    home, (phone, _) = install("home"), install("phone", "absent")
    folder, tag = Folder(name="Old"), Tag(name="red")
    add(phone, inside := Note(body="a", folder=folder), tagged := Note(tag=tag), spam := Note())
    edit(phone, Note, inside.id, body="a b", views=2)
    for model, id in ((Note, inside.id), (Folder, folder.id), (Tag, tag.id)):
        remove(phone, model, id)
    with phone.begin() as session:
        session.get_one(Note, spam.id).delete(trash=False)

    phone.merge_into(home)

    agree(home, phone)
    assert column(home, Note.id) == [tagged.id]
    assert [one.status for one in home.deletions()] == ["trashed"] * 3
    for deletion in home.trash()[::2]:
        deletion.restore()
    agree(home, phone)
    assert column(phone, Folder.name) == ["Old"]
    assert (get(phone, Note, inside.id, "body"), get(phone, Note, inside.id, "views")) == ("a b", 2)
    assert get(phone, Note, tagged.id, "tag_id") == tag.id


def test_a_group_with_no_active_member_left_gets_a_new_one(install):
    a, b = install("a", "b")
    shared = add(a, Note())
    edit(a, Note, shared, views=1)
    settle(a, b)
    for one in (a, b):
        add(one, Note(title=one.name))
        one.leave()
    home = install("home")
    assert [one.merge_into(home).created for one in (a, b)] == [2, 1]
    agree(home, a, b)
    assert (column(home, Note.title), column(home, Note.views)) == (["", "a", "b"], [0, 0, 1])
    for id in column(b, Note.id):
        remove(b, Note, id)
    b.empty_trash()
    settle(home, a, b)
    assert leftovers(home) == []


def test_an_evicted_replica_merges_elsewhere_or_back(install):
    (a, b, c), home = install("a", "b", "c"), install("home")
    for one in (b, c):
        add(one, Note(title=one.name))
        a.evict(one.name)
        with pytest.raises(NotAMember):
            one.sync(a)
    assert (b.merge_into(home).created, c.merge_into(a).created) == (1, 1)
    assert (column(home, Note.title), column(a, Note.title)) == (["b"], ["c"])


def test_what_is_no_other_member_is_refused(install, tmp_path):
    phone = install("phone")
    before = dump(phone)
    with pytest.raises(RefObjectsError, match="itself"):
        phone.merge_into(phone.path)
    with pytest.raises(RefObjectsError, match="cannot admit a member"):
        phone.merge_into(f"folder://{tmp_path}")
    assert dump(phone) == before
